import numpy as np
import oracle
import pytest

import mpoqst as mq


@pytest.mark.parametrize(("n", "d"), [(1, 2), (1, 3), (2, 2), (1, 5), (3, 2)])
def test_sic_povms_are_equiangular_two_designs(n, d):
    povm, dim = mq.GlobalPOVM.sic(n, d), d**n
    overlaps = np.abs(povm.bras @ povm.bras.conj().T * dim) ** 2
    np.testing.assert_allclose(overlaps, (1 + dim * np.eye(dim**2)) / (dim + 1), atol=1e-12)
    assert povm.design_order() == 2


def test_the_qubit_sic_is_the_papers():
    np.testing.assert_allclose(mq.POVM.sic().effects[0, 0], oracle.sic_effects(), atol=1e-15)


@pytest.mark.parametrize(("n", "d"), [(2, 2), (3, 2), (1, 3), (2, 3), (1, 5)])
def test_unbiased_bases(n, d):
    povm, dim = mq.GlobalPOVM.unbiased_bases(n, d), d**n
    overlaps = np.abs(povm.bras @ povm.bras.conj().T * (dim + 1)) ** 2
    same_basis = np.kron(np.eye(dim + 1), np.ones((dim, dim)))
    np.testing.assert_allclose(overlaps, np.eye(len(overlaps)) + (1 - same_basis) / dim, atol=1e-12)
    assert povm.design_order() == 2


@pytest.mark.parametrize(("n", "count"), [(1, 6), (2, 60), (3, 1080)])
def test_stabilizer_states_are_three_designs(n, count):
    povm = mq.GlobalPOVM.stabilizer(n)
    assert (povm.n_outcomes, povm.design_order()) == (count, 3)


def test_haar_samples_approach_a_design():
    few, many = (mq.GlobalPOVM.haar(2, count, seed=0) for count in (200, 20_000))
    assert many.design_error(2) < 0.1 < few.design_error(2)
    assert many.design_order() == 1


def test_uniformity():
    povm, state = mq.GlobalPOVM.sic(2), mq.states.random_mpdo(3, seed=0)
    assert povm.uniformity(np.eye(4)) == pytest.approx(1)
    assert povm.uniformity(povm.bras[3].conj()) == pytest.approx(4)
    chances = [
        np.trace(oracle.kron(oracle.sic_effects()[list(row)]) @ oracle.matrix_of(state)).real
        for row in np.ndindex(4, 4, 4)
    ]
    assert mq.POVM.sic().uniformity(state) == pytest.approx(64 * max(chances))


@pytest.mark.parametrize("d", [2, 3, 4, 6])
def test_qudit_pauli_bases_are_informationally_complete(d):
    assert np.linalg.matrix_rank(mq.POVM.pauli(d).effects.reshape(-1, d * d)) == d * d


@pytest.mark.parametrize("make", [mq.GlobalPOVM.sic, mq.GlobalPOVM.unbiased_bases, mq.GlobalPOVM.stabilizer])
def test_a_large_global_povm_is_refused_with_its_size(make):
    with pytest.raises(mq.InputError, match=r"would need .* Measure each site"):
        make(30)
