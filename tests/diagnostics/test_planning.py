"""The planned shots give the wanted error bar, and a plan that cannot is refused."""

import itertools
import json

import numpy as np
import pytest
from typer.testing import CliRunner

import mpoqst as mq
from mpoqst.cli import app
from tests import oracle
from tests.helpers import SEED

KET = oracle.random_vector(8, seed=1)
ALL = list(map("".join, itertools.product("XYZ", repeat=3)))


@pytest.mark.parametrize("wanted", [0.02, 0.001])
def test_the_fidelity_scatters_by_the_wanted_error(wanted):
    readout, state = mq.Readout.from_error_rates(0.05, 0.1), oracle.depolarized(np.outer(KET, KET.conj()), [0.1] * 3)
    shots = mq.shots_for_error_bar(KET, wanted, ALL, noise=0.1, readout=readout, seed=SEED)
    runs = (mq.simulate_shots(state, shots, bases=ALL, readout=readout, seed=SEED + k) for k in range(80))
    scatter = np.std([mq.direct_fidelity(data.with_readout(readout), KET).value for data in runs])
    assert scatter == pytest.approx(wanted, rel=0.3)


def test_the_command_plans_the_error_of_sampled_settings():
    flags = ["cluster", "--sites", "12", "--settings", "300", "--error-bar", "0.015", "--noise", "0.02", "--json"]
    plan = json.loads(CliRunner().invoke(app, ["plan", *flags, "--seed", str(SEED)]).stdout)
    target = mq.states.cluster(12)
    data = mq.simulate_shots(mq.states.depolarize(target, 0.02), plan["shots"], bases=plan["bases"], seed=SEED + 1)
    assert mq.direct_fidelity(data, target).error == pytest.approx(0.015, rel=0.3)


@pytest.mark.parametrize(("bases", "cause"), [(["ZZZ", "XXX"], "no model-free fidelity"), ("all", "list of settings")])
def test_settings_without_such_an_error_bar_are_refused(bases, cause):
    with pytest.raises(mq.InputError, match=cause):
        mq.shots_for_error_bar(KET, 0.01, bases)
