"""The other side of each comparison: each peer as its documentation recommends, compiled and warmed up."""

import itertools

import numpy as np
import problems
from harness import best_time, timed

import mpoqst as mq


def jax_gradient(n_sites, shots, bond_dim):
    """Jitted autodiff of a scan over the real train, the faster of two ways to write it. It stops at the train's
    cores, where ours goes on to the purification's."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    data = problems.pure_chain(n_sites, shots)[1]
    cores, effects = jnp.array(problems.gradient_point(n_sites, bond_dim).stack.array), jnp.array(data.alphabets[0])
    labels = jnp.array(data.labels.T.astype(np.int32))

    def by_table(rows, core, column):
        return jnp.einsum("ma,mab->mb", rows, jnp.einsum("ls,asb->lab", effects, core)[column])

    def by_mixing(rows, core, column):
        return jnp.einsum("ms,msb->mb", effects[column], jnp.einsum("ma,asb->msb", rows, core))

    def loss(cores, labels, extend):
        def site(carry, inputs):
            rows, trace, logs = carry
            rows, trace = extend(rows, *inputs), np.sqrt(2) * trace @ inputs[0][:, 0]
            scale = jax.lax.stop_gradient(jnp.abs(rows).max(axis=1))
            return (rows / scale[:, None], trace, logs + jnp.log(scale)), None

        first = jnp.eye(1, cores.shape[1])
        (rows, trace, logs), _ = jax.lax.scan(
            site, (first.repeat(shots, 0), first[0], jnp.zeros(shots)), (cores, labels)
        )
        return jnp.log(trace[0]) - jnp.mean(logs + jnp.log(rows[:, 0]))

    gradient = jax.jit(jax.value_and_grad(loss), static_argnums=2)
    runs = [
        best_time(lambda way=way: jax.block_until_ready(gradient(cores, labels, way)), 3)
        for way in (by_table, by_mixing)
    ]
    seconds, (value, _) = min(runs, key=lambda run: run[0])
    return {"seconds": seconds, "quality": f"loss {float(value):.9f}"}


def quimb_fit(n_sites, shots):
    """TNOptimizer with JAX and L-BFGS-B on the likelihood of an MPS, with our start, precision and stopping rule."""
    import jax
    import jax.numpy as jnp
    import quimb.tensor as qtn
    from scipy.optimize import minimize

    jax.config.update("jax_enable_x64", True)
    state, data = problems.pure_chain(n_sites, shots)
    bras = data.povm.bras.reshape(6, 2)[data.labels]

    def loss(mps, bras):
        network = mps & qtn.TensorNetwork([qtn.Tensor(bras[:, k], ("shot", f"k{k}")) for k in range(n_sites)])
        amplitudes = network.contract(all, output_inds=("shot",), optimize="auto-hq").data
        return jnp.log(jnp.real((mps.H & mps).contract(all))) - jnp.mean(jnp.log(jnp.abs(amplitudes) ** 2))

    start = problems.random_start(n_sites)
    optimizer = qtn.TNOptimizer(start, loss, loss_constants={"bras": bras}, autodiff_backend="jax", progbar=False)
    first, losses = optimizer.vectorizer.vector.copy(), []
    assert optimizer.vectorized_value_and_grad(first)[1].dtype == float  # this also compiles
    # Ten iterations must gain `tolerance` nats for each parameter; a bond of 2 has eight for each site.
    least_gain = mq.solvers.Likelihood().tolerance * 8 * n_sites / shots

    def stop_if_level(intermediate_result):
        losses.append(intermediate_result.fun)
        if len(losses) > 10 and losses[-11] - losses[-1] < least_gain:
            raise StopIteration

    # This is the call that `optimizer.optimize` makes, which has no place for a rule on iterations.
    seconds, result = timed(
        lambda: minimize(
            optimizer.vectorized_value_and_grad, first, jac=True, method="L-BFGS-B", callback=stop_if_level
        )
    )
    optimizer.vectorizer.vector[:] = result.x
    fitted = mq.Estimate.from_state(optimizer.get_tn_opt())
    return {"seconds": seconds, "quality": f"fidelity {fitted.fidelity(state):.5f}"}


def teneva_als():
    """By its normal equations, which is its fast path, with a ridge too small to bias the result.

    It is stopped by the true error, as soon as that is below the tolerance that we stop at.
    """
    import teneva

    truth, data, start = problems.completion()
    indices, scale = data.indices.astype(int), np.sqrt(2)
    cores, tolerance = [core * scale for core in start.cores], mq.solvers.RGD().tolerance

    def error(cores):
        return mq.TensorTrain(core / scale for core in cores).distance(truth)

    teneva.als(indices[:20_000], data.values[:20_000], cores, nswp=1)
    seconds, fitted = timed(
        lambda: teneva.als(indices, data.values, cores, lamb=1e-12, cb=lambda cores, *_: error(cores) < tolerance)
    )
    return {"seconds": seconds, "quality": f"error {error(fitted):.0e}"}


def teneva_cross(name):
    import teneva

    state = problems.source_state(name)

    def fit():
        source = mq.simulate_source(state, 10**7)
        start = teneva.rand([4] * source.n_sites, 4, seed=0)
        return source, teneva.cross(source.ask, start, m=500_000, e=1e-10, nswp=10, dr_max=1, cache={})

    seconds, (source, cores) = best_time(fit, 1)
    error = mq.TensorTrain(core / np.sqrt(2) for core in cores).distance(mq.to_coefficients(state))
    return {"seconds": seconds, "quality": f"error {error:.0e}, {source.spent:,} values"}


def numpy_online_step(size):
    """The same step, vectorized over the batch, with one small LAPACK call for each factorization."""
    train, batch, step = problems.online_batch(size)
    left, n = train.orthogonalize(train.n_sites - 1).cores, train.n_sites
    columns = batch.indices.T.astype(int)

    def right_orthogonal(cores):
        cores = list(cores)
        for k in range(n - 1, 0, -1):
            q, r = np.linalg.qr(cores[k].reshape(len(cores[k]), -1).T)
            cores[k], cores[k - 1] = q.T.reshape(q.shape[1], 4, -1), cores[k - 1] @ r.T
        return cores

    def advance():
        right, members = right_orthogonal(left), np.arange(len(batch))
        before = [np.ones((len(batch), 1))]
        for core, column in zip(left, columns):
            before.append((before[-1] @ core.reshape(len(core), -1)).reshape(len(batch), 4, -1)[members, column])
        after = -step * 2 ** (n / 2) * (2 ** (n / 2) * before[-1] - batch.values[:, None])
        doubled = [None] * n
        for k in reversed(range(n)):
            a, _, b = left[k].shape
            spread = np.zeros((len(batch), 4, b))
            spread[members, columns[k]] = after
            spread = spread.reshape(len(batch), -1)
            change, basis = (before[k].T @ spread).reshape(-1, b), left[k].reshape(-1, b)
            change = change + basis if k == n - 1 else change - basis @ (basis.T @ change)
            after = spread @ right[k].reshape(a, -1).T
            doubled[k] = np.zeros((2 * a, 4, 2 * b))
            doubled[k][:a, :, :b], doubled[k][:a, :, b:], doubled[k][a:, :, b:] = (
                left[k],
                change.reshape(a, 4, b),
                right[k],
            )
        cores = right_orthogonal([doubled[0][:1], *doubled[1:-1], doubled[-1][:, :, 1:]])
        for k in range(n - 1):
            u, values, vh = np.linalg.svd(cores[k].reshape(-1, cores[k].shape[2]), full_matrices=False)
            cores[k] = u[:, :4].reshape(-1, 4, 4)
            cores[k + 1] = ((values[:4, None] * vh[:4]) @ cores[k + 1].reshape(vh.shape[1], -1)).reshape(4, 4, -1)
        return cores

    seconds, cores = best_time(advance, 200)
    return {"seconds": seconds, "quality": f"moved {mq.TensorTrain(cores).distance(train):.9f}"}


def qiskit_fitter(n_sites, name):
    """A fitter of qiskit-experiments on prepared arrays, made positive as its analysis does."""
    from qiskit_experiments.library.tomography import basis, fitters

    matrix, data = problems.complete_counts(n_sites)
    # Qiskit numbers the bases Z, X, Y and puts qubit 0 last.
    settings = np.array(list(itertools.product(range(3), repeat=n_sites)))
    counts = np.zeros((1, len(settings), 2**n_sites))
    rows = np.ravel_multi_index(tuple((data.settings.T + 1) % 3), (3,) * n_sites)
    counts[0, rows, data.outcomes @ 2 ** np.arange(n_sites)] = data.counts
    arguments = counts, counts[0].sum(axis=1), settings, np.zeros((len(settings), 0), int)

    def fit():
        fitted, metadata = getattr(fitters, name)(*arguments, measurement_basis=basis.PauliMeasurementBasis())
        return fitters.postprocess_fitter(fitted, metadata, make_positive=True, trace="auto")[0][0]

    if name.startswith("cvxpy"):
        import cvxpy  # noqa: F401  (so that importing it is not timed)
    seconds, state = timed(fit)
    return {"seconds": seconds, "quality": f"error {np.linalg.norm(state.reverse_qargs().data - matrix):.4f}"}
