"""Plain loops give what the vector instructions give. The choice is made on import, hence the subprocesses."""

import itertools
import os
import platform
import subprocess
import sys

import numpy as np
import pytest

from mpoqst.tt import ProductVectors, TangentSpace, TensorTrain
from mpoqst.tt.cores import Stack
from mpoqst.tt.kernels import widths
from mpoqst.tt.kernels.blocks import BlockEngine, Pattern
from mpoqst.tt.leverage import draw_by_leverage, log_leverage


def results():
    """Every row operation, at one width, since some are compiled anew for each."""
    rng, space = np.random.default_rng(0), TangentSpace.at(TensorTrain.random(6, 4, 3, seed=0))
    vectors = ProductVectors(rng.standard_normal((6, 5, 4)), rng.integers(5, size=(200, 6)))
    values, gradient = vectors.pull_back(space.left, space.right, rng.standard_normal(200))
    indices = draw_by_leverage(space, 200, rng)
    ket = Stack.of([core + 1j * core[::-1] for core in space.left.cores()])
    logs, by_ket = ProductVectors(vectors.alphabets * (1 - 2j), vectors.labels).log_gradient(ket, np.ones(200))
    rng = np.random.default_rng(1)
    long = ProductVectors(rng.random((50, 3, 4)), rng.integers(3, size=(250, 50)))
    positive = [np.abs(core) for core in TensorTrain.random(50, 4, 4, seed=0).cores]
    long_logs, by_long = long.log_gradient(Stack.of(positive), np.ones(250))
    mask = rng.random((14, 3, 2, 3)) < 0.8
    mask[0, 1:] = mask[-1, ..., 1:] = False
    engine = BlockEngine(
        rng.random((14, 3, 2)) + 1j * rng.random((14, 3, 2)), rng.integers(3, size=(40, 14), dtype="u1")
    )
    blocks = rng.random(mask.shape) * mask, Pattern.of(mask, (1, *[3] * 13, 1))
    block_logs, by_blocks = engine.sweep(*blocks, np.ones(40), np.full(40, -np.inf))
    return {
        "logarithms of blocks": block_logs,
        "gradient of blocks": by_blocks,
        "logarithms on a long chain": long_logs,
        "gradient on a long chain": by_long,
        "logarithms": logs,
        "complex gradient": by_ket,
        "values alone": vectors.evaluate(space.left),
        "values": values,
        "gradient": gradient,
        "indices": indices,
        "leverage": log_leverage(space, indices),
    }


@pytest.mark.parametrize(
    "processor", [pytest.param({}, marks=pytest.mark.slow), {"NUMBA_CPU_NAME": "generic"}], ids=["native", "generic"]
)
def test_plain_loops_give_the_same_results_from_their_own_cache(tmp_path, processor):
    settings = {"MPOQST_PORTABLE_KERNELS": "1", "NUMBA_DEBUG_CACHE": "1", **processor}
    command = [sys.executable, __file__, tmp_path / "results.npz"]
    log = subprocess.run(command, env=os.environ | settings, check=True, stdout=subprocess.PIPE, text=True).stdout
    assert all(
        f"{name}_portable" in log for name in ("descend_0", "meet_0", "ascend_0", "block_0", "walk_4", "leverage_4")
    )
    assert "_simd" not in log
    with np.load(tmp_path / "results.npz") as portable:
        for name, expected in results().items():
            np.testing.assert_allclose(portable[name], expected, rtol=1e-11, atol=1e-12, err_msg=name)


def wide_results():
    """Every branch on the width, and a long chain of rank 4, in both precisions."""
    rng, found = np.random.default_rng(0), {}
    sizes = (15, 3), (15, 7), (15, 9), (15, 30), (15, 40), (40, 4)
    for (n, rank), precision in itertools.product(sizes, ("float32", "float64")):
        vectors = ProductVectors(rng.random((n, 3, 4)), rng.integers(3, size=(300, n)))
        cores = [np.abs(core).astype(precision) for core in TensorTrain.random(n, 4, rank, seed=0).cores]
        found[f"{rank} {precision}"] = vectors.log_gradient(Stack.of(cores), np.ones(300))[1]
    return found


def test_the_tiles_for_the_other_size_of_register_give_the_same_results(tmp_path):
    command = [sys.executable, __file__, tmp_path / "results.npz", "other registers"]
    subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)
    with np.load(tmp_path / "results.npz") as other:
        for name, expected in wide_results().items():
            np.testing.assert_allclose(other[name], expected, rtol=1e-4 if "32" in name else 1e-11, err_msg=name)


@pytest.fixture
def chooser(monkeypatch):
    """Makes a kernel that is never compiled, and returns the name of the row operations that it was given."""
    monkeypatch.delenv("MPOQST_PORTABLE_KERNELS", raising=False)
    monkeypatch.setattr(widths, "kernel", lambda function: function)

    def make(machine):
        monkeypatch.setattr(platform, "machine", lambda: machine)
        return widths.for_each_width(lambda lanes, simd: lambda: simd.__name__.rpartition(".")[2])

    return make


@pytest.mark.parametrize(("machine", "module"), [("x86_64", "simd"), ("AMD64", "simd"), ("ppc64le", "portable")])
def test_other_processors_get_plain_loops(chooser, machine, module):
    assert chooser(machine)(4) == module


def test_plain_loops_take_over_when_the_vector_instructions_do_not_compile(monkeypatch):
    from mpoqst.tt.kernels import simd

    def define(lanes, simd):
        def squared_norm(row):
            return simd.squared_norm(row, 0, lanes)

        return squared_norm

    monkeypatch.delenv("MPOQST_PORTABLE_KERNELS", raising=False)
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setattr(simd, "Rows", None)
    run = widths.for_each_width(define)
    with pytest.warns(UserWarning, match="did not compile") as caught:
        assert [run(4, np.arange(4.0)) for _ in range(2)] == [14, 14]
    assert len(caught) == 1


if __name__ == "__main__":
    if sys.argv[2:]:
        from mpoqst.tt.kernels import emitter

        native = emitter.register_bits
        emitter.register_bits = lambda context: 256 + 512 - native(context)
    np.savez(sys.argv[1], **(wide_results() if sys.argv[2:] else results()))
