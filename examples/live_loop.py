"""A lab loop: the fit asks for Pauli strings, the lab measures them, and the estimate follows."""

import mpoqst as mq

n = 32
intended = mq.states.ghz(n)
device = mq.Estimate.from_state(mq.states.ghz(n, phase=0.15))  # stands in for the apparatus

fit = mq.solvers.ORGD(rank=4, tolerance=1e-4).live(n, init=intended, budget=100_000, seed=0)
while not fit.done:
    strings = fit.ask()  # (B, n), with 0, 1, 2, 3 for I, X, Y, Z
    fit.tell(strings, device.expectations(strings))
    print(f"{len(strings):5} strings, <Y X ... X> = {fit.estimate.expectation('Y' + 'X' * (n - 1)):+.5f}")
print(f"{fit.estimate.status}: error {fit.estimate.distance(device):.1e}")
