"""Us beside NetKet's state reconstruction, on the same shots of the critical Ising chain of 16 sites.

python benchmarks/beside_netket.py compare   (about 5 minutes; `search` runs all the settings that were tried)

NetKet sums over 2^k bit strings for a shot with k rotated sites, which is 3,500 on average in random Pauli bases. So
there is a second kind of shots, with two rotated sites, which suits it. Its own reader builds a dense rotation for each
basis and takes quadratic time, so it is handed its table ready made, and that is not timed. It is told that the state
is real, its sign rule and its parity, and the true state picks its settings and its best step.
"""

import functools
import time

import numpy as np
from harness import SEED, measure, print_table, run_sections, timed

import mpoqst as mq

N_SITES, SHOTS, CHAINS = 16, 10_000, 512
SIGNS = (-1.0) ** np.bitwise_count(np.arange(2**N_SITES))  # a Z on every site, which makes the true vector positive
# For each kind of shots: ansatz, optimizer, first step, batch and steps. `compare` runs the two best, short and long.
TRIED = {
    "random": [
        ("Jastrow", "clipped Adam", 0.01, 16, 500),
        ("Jastrow", "clipped Adam", 0.003, 16, 3000),
        ("Jastrow", "clipped Adam", 0.005, 4, 2000),
        ("Jastrow", "Adam", 0.01, 16, 500),
        ("Jastrow", "Adam", 0.02, 64, 250),
        ("Jastrow", "SR", 0.05, 16, 500),
        ("RBM 1", "Adam", 0.02, 16, 500),
    ],
    "pairs": [
        ("Jastrow", "Adam", 0.01, 512, 500),
        ("Jastrow", "Adam", 0.01, 1024, 1000),
        ("Jastrow", "Adam", 0.03, 512, 250),
        ("Jastrow", "SR", 0.05, 512, 500),
        ("RBM 1", "Adam", 0.01, 512, 3000),
        ("RBM 2", "Adam", 0.01, 512, 2000),
        ("MPS 4", "Adam", 0.01, 256, 3000),
    ],
}
HEADER = "Bases", "Method", "1 - F", "Seconds", "Seconds to within a tenth of that 1 - F"


@functools.cache
def truth():
    return mq.states.ising_ground_state(N_SITES, 1.0, 32)


def shots(kind, seed):
    """In random Pauli bases, or in Z but for X or Y on a pair of neighbours."""
    if kind == "random":
        return mq.simulate_shots(truth(), SHOTS, seed=seed)
    runs = [pair.ljust(N_SITES, "Z") for pair in ("XX", "XY", "YX", "YY")]
    bases = [run[shift:] + run[:shift] for run in runs for shift in range(N_SITES)]
    return mq.simulate_shots(truth(), SHOTS, bases=bases, seed=seed)


def our_fit(kind, seed, is_told):
    data = shots(kind, seed)
    options = {"family": mq.families.MPS(real=True, symmetry="Z2", axis="x")} if is_told else {}
    mq.reconstruct(data, seed=seed, **options)  # compiles
    seconds, estimate = timed(lambda: mq.reconstruct(data, seed=seed, **options))
    return {"seconds": seconds, "infidelity": 1 - estimate.fidelity(truth())}


@functools.cache
def netket_shots(kind, seed):
    """The Hilbert space, and each shot's bit strings with their amplitudes, as after the Z on every site."""
    import netket as nk
    from netket.experimental.qsr.dataset import ProcessedQuantumDataset, RawQuantumDataset

    data, hilbert = shots(kind, seed), nk.hilbert.Spin(0.5, N_SITES)
    bras = data.povm.bras.reshape(6, 2)[data.labels.repeat(data.counts.astype(int), axis=0)] * [1, -1]
    bras /= np.linalg.norm(bras, axis=2, keepdims=True)
    numbers, elements = [], []
    for shot in bras:
        digits = [np.flatnonzero(bra).astype(np.int32) << (N_SITES - 1 - site) for site, bra in enumerate(shot)]
        numbers.append(functools.reduce(np.add.outer, digits).ravel())
        elements.append(functools.reduce(np.multiply.outer, [bra[bra != 0] for bra in shot]).ravel().astype("c8"))
    lengths = [len(each) for each in numbers]
    strings = np.asarray(hilbert.all_states())[np.concatenate(numbers)]
    table = strings, np.concatenate(elements), np.cumsum([0, *lengths]), max(lengths), False

    class Prepared(RawQuantumDataset):
        def __init__(self):
            """The driver asks for nothing but the table."""

        def preprocess(self, **_):
            return ProcessedQuantumDataset(hilbert, *table)

    return hilbert, Prepared()


