"""Transmit powers that give the most bits per joule, and what a higher minimum rate would cost."""

import cvxpy as cp
import numpy as np

import dfp

rng = np.random.default_rng(0)
channels, bandwidth = 32, 180e3  # hertz
gain = rng.exponential(300, channels)  # signal-to-noise ratio per watt
amplifier, circuits = 0.35, 0.5  # efficiency; watts

power = cp.Variable(channels, nonneg=True, name="power")
least_rate = cp.Parameter(nonneg=True, name="least_rate")
rate = bandwidth * cp.sum(cp.log(1 + cp.multiply(gain, power))) / np.log(2)
drawn = cp.sum(power) / amplifier + circuits
problem = cp.Problem(cp.Maximize(rate / drawn), [cp.sum(power) <= 4, rate >= least_rate])

for least_rate.value in (0, 15e6, 25e6):
    result = dfp.solve(problem)
    print(
        f"At least {least_rate.value / 1e6:2.0f} Mbit/s: {result.value / 1e6:.2f} Mbit/J on {power.value.sum():.2f} W"
    )
