"""States and operators of other packages, set against those packages' own values and against the oracle."""

import itertools
import tracemalloc

import numpy as np
import oracle
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import mpoqst as mq

RHO = oracle.random_state(8, 2, seed=1)
TERMS = {"ZII": 0.7, "XYI": -1.3, "IYZ": 0.4, "YZX": 0.9, "III": 0.25}
HAMILTONIAN = sum(weight * oracle.pauli(string) for string, weight in TERMS.items())


@pytest.fixture
def qi():
    return pytest.importorskip("qiskit.quantum_info")


def mean(matrix, rho=RHO):
    return pytest.approx(np.trace(matrix @ rho).real, abs=1e-10)


def qiskit_sum(qi, terms=TERMS):
    return qi.SparsePauliOp([string[::-1] for string in terms], list(terms.values()))


def forms(n=5, d=2):
    """Estimates that hold a ket, a train, a dense factor and white noise, in the user's order and in another."""
    ket = mq.models.as_state(oracle.random_vector(d**n, 2), d)
    dense = mq.models.as_state(oracle.random_state(d**n, 3, 3), d)
    states = ket, dense, mq.models.TrainState(dense.train), mq.models.WhiteNoise(ket, np.array([0.3]))
    for state, order in itertools.product(states, [None, (*range(2, n), 0, 1)]):
        yield mq.Estimate(state, method="given", status=mq.Status.CONVERGED, order=order)


def test_every_kind_of_qiskit_operator_has_qubit_0_on_site_0(qi):
    estimate, theirs = mq.Estimate.from_state(RHO), qiskit_sum(qi)
    for operator in (theirs, qi.Operator(theirs), qi.SparseObservable(theirs)):
        assert estimate.energy(operator) == mean(HAMILTONIAN)
        assert np.allclose(mq.to_coefficients(operator).to_dense(), oracle.coefficients(HAMILTONIAN, 3))
    for operator in (qi.Pauli("IYZ"), qi.QubitSparsePauli("IYZ")):
        assert estimate.energy(operator) == mean(oracle.pauli("ZYI"))
        assert estimate.expectation(operator) == mean(oracle.pauli("ZYI"))
    assert estimate.expectation(qi.Pauli("-XYZ")) == mean(-oracle.pauli("ZYX"))
    assert estimate.energy(qi.SparseObservable("Ir1")) == mean(np.kron(oracle.pauli_effect("ZY", "10"), np.eye(2)))
    assert estimate.energy(qi.ScalarOp((2, 2, 2), 1.5)) == pytest.approx(1.5)


def test_a_projector_on_many_qubits_is_not_expanded(qi):
    estimate = mq.Estimate.from_state(mq.states.ghz(60))
    with pytest.raises(mq.InputError, match="fidelity"):
        estimate.energy(qi.SparseObservable("0" * 60))
    assert estimate.fidelity(mq.states.product([[1, 0]] * 60)) == pytest.approx(0.5)


def test_arrays_of_qiskit_objects_are_refused_where_their_order_matters(qi):
    from qiskit.circuit.library import CXGate

    vectors = [qi.Statevector.from_label(label) for label in "0r"]
    assert mq.Estimate.from_state(mq.states.product(vectors)).expectation("ZY") == pytest.approx(1)
    with pytest.raises(mq.InputError, match="plain array"):
        mq.GlobalPOVM([qi.Operator.from_label(label) for label in ("00", "01", "10", "11")])
    with pytest.raises(mq.InputError, match=r"reverse_qargs\(\)\.data"):
        mq.states.noisy_circuit(2, 1, gate=CXGate())
    gates = qi.Operator(CXGate()).reverse_qargs().data, np.eye(4)[[0, 1, 3, 2]]
    first, second = (mq.states.noisy_circuit(2, 1, gate=gate, seed=0).target for gate in gates)
    assert mq.Estimate.from_state(first).fidelity(second) == pytest.approx(1)