def netket_model(name, hilbert):
    """Real, and but for the MPS even under a flip of all spins."""
    import jax
    import netket as nk

    family, _, size = name.partition(" ")
    if family == "MPS":
        return nk.models.tensor_networks.MPSOpen(hilbert, int(size), checkpoint=False, unroll=N_SITES)
    small = jax.nn.initializers.normal(0.02)
    if family == "RBM":
        return nk.models.RBM(alpha=float(size), use_visible_bias=False, use_hidden_bias=False, kernel_init=small)
    return nk.models.Jastrow(param_dtype=float, kernel_init=small)


def netket_fit(kind, seed, ansatz, optimizer, step, batch, n_steps):
    """The least infidelity along a run whose step decays, and the seconds until it is reached, and nearly so."""
    import jax
    import netket as nk
    import optax
    from netket.experimental import QSR

    hilbert, dataset = netket_shots(kind, seed)
    model, vector = netket_model(ansatz, hilbert), SIGNS * truth().to_dense().ravel()
    schedule = optax.cosine_decay_schedule(step, n_steps)
    rule = optax.sgd(schedule) if optimizer == "SR" else optax.adam(schedule)
    if optimizer != "Adam":  # a shot of a small amplitude has a huge gradient
        rule = optax.chain(optax.clip_by_global_norm(1.0), rule)
    options = {"preconditioner": nk.optimizer.SR(diag_shift=0.01)} if optimizer == "SR" else {}
    sampler = nk.sampler.MetropolisLocal(hilbert, n_chains=CHAINS)
    state = nk.vqs.MCState(sampler, model, n_samples=CHAINS, n_discard_per_chain=0, seed=seed, sampler_seed=seed)
    driver = QSR(dataset, batch, rule, variational_state=state, seed=seed, **options)
    driver.run(1, show_progress=False)

    # The size of a batch's table varies, and JAX compiles anew for each.
    compiling, seconds, curve = [], 0.0, []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration, **_: compiling.append(duration * event.startswith("/jax/core/compile"))
    )
    for _ in range(25):
        compiling.clear()
        started = time.perf_counter()
        driver.run(n_steps // 25, show_progress=False)
        jax.block_until_ready(driver.state.parameters)
        seconds += time.perf_counter() - started - sum(compiling)
        curve.append((1 - float(abs(np.vdot(vector, driver.state.to_array()))) ** 2, seconds))
    least, at_least = min(curve)
    near = next((seconds for infidelity, seconds in curve if infidelity <= 1.1 * least), seconds)
    return {"infidelity": least, "seconds": at_least, "near": near}


def row(kind, method, result):
    near = f"{result['near']:.3g}" if "near" in result else ""
    return kind, method, f"{result['infidelity']:.4f}", f"{result['seconds']:.3g}", near


def netket_rows(kind, tried):
    for settings in tried:
        method = "NetKet: {}, {}, step {}, batch {}, {:,} steps".format(*settings)
        yield row(kind, method, measure(netket_fit, kind, SEED, *settings))


def compare():
    def rows():
        for kind, tried in TRIED.items():
            yield row(kind, "mpoqst, default call", measure(our_fit, kind, SEED, False))
            yield row(kind, "mpoqst, told: a real MPS with Z2", measure(our_fit, kind, SEED, True))
            yield from netket_rows(kind, tried[:2])

    print_table(HEADER, rows())


def search():
    print_table(HEADER, (each for kind, tried in TRIED.items() for each in netket_rows(kind, tried)))


if __name__ == "__main__":
    import beside_netket  # `measure` finds a function by the name of its module

    run_sections([beside_netket.compare, beside_netket.search])
