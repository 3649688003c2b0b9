"""What the commands do for a channel where it differs from a state."""

import math
from pathlib import Path
from typing import Any

from mpoqst._support.errors import InputError

_HALF = math.sqrt(0.5)
GATES: dict[str, list[list[complex]]] = {
    "identity": [[1, 0], [0, 1]],
    "x": [[0, 1], [1, 0]],
    "sx": [[_HALF, -1j * _HALF], [-1j * _HALF, _HALF]],
    "h": [[_HALF, _HALF], [_HALF, -_HALF]],
    "cnot": [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]],
    "cz": [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, -1]],
    "swap": [[1, 0, 0, 0], [0, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 1]],
    "iswap": [[1, 0, 0, 0], [0, 0, 1j, 0], [0, 1j, 0, 0], [0, 0, 0, 1]],
}
_USUAL_SETTINGS = 1000


def is_gate(name: str) -> bool:
    """Whether this names a gate. A file of that name goes first."""
    return name.lower() in GATES and not Path(name).exists()


def load_channel(name: str, n_sites: int | None) -> Any:
    """A layer of a named gate on the qubits (0, 1), (2, 3), ... or on each of them, or the channel in a file."""
    import numpy as np

    import mpoqst as mq
    from mpoqst._support import checks
    from mpoqst.models import MPS
    from mpoqst.models.channels import ChannelChain, as_channel

    if not is_gate(name):
        if not Path(name).exists():
            raise InputError(f"{name!r} is neither a file nor one of the gates {', '.join(GATES)}")
        return as_channel(mq.io.read_channel(name))
    cores, idle = (as_channel(np.array(GATES[key])).ket or [] for key in (name.lower(), "identity"))
    copies, rest = divmod(checks.integer("--sites", n_sites or len(cores), len(cores), 10_000), len(cores))
    return ChannelChain(MPS.from_ket(cores * copies + idle * rest))


def simulated(channel: Any, shots: int, n_settings: int | None, plan: Any, noise: float, seed: int | None) -> Any:
    """About this many shots in all, in random settings, in the inputs and bases of a plan, or in "all"."""
    import mpoqst as mq
    from mpoqst._support import checks

    if plan is not None and n_settings is not None:
        raise InputError("give --bases or --settings, not both")
    rng, usual = checks.generator(seed), max(min(18 ** min(channel.n_sites, 3), _USUAL_SETTINGS, shots), 1)
    if plan in (None, "all"):
        plan = mq.plan_process(channel.n_sites, None if plan else n_settings or usual, rng)
    inputs, bases = plan
    if shots < len(bases):
        raise InputError(f"{shots} shots in all cannot cover {len(bases)} settings")
    if noise:
        exact = mq.ProcessEstimate.from_channel(channel).transfer_cores
        kept = 1 - checks.number("--noise", noise, 0, 1)
        channel = [core * [[[1]], [[kept]], [[kept]], [[kept]]] for core in exact]
    return mq.simulate_process(channel, None, shots // len(bases), rng, inputs=inputs, bases=bases)


def planned(channel: Any, n_settings: int, infidelity: float, seed: int | None) -> tuple[list[str], list[str], int]:
    """Inputs and bases, and about how many shots in all bring the fit's own infidelity down to this."""
    import mpoqst as mq
    from mpoqst._support import checks

    inputs, bases = mq.plan_process(channel.n_sites, min(n_settings, 18 ** min(channel.n_sites, 9)), seed)
    # Each parameter costs about 1 / (2 shots) of fidelity, and noisy shots tell about half as much as clean ones.
    return inputs, bases, math.ceil(channel.n_parameters / checks.number("infidelity", infidelity, 1e-9, 1))
