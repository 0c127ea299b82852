"""A base station with eight antennas serves four users, with each SINR typed as papers state it."""

import warnings

import cvxpy as cp
import numpy as np

import dfp

rng = np.random.default_rng(0)
users = 4
antennas = 8
noise = 0.1
channels = (rng.standard_normal((users, antennas)) + 1j * rng.standard_normal((users, antennas))) / np.sqrt(2)

beams = [cp.Variable(antennas, complex=True, name=f"beam{k}") for k in range(users)]
power = sum(cp.sum_squares(beam) for beam in beams)
sinr = []
for k, h in enumerate(channels):
    heard = [cp.square(cp.abs(h @ beam)) for beam in beams]
    sinr.append(heard[k] / (sum(heard[:k] + heard[k + 1 :]) + noise))

cheapest = dfp.solve(cp.Minimize(power), [each >= 10 for each in sinr])
print(f"10 dB for everyone takes {cheapest.value:.4f} W")

fairest = dfp.solve(cp.Maximize(cp.minimum(*sinr)), [power <= 1])
print(f"1 W gives everyone {10 * np.log10(fairest.value):.2f} dB")
results = [cheapest, fairest]

# The sum rate is outside the rules, so it comes with a bound and no proof.
with warnings.catch_warnings(action="ignore"):
    best = dfp.solve(cp.Maximize(sum(cp.log(1 + each) for each in sinr) / np.log(2)), [power <= 1], nonconvex=True)
print(f"1 W carries {best.value:.3f} bit/s/Hz ({best.status}; at most {best.bound:.1f})")
