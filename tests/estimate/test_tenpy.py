"""The way to TeNPy and back, judged by TeNPy's own expectation values."""

import numpy as np
import oracle
import pytest

import mpoqst as mq
from mpoqst.models import LPDO, MPS, DenseFactor, WhiteNoise

sites = pytest.importorskip("tenpy.networks.site")
N = 4


def in_sector(d, conserve, columns=1, n=N):
    """A complex (d^n, columns) factor with no symmetry but the one named."""
    factor = oracle.gaussian(np.random.default_rng(d), d**n, columns)
    total = np.indices((d,) * n).sum(axis=0).ravel()
    factor[{"Sz": total != d, "parity": total % 2 == 0, "None": total < 0}[conserve]] = 0
    return factor / np.linalg.norm(factor)


def assert_same_values(psi, estimate):
    psi.test_sanity()
    assert np.abs(psi.norm_test()).max() < 1e-12
    np.testing.assert_allclose(psi.expectation_value("Sz"), [estimate.expectation({k: "Sz"}) for k in range(N)])
    np.testing.assert_allclose(psi.correlation_function("Sp", "Sm"), estimate.correlations("S+", "S-", connected=False))
    assert mq.Estimate.from_state(psi).distance(estimate) < 1e-7


@pytest.mark.parametrize("columns", [1, 3])
@pytest.mark.parametrize("conserve", ["Sz", "parity", "None"])
@pytest.mark.parametrize("d", [2, 3])
def test_the_charge_is_found_and_the_values_agree(d, conserve, columns):
    model = DenseFactor(in_sector(d, conserve, columns), d)
    estimate = mq.Estimate(model, method="given", status=mq.Status.CONVERGED, order=(2, 0, 3, 1))
    psi = estimate.to_tenpy()
    assert type(psi).__name__ == ("MPS" if columns == 1 else "PurificationMPS")
    assert psi.sites[0].conserve == conserve
    assert_same_values(psi, estimate)


def test_a_purified_chain():
    rng = np.random.default_rng(0)
    cores = [oracle.gaussian(rng, a, 3, 2, b) for a, b in ((1, 2), (2, 3), (3, 2), (2, 1))]
    estimate = mq.Estimate.from_state(LPDO(cores))
    psi = estimate.to_tenpy()
    assert_same_values(psi, estimate)
    assert psi.expectation_value("Sy")[1] == pytest.approx(estimate.expectation({1: "Sy"}))


@pytest.mark.parametrize("sort_charge", [False, True])
def test_a_site_of_ones_own(sort_charge):
    for site in (sites.SpinHalfSite("Sz", sort_charge), sites.SpinSite(1.5, "parity", sort_charge)):
        estimate = mq.Estimate.from_state(in_sector(site.dim, "Sz"), site.dim)
        assert_same_values(estimate.to_tenpy(site=site), estimate)


@pytest.mark.parametrize(
    ("site", "theirs", "ours"),
    [
        (sites.FermionSite("parity"), ("Cd", "C"), ("C+", "C")),
        (sites.SpinHalfFermionSite(None, None), ("Cdu", "Cd"), ("Cup+", "Cdown")),
        (sites.SpinHalfHoleSite(None, None), ("Cdd", "Cu"), ("Cdown+", "Cup")),
    ],
)
def test_fermion_correlators_are_those_of_tenpy(site, theirs, ours):
    estimate = mq.Estimate.from_state(in_sector(site.dim, "parity"), site.dim)
    found = estimate.to_tenpy(site=site).correlation_function(*theirs)
    np.testing.assert_allclose(found, estimate.correlations(*ours), atol=1e-12)


def test_a_long_chain_keeps_its_bond_and_its_spectrum():
    estimate = mq.Estimate.from_state(mq.states.aklt(20))
    psi = estimate.to_tenpy()
    assert max(psi.chi) == 2
    assert psi.get_total_charge(only_physical_legs=True).tolist() == [0]
    np.testing.assert_allclose(np.sort(psi.get_SL(3))[::-1] ** 2, estimate.entanglement_spectrum(range(3), 2))


def test_one_site():
    psi = mq.Estimate.from_state([1, 1j]).to_tenpy()
    assert psi.expectation_value("Sigmay") == pytest.approx([1])


def test_a_slightly_broken_symmetry_is_not_imposed():
    estimate = mq.Estimate.from_state(in_sector(2, "Sz") + 1e-4 * in_sector(2, "None"))
    assert estimate.to_tenpy().sites[0].conserve == "None"
    with pytest.raises(mq.InputError):
        estimate.to_tenpy("Sz")


@pytest.mark.parametrize("options", [{"conserve": "N"}, {"site": "spin"}, {"site": sites.SpinSite(1)}])
def test_bad_options_are_refused(options):
    with pytest.raises(mq.InputError):
        mq.Estimate.from_state([1, 0, 0, 0]).to_tenpy(**options)


def test_noise_is_never_dropped():
    noisy = mq.Estimate.from_state(WhiteNoise(MPS.from_ket([np.ones((1, 2, 1))] * 2), [0.1]))
    for estimate in (noisy, mq.Estimate.from_state(noisy.mpo)):
        with pytest.raises(mq.InputError):
            estimate.to_tenpy()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_thermal_purification_from_tenpy():
    from tenpy.algorithms.purification import PurificationTEBD
    from tenpy.models.spins import SpinChain
    from tenpy.networks.purification_mps import PurificationMPS

    model = SpinChain({"L": N, "S": 1, "hz": np.array([0.9, -0.3, 0.2, 0.5]), "muJ": 0.6, "conserve": "Sz"})
    psi = PurificationMPS.from_infiniteT(model.lat.mps_sites(), unit_cell_width=N)
    PurificationTEBD(psi, model, {"dt": 0.1, "trunc_params": {"chi_max": 30}}).run_imaginary(0.2)
    psi.canonical_form()
    estimate = mq.Estimate.from_state(psi)
    assert_same_values(psi, estimate)
    assert mq.simulate_shots(psi, 10, povm=mq.POVM.sic(3), seed=0).n_sites == N