def test_qiskit_paulis_are_strings_at_every_entrance(qi):
    paulis, strings = qi.PauliList(["XYZ", "ZZY"]), ["ZYX", "YZZ"]
    estimate, data = mq.Estimate.from_state(RHO), mq.simulate_shots(RHO, 2000, seed=0)
    for given_as in (paulis, list(paulis)):
        assert list(estimate.expectations(given_as)) == [mean(oracle.pauli(string)) for string in strings]
        assert np.array_equal(mq.simulate_expectations(RHO, given_as).values, estimate.expectations(strings))
        assert mq.ShotData.from_pauli(given_as, [[0, 0, 0]] * 2).bases == strings
        assert set(mq.simulate_shots(RHO, 10, bases=given_as, seed=0).bases) == set(strings)
    assert mq.Shadows(data).expectation(qi.Pauli("IIY")) == mq.Shadows(data).expectation("YII")
    with pytest.raises(mq.InputError, match=r"factor -1.*energy"):
        mq.Shadows(data).expectation(qi.Pauli("-IIY"))
    with pytest.raises(mq.InputError, match="not one Pauli string"):
        estimate.expectations(qiskit_sum(qi))


def test_qiskit_states_at_every_entrance(qi):
    stabilizer = qi.StabilizerState(clifford := qi.random_clifford(3, seed=8))
    vector = qi.Statevector(clifford.to_circuit())
    ours = vector.data.reshape(2, 2, 2).transpose().ravel()
    assert max(abs(np.vdot(ours, vector.data)), abs(ours @ ours)) < 0.8  # neither symmetric nor real
    data = mq.simulate_shots(ours, 1500, seed=0)
    density = qi.DensityMatrix(vector)
    for state in (stabilizer, vector, density, qi.SparsePauliOp.from_operator(density.data)):
        assert mq.Estimate.from_state(state).fidelity(ours) == pytest.approx(1)
        assert mq.Estimate.from_state(RHO).fidelity(state) == mean(oracle.matrix_of(ours))
        assert mq.Shadows(data).fidelity(state).value == pytest.approx(mq.Shadows(data).fidelity(ours).value)
    assert mq.direct_fidelity(data, stabilizer).value > 0.9
    assert mq.Estimate.from_state(mq.states.depolarize(stabilizer, 0)).fidelity(ours) == pytest.approx(1)
    simulated = mq.simulate_shots(stabilizer, 1500, seed=0)
    assert mq.reconstruct(simulated, init=stabilizer, target=stabilizer, seed=0).fidelity(ours) > 0.97


def test_random_stabilizer_states(qi):
    for seed in range(12):
        clifford = qi.random_clifford(1 + seed % 6, seed=seed)
        estimate = mq.Estimate.from_state(qi.StabilizerState(clifford))
        assert estimate.fidelity(qi.Statevector(clifford.to_circuit())) == pytest.approx(1)


def test_a_large_stabilizer_state(qi):
    circuit = pytest.importorskip("qiskit").QuantumCircuit(n := 40)
    circuit.h(range(n))
    circuit.cz(range(n - 1), range(1, n))
    circuit.s(range(0, n, 3))
    circuit.x(range(0, n, 7))
    circuit.cx(0, n - 2)
    state = qi.StabilizerState(circuit)
    generators = qi.SparsePauliOp(state.clifford.to_labels(mode="S"))
    assert mq.Estimate.from_state(state).energy(generators) == pytest.approx(n, abs=1e-8)


def test_a_stabilizer_state_of_too_large_a_bond(qi, monkeypatch):
    monkeypatch.setattr("mpoqst.operators.qiskit._MAX_STABILIZER_BOND", 2)
    state = qi.StabilizerState(qi.random_clifford(6, seed=0))
    with pytest.raises(mq.InputError, match="to_circuit"):
        mq.Estimate.from_state(state)
    assert mq.Estimate.from_state(qi.Statevector(state.clifford.to_circuit())).n_sites == 6


def test_qiskit_qudits_keep_their_dimensions(qi):
    vector = oracle.random_vector(16, 0)
    estimate = mq.Estimate.from_state(qi.Statevector(vector, dims=(4, 4)))
    assert estimate.local_dim == 4
    assert estimate.fidelity(vector.reshape(4, 4).T.ravel()) == pytest.approx(1)
    for wrong in (qi.Statevector(vector), qi.Statevector(vector, dims=(2, 8))):
        with pytest.raises(mq.InputError, match="dims="):
            estimate.fidelity(wrong)


