"""mpoqst demo --circuit"""

import sys
from collections.abc import Sequence

_DEPTH = 2
_BAD_GATE_ERROR = 0.1
_SHOTS_PER_SETTING = 100
_RESAMPLES = 12
_BAR_LENGTH = 40


def circuit_demo(sites: int, shots: int, noise: float, seed: int | None) -> None:
    """Reconstruct a brickwork circuit with one bad gate, and show its fidelity, error bar and error map."""
    import mpoqst as mq
    from mpoqst._support import checks

    bad = (checks.integer("--sites", sites, 2) // 2 - 1, sites // 2)
    print(f"Simulating {shots:,} shots of a noisy brickwork circuit on {sites} qubits ...", file=sys.stderr)
    device = mq.states.noisy_circuit(sites, _DEPTH, faulty_gates={bad: _BAD_GATE_ERROR}, seed=seed)
    state, target = mq.states.depolarize(device.state, noise), device.target
    data = mq.simulate_shots(state, shots, seed=seed, n_settings=max(shots // _SHOTS_PER_SETTING, min(shots, 100)))
    estimate = mq.reconstruct(data, seed=seed, progress=True)
    print(f"Refitting {_RESAMPLES} resamples for the error bar ...", file=sys.stderr)
    interval = mq.bootstrap(estimate, data, _RESAMPLES, seed=seed).interval(lambda e: e.fidelity(target))

    print(f"\n{estimate}\n\n{'':35}{'estimate':>10}{'95% interval':>20}{'true':>10}")
    print(
        f"{'fidelity with the intended circuit':35}{interval.plug_in:10.4f}"
        f"{f'{interval.low:.4f} to {interval.high:.4f}':>20}{mq.Estimate.from_state(state).fidelity(target):10.4f}"
    )
    print(f"\nWhere the infidelity arises. The gate on qubits {bad[0]} and {bad[1]} has a {_BAD_GATE_ERROR:.0%} error.")
    print("\n".join(_bars(estimate.error_map(target).tolist())))


def _bars(parts: Sequence[float]) -> list[str]:
    scale = _BAR_LENGTH / (max(parts) or 1)
    return [f"  qubit {site:3}  {part:.4f}  {'#' * round(scale * part)}" for site, part in enumerate(parts)]
