"""Exact simulation of the predator-prey jump process."""

import math

import numpy as np

from sbi_semple_tasks._compiled import compiled

NUM_TIMES = 150
STEP = 0.2
START = (50.0, 100.0)
MAX_PREY = 1e6
MIN_HAZARD = 1e-10
# Far above what any parameters in the prior need; a path that gets here is returned as NaN.
MAX_EVENTS = 200_000_000


@compiled
def _uniform(counter: np.uint64) -> float:
    """A uniform in (0, 1) by the SplitMix64 hash, several times cheaper than NumPy's stream."""
    z = counter * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def _path(birth: float, predation: float, death: float, seed: int, out: np.ndarray) -> None:
    np.random.seed(seed % 2**32)
    prey, predators = START
    events = 0
    out[0, 0], out[0, 1] = prey, predators
    for index in range(1, NUM_TIMES):
        remaining = STEP  # Waiting times have no memory, so each interval starts afresh.
        while prey > 0 and predators > 0 and prey < MAX_PREY:
            births = birth * prey
            prey_events = births + predation * prey * predators
            hazard = prey_events + death * predators
            events += 1
            if events > MAX_EVENTS or not math.isfinite(hazard):
                out[:] = np.nan
                return
            remaining += math.log(_uniform(np.uint64(seed + 2 * events))) / hazard
            if remaining < 0 or hazard < MIN_HAZARD:
                remaining = 0.0
                break
            choice = hazard * _uniform(np.uint64(seed + 2 * events + 1))
            born, died = 1.0 * (choice < births), 1.0 * (choice >= prey_events)
            eaten = 1.0 - born - died
            prey += born - eaten
            predators += eaten - died
        # One species alone is a pure birth or death process, whose transitions are known exactly.
        if remaining > 0 and predators == 0 and 0 < prey < MAX_PREY:
            mean = np.random.gamma(prey, 1.0) * math.expm1(birth * remaining)
            prey = min(MAX_PREY, prey + np.random.poisson(min(mean, 2 * MAX_PREY)))
        elif remaining > 0 and prey == 0 and predators > 0:
            predators = float(np.random.binomial(int(predators), math.exp(-death * remaining)))
        out[index, 0], out[index, 1] = prey, predators


@compiled
def paths(rates: np.ndarray, seeds: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, shape `(n, 150, 2)`, with prey and predator counts for `rates`, `(n, 3)`."""
    for row in range(len(rates)):
        _path(rates[row, 0], rates[row, 1], rates[row, 2], seeds[row], out[row])