def test_what_is_not_understood_is_refused_and_the_remedy_works(qi):
    from qiskit.circuit import Parameter, QuantumCircuit
    from qiskit.circuit.library import CXGate, PauliGate

    class Convertible:
        def __array__(self, dtype=None, copy=None):
            return RHO

    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.s(0)
    circuit.x(1)
    prepared = oracle.matrix_of(oracle.kron([[1, 1j], [0, 1], [1, 0]]) / np.sqrt(2))
    estimate = mq.Estimate.from_state(RHO)
    for refused, remedy, matrix in (
        (qi.Clifford(circuit), qi.StabilizerState, prepared),
        (PauliGate("IYZ"), qi.Operator, oracle.pauli("ZYI")),
        (qi.PauliList(["IYZ"]), qi.SparsePauliOp, oracle.pauli("ZYI")),
    ):
        for entrance in (estimate.energy, estimate.fidelity):
            with pytest.raises(mq.InputError, match=remedy.__name__):
                entrance(refused)
        assert estimate.energy(remedy(refused)) == mean(matrix)
    with pytest.raises(mq.InputError, match="Statevector"):
        estimate.energy(circuit)
    assert estimate.fidelity(circuit.measure_all(inplace=False)) == mean(prepared)
    assert estimate.energy(qi.Statevector(circuit)) == mean(prepared)
    circuit.cx(0, 2)
    circuit.reset(0)
    with pytest.raises(mq.InputError, match=r"DensityMatrix\(circuit\)"):
        estimate.fidelity(circuit)
    assert estimate.energy(qi.DensityMatrix(circuit)) == mean(np.diag([0, 0, 0.5, 0.5, 0, 0, 0, 0]))
    unassigned = qi.SparsePauliOp(["IIZ"], np.array([Parameter("a")]))
    for refused in (Convertible(), qi.Choi(CXGate()), [qi.Operator(CXGate())], qi.Pauli("iIIZ"), unassigned):
        with pytest.raises(mq.InputError):
            estimate.energy(refused)
    assert estimate.energy(unassigned.assign_parameters([2])) == mean(2 * oracle.pauli("ZII"))
    with pytest.raises(mq.InputError, match="not positive"):
        estimate.fidelity(qiskit_sum(qi))


def test_pennylane_operators():
    qml = pytest.importorskip("pennylane")
    estimate = mq.Estimate.from_state(RHO)
    words = [qml.pauli.string_to_pauli_word(string) for string in TERMS]
    theirs = qml.Hamiltonian(list(TERMS.values()), words)
    for operator in (theirs, theirs.pauli_rep, qml.dot(list(TERMS.values()), words)):
        assert estimate.energy(operator) == mean(HAMILTONIAN)
    assert estimate.expectation(qml.Y(1) @ qml.Z(0)) == mean(oracle.pauli("ZYI"))
    assert estimate.expectations([qml.X(1)])[0] == mean(oracle.pauli("IXI"))
    for outside in (qml.Z("a"), qml.Z(3)):
        with pytest.raises(mq.InputError, match="map_wires"):
            estimate.energy(outside)
        assert estimate.energy(qml.map_wires(outside, {"a": 2, 3: 2})) == mean(oracle.pauli("IIZ"))
    with pytest.raises(mq.InputError, match=r"qml\.matrix"):
        estimate.energy(dense := qml.Hermitian(oracle.pauli("XY"), [2, 0]))
    assert estimate.energy(qml.matrix(dense, wire_order=range(3))) == mean(oracle.pauli("YIX"))


def test_cirq_operators_and_simulations():
    cirq = pytest.importorskip("cirq")
    estimate, qubits = mq.Estimate.from_state(RHO), cirq.LineQubit.range(3)
    theirs = sum(weight * cirq.DensePauliString(string).on(*qubits) for string, weight in TERMS.items())
    assert estimate.energy(theirs) == mean(HAMILTONIAN)
    assert estimate.energy(-cirq.DensePauliString("ZYI")) == mean(-oracle.pauli("ZYI"))
    assert estimate.expectation(cirq.Y(qubits[1])) == mean(oracle.pauli("IYI"))
    with pytest.raises(mq.InputError, match="with_qubits"):
        estimate.energy(on_grid := cirq.Y(cirq.GridQubit(4, 1)))
    assert estimate.energy(on_grid.with_qubits(qubits[2])) == mean(oracle.pauli("IIY"))
    circuit = cirq.Circuit(cirq.rx(0.4 + k)(qubit) for k, qubit in enumerate(qubits))
    expected = oracle.kron([[np.cos(0.2 + k / 2), -1j * np.sin(0.2 + k / 2)] for k in range(3)])
    for simulator, member in (
        (cirq.Simulator, "final_state_vector"),
        (cirq.DensityMatrixSimulator, "final_density_matrix"),
    ):
        result = simulator(dtype=np.complex128).simulate(circuit)
        with pytest.raises(mq.InputError, match=member):
            estimate.fidelity(result)
        assert estimate.fidelity(getattr(result, member)) == mean(oracle.matrix_of(expected))


