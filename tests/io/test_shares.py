import tracemalloc

import numpy as np
import pytest
from helpers import counts_of

import mpoqst as mq

STATE = mq.states.random_mps(9, seed=0)


@pytest.mark.parametrize("suffix", ["csv", "h5", "json"])
@pytest.mark.parametrize(("shots", "n_settings"), [(40_000, 500), (40_000, 2), (300, 30)])
def test_the_shares_of_a_file_are_even_and_add_up_to_it(tmp_path, suffix, shots, n_settings):
    data = mq.simulate_shots(STATE, shots, seed=0, n_settings=n_settings)
    mq.write(data, path := tmp_path / f"shots.{suffix}")
    first, *others = shares = [mq.read(path, share=(rank, 3)) for rank in range(3)]
    assert counts_of(first.merge(*others)) == counts_of(data)
    assert min(share.n_shots for share in shares) > 0.25 * shots
    if n_settings > 2:
        assert sum(share.n_settings for share in shares) == data.n_settings


def test_the_other_options_apply_to_a_share(tmp_path):
    paths = [tmp_path / "long.csv", tmp_path / "short.csv"]
    for path, shots in zip(paths, (20_000, 50)):
        mq.write(mq.simulate_shots(STATE, shots, seed=0), path)
    options = {"bit_order": "right", "sites": [4, 0, 1]}
    first, second = (mq.read(paths, share=(rank, 2), **options) for rank in range(2))
    assert counts_of(first.merge(second)) == counts_of(mq.read(paths, **options))


def test_a_rank_never_holds_the_whole_file(tmp_path):
    rng = np.random.default_rng(0)
    data = mq.ShotData(mq.POVM.pauli(), rng.integers(6, size=(600_000, 30), dtype=np.uint8))
    mq.write(data, path := tmp_path / "shots.h5")
    tracemalloc.start()
    mq.read(path, share=(7, 50))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.labels.nbytes / 4


@pytest.mark.parametrize("share", [1, (2, 2), (0, 0), (0, 1, 2), (-1, 2), "01"])
def test_a_bad_share_is_refused(tmp_path, share):
    mq.write(mq.simulate_shots(STATE, 10, seed=0), path := tmp_path / "shots.csv")
    with pytest.raises(mq.InputError, match="share"):
        mq.read(path, share=share)
