"""The translation SDE: Euler-Maruyama paths, and a filter for its likelihood.

`dm = −δm dt + √(δm) dB₁` and `dp = (km − γp) dt + √(km + γp) dB₂`, from `(m₀, 0)` at `t₀`.
Parameters come in the order `δ, γ, k, m₀, scale, t₀, offset, σ`.
"""

import math

import numpy as np

from sbi_semple_tasks._compiled import compiled

NUM_TIMES = 60
INTERVAL = 0.5
STEP = 0.01
STEPS_PER_INTERVAL = 50
NEWTON_STEPS = 3


@compiled
def signals(parameters: np.ndarray, seeds: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, shape `(n, 60)`, with `log(scale · p + offset)` at times 0.5, 1, …, 30."""
    for row in range(len(parameters)):
        np.random.seed(seeds[row] % 2**32)
        delta, gamma, k, m, scale, start, offset, _ = parameters[row]
        p, before, steps = 0.0, 0.0, 0
        for index in range(NUM_TIMES):
            position = max(0.0, ((index + 1) * INTERVAL - start) / STEP)
            while steps < position:
                decay, made, lost = delta * m * STEP, k * m * STEP, gamma * p * STEP
                before = p
                m = max(0.0, m - decay + math.sqrt(decay) * np.random.standard_normal())
                p = max(0.0, p + made - lost + math.sqrt(made + lost) * np.random.standard_normal())
                steps += 1
            out[row, index] = math.log(scale * (p - (steps - position) * (p - before)) + offset)


@compiled
def _advance(moments: np.ndarray, delta: float, gamma: float, k: float, steps: float) -> None:
    """Move `(E m, E p, Var m, Cov, Var p)` by Euler steps, exactly, as the drift is linear."""
    m, p, mm, mp, pp = moments
    for done in range(math.ceil(steps)):
        h = STEP * min(1.0, steps - done)
        a, b, c = 1 - delta * h, k * h, 1 - gamma * h
        pp = b * b * mm + 2 * b * c * mp + c * c * pp + b * m + gamma * h * p
        mp = a * (b * mm + c * mp)
        mm = a * a * mm + delta * h * m
        m, p = a * m, b * m + c * p
    moments[0], moments[1], moments[2], moments[3], moments[4] = m, p, mm, mp, pp


@compiled
def _filter(parameters: np.ndarray, y: np.ndarray) -> float:
    delta, gamma, k, m0, scale, start, offset, sigma = parameters
    basis = np.eye(5)  # Row i becomes what moment i contributes to all five one interval later.
    for i in range(5):
        _advance(basis[i], delta, gamma, k, STEPS_PER_INTERVAL)
    state, moved = np.array([m0, 0.0, 0.0, 0.0, 0.0]), np.zeros(5)
    total = 0.0
    for index in range(NUM_TIMES):
        elapsed = (index + 1) * INTERVAL - start
        if elapsed > INTERVAL:
            for j in range(5):
                moved[j] = 0.0
                for i in range(5):
                    moved[j] += state[i] * basis[i, j]
            state, moved = moved, state
        elif elapsed > 0:
            _advance(state, delta, gamma, k, elapsed / STEP)
        m, p, mm, mp, pp = state
        # Linearise the logarithm at the updated protein level, found by Gauss-Newton steps.
        level, slope, surprise, variance = p, 0.0, 0.0, 1.0
        for _ in range(NEWTON_STEPS):
            slope = scale / (scale * level + offset)
            surprise = y[index] - math.log(scale * level + offset) - slope * (p - level)
            variance = slope * slope * pp + sigma * sigma
            previous, level = level, max(0.0, p + pp * slope * surprise / variance)
            if abs(level - previous) * slope < 0.03:
                break
        total -= 0.5 * (surprise * surprise / variance + math.log(2 * math.pi * variance))
        gain = slope * slope / variance
        state[0], state[1] = max(0.0, m + mp * slope * surprise / variance), level
        state[2], state[3], state[4] = mm - gain * mp**2, mp - gain * mp * pp, pp - gain * pp**2
    return total


@compiled
def log_likelihoods(parameters: np.ndarray, y: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, shape `(n,)`, with the iterated extended Kalman filter's log likelihood."""
    for row in range(len(parameters)):
        out[row] = _filter(parameters[row], y[row])