def tenpy_sites():
    """Each kind of site, with the names of its levels in our order."""
    from tenpy.networks import site

    for conserve in (None, "parity", "Sz"):
        yield site.SpinHalfSite(conserve), ["up", "down"]
        yield site.SpinSite(1, conserve), ["up", "0.0", "down"]
        yield site.SpinHalfFermionSite("N", conserve), ["empty", "up", "down", "full"]
        yield site.SpinHalfHoleSite(None, conserve), ["empty", "up", "down"]
        pair = site.GroupedSite([site.SpinHalfSite(conserve)] * 2)
        yield pair, ["up_0 up_1", "up_0 down_1", "down_0 up_1", "down_0 down_1"]
    yield site.SpinHalfFermionSite(None, None), ["empty", "up", "down", "full"]
    yield site.FermionSite("N"), ["empty", "full"]
    yield site.BosonSite(3, "parity"), ["0", "1", "2", "3"]
    yield site.ClockSite(4), ["0", "1", "2", "3"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_levels_of_every_tenpy_site():
    mps = pytest.importorskip("tenpy.networks.mps")
    for site, names in tenpy_sites():
        state = mps.MPS.from_product_state([site] * site.dim, names, unit_cell_width=site.dim)
        assert mq.Estimate.from_state(state).fidelity(mq.states.product(np.eye(site.dim))) == pytest.approx(1), site


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("explicit_plus_hc", [False, True])
def test_a_tenpy_hamiltonian_and_its_ground_state(explicit_plus_hc):
    pytest.importorskip("tenpy")
    from tenpy.algorithms.exact_diag import ExactDiag
    from tenpy.models.hubbard import FermiHubbardChain

    options = {"L": 3, "t": np.array([1 + 0.5j, 0.3 - 1j]), "U": np.array([1.0, 2, 4]), "mu": np.array([0.1, 0.9, 0.4])}
    model = FermiHubbardChain(options | {"bc_MPS": "finite", "explicit_plus_hc": explicit_plus_hc})
    exact = ExactDiag(FermiHubbardChain(options | {"bc_MPS": "finite"}), charge_sector=[2, 0])
    exact.build_full_H_from_mpo()
    exact.full_diagonalization()
    lowest, vector = exact.groundstate()
    state = exact.full_to_mps(vector)
    estimate = mq.Estimate.from_state(state)
    assert estimate.energy(model.H_MPO) == pytest.approx(lowest)
    occupations = [np.diag(estimate.reduced_state(k)).real @ [0, 1, 1, 2] for k in range(3)]
    assert occupations == pytest.approx(state.expectation_value("Ntot"))
    state.form = [None] * 3
    assert estimate.fidelity(state) == pytest.approx(1)
    with pytest.raises(mq.InputError, match="H_MPO"):
        estimate.energy(model)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_grouped_tenpy_sites_whose_levels_have_no_names():
    mps = pytest.importorskip("tenpy.networks.mps")
    from tenpy.linalg.charges import LegCharge
    from tenpy.networks.site import Site

    state = mps.MPS.from_product_state([Site(LegCharge.from_trivial(2))] * 4, [0, 1, 1, 1], unit_cell_width=4)
    state.group_sites(2)
    with pytest.raises(mq.InputError, match="group_split"):
        mq.Estimate.from_state(state)
    state.group_split({"chi_max": 4})
    assert mq.Estimate.from_state(state).fidelity(np.eye(16)[0b0111]) == pytest.approx(1)


def test_a_quimb_circuit_that_has_moved_its_qubits():
    import quimb.tensor as qtn

    circuit = qtn.CircuitPermMPS(4)
    for gate in ("U3", 0.3, 0.5, 0.7, 0), ("U3", 1.3, 0.2, 0.9, 3), ("CNOT", 0, 3), ("H", 2), ("CNOT", 3, 1):
        circuit.apply_gate(*gate)
    assert circuit.qubits != [0, 1, 2, 3]
    assert mq.Estimate.from_state(circuit.psi).expectation("ZIII") == pytest.approx(np.cos(0.3))
    assert mq.Estimate.from_state(circuit.psi).expectation("IIXI") == pytest.approx(1)


@given(
    st.dictionaries(st.text("IXYZ", min_size=5, max_size=5), st.floats(-2, 2).map(lambda x: round(x, 3)), min_size=1)
)
def test_sums_of_strings_agree_with_dense_matrices(terms):
    operator = qiskit_sum(pytest.importorskip("qiskit.quantum_info"), terms)
    dense = sum(weight * oracle.pauli(string) for string, weight in terms.items())
    assert np.allclose(mq.from_coefficients(mq.to_coefficients(operator + operator)).to_dense(), 2 * dense)


@pytest.mark.parametrize(("n", "d"), [(5, 2), (3, 3)])
def test_energy_of_compact_hamiltonians_on_every_form_of_state(n, d, qi):
    half = scipy.sparse.random_array((d**n, d**n), density=0.1, dtype=complex, random_state=0)
    sparse, terms = half + half.conj().T, {"XIYZI": 0.3, "IZIIY": -1.1, "YXXZZ": 2.0}
    for estimate in forms(n, d):
        rho = estimate.to_dense()
        for kind in (scipy.sparse.csr_matrix, scipy.sparse.coo_array):
            assert estimate.energy(kind(sparse)) == mean(sparse.toarray(), rho)
        if d == 2:
            dense = sum(weight * oracle.pauli(string) for string, weight in terms.items())
            assert estimate.energy(qiskit_sum(qi, terms)) == mean(dense, rho)
    for wrong, cause in ((half, "not Hermitian"), (sparse.tocsr()[1:, 1:], "shape"), (sparse * np.nan, "NaN")):
        with pytest.raises(mq.InputError, match=cause):
            estimate.energy(wrong)


def ising(qi, n):
    terms = [("ZZ", [k, k + 1], -1) for k in range(n - 1)] + [("X", [k], 0.7) for k in range(n)]
    return qi.SparsePauliOp.from_sparse_list([*terms, ("YX", [1, n - 1], 3)], n)


@pytest.mark.parametrize(("n", "bond"), [(100, 3), (100, 24), (15, 3)])
def test_large_hamiltonians_stay_sparse(n, bond, qi):
    import quimb.tensor as qtn

    pure, hamiltonian = mq.states.random_mps(n, bond, seed=0), ising(qi, n)
    if n < 100:
        hamiltonian = hamiltonian.apply_layout(list(range(n))[::-1]).to_matrix(sparse=True)
    far = qtn.MPO_product_operator([oracle.PAULI[letter] + 0j for letter in "IY" + "I" * (n - 3) + "X"])
    for state in [pure] if bond > 3 else [pure, mq.states.depolarize(pure, 0.1)]:
        estimate = mq.Estimate.from_state(state)
        expected = estimate.energy(mq.states.ising_hamiltonian(n, 0.7)) + 3 * estimate.energy(far)
        tracemalloc.start()
        found, peak = estimate.energy(hamiltonian), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert found == pytest.approx(expected)
        assert peak < 200e6


def test_ground_and_thermal_states_of_a_sum_of_strings(qi):
    ground = mq.Estimate.from_state(mq.states.ground_state(qiskit_sum(qi)))
    assert ground.energy(HAMILTONIAN) == pytest.approx(np.linalg.eigvalsh(HAMILTONIAN)[0])
    weights = scipy.linalg.expm(-0.5 * HAMILTONIAN)
    assert np.allclose(mq.states.thermal_state(qiskit_sum(qi), 0.5).to_dense(), weights / np.trace(weights))
    assert mq.to_coefficients(ising(qi, 100)).rank == 4
    with pytest.raises(mq.InputError, match="a Hamiltonian must be"):
        mq.states.ground_state(qi.Statevector.from_label("01"))
