def test_the_circuit_demo_shows_an_interval_and_finds_the_bad_gate(cli):
    code, output, _ = cli("demo", "--circuit", "--sites", 4, "--shots", 20_000)
    assert not code
    lines = output.splitlines()
    estimated, low, _, high, true = next(line for line in lines if line.startswith("fidelity")).split()[-5:]
    assert float(low) < float(true) < float(high) < float(low) + 0.15
    assert abs(float(estimated) - float(true)) < 0.03
    bars = [line.count("#") for line in lines if line.startswith("  qubit")]
    assert len(bars) == 4
    assert bars.index(max(bars)) in (1, 2)
