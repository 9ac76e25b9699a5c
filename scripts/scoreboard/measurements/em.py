"""Time an EM iteration beside xllim and scikit-learn, the refinement, and a published run.

Needs `pip install xllim scikit-learn`. Seconds are of the clock, on one thread.
"""

import statistics
import time
import timeit
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.mixture import GaussianMixture

from sbi_semple import GLLiM, SeMPLE
from sbi_semple.cli.demo import OBSERVATION, two_moons, two_moons_prior
from sbi_semple.gllim import Features, run_em
from sbi_semple.kernels import own_settings
from sbi_semple.likelihood.experts.corrections import Corrections, Noise
from sbi_semple.likelihood.experts.model import Columns, augment
from sbi_semple.likelihood.experts.objective import ACTIVE_MARGIN, Objective
from scoreboard.records import Record

REPEATS = 3
# name: rows, components, parameters, data values
SIZES = {
    "two moons": (7_500, 30, 2, 2),
    "Bernoulli GLM": (5_000, 10, 10, 10),
    "a middle size": (20_000, 30, 2, 10),
    "hyperboloid": (30_000, 40, 2, 10),
    "Ornstein-Uhlenbeck": (30_000, 20, 3, 50),
}


def seconds(function: Callable[..., object], *args: object) -> float:
    time.sleep(0.2)  # Idle threads of the previous program spin for a while.
    start = time.perf_counter()
    function(*args)
    return time.perf_counter() - start


def per_iteration(fits: list[tuple[Callable[[int], object], int]]) -> list[float]:
    """Seconds an iteration: a long fit less a short one, so that set-up cancels.

    The programs take turns and each keeps its best times, so that a busy moment favours none.
    """
    times = [[(seconds(fit, 1), seconds(fit, 1 + n)) for fit, n in fits] for _ in range(REPEATS)]
    short, long = np.min(times, 0).T
    return list((long - short) / [n for _, n in fits])


def product_rate(dtype: Any = np.float64) -> float:
    """The best rate, in flop/s, of torch's and NumPy's large square matrix products."""
    matrix = np.random.default_rng(0).normal(size=(2_000, 2_000)).astype(dtype)
    operands: list[Any] = [torch.from_numpy(matrix), matrix]
    return 2 * 2_000**3 / min(seconds(m.__matmul__, m) for m in operands for _ in range(4))


def simulations(rows: int, dim_theta: int, dim_x: int) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(rows, dim_theta))
    mean = np.sin(theta @ rng.normal(size=(dim_theta, dim_x)))
    return theta, mean + 0.3 * rng.normal(size=(rows, dim_x))


def compare(rows: int, components: int, dim_theta: int, dim_x: int) -> list[float]:
    import xllim

    theta, x = simulations(rows, dim_theta, dim_x)

    def ours(iterations: int) -> None:
        model = GLLiM(components, seed=0).fit(theta, x, max_iter=iterations, tol=0)
        assert (model.num_components, len(model.trace)) == (components, iterations)

    def cpp(iterations: int) -> None:
        model = xllim.GLLiM(components, dim_x, dim_theta, "full", "full")
        model.trainJGMM(theta.T.copy(), x.T.copy(), 2, iterations, 1e-6, 0)

    def sklearn(iterations: int) -> None:
        options = {"max_iter": iterations, "tol": 0, "init_params": "k-means++", "random_state": 0}
        GaussianMixture(components, **options).fit(np.hstack([theta, x]))

    few = 15 if rows < 10_000 else 3
    return per_iteration([(ours, 10 * few), (cpp, few), (sklearn, few)])


def refinement(rows: int, components: int, dim_theta: int, dim_x: int) -> tuple[float, float]:
    """Seconds for a value and gradient, and the flops of their products over the pairs in use."""
    theta, x = map(torch.from_numpy, simulations(rows, dim_theta, dim_x))
    features = Features(torch.cat([theta, x], 1), dim_theta)
    data = Columns(augment(theta), x.T.float().contiguous())
    corrections = Corrections(
        run_em(features, components, max_iter=10, tol=0).mixture, data, Noise.CONSTANT
    )
    experts = corrections.experts(0 * corrections.penalty)
    objective = Objective(*experts.compiled, data)
    blocks = map(experts.scores, data.a.split(1_000, 1), data.y.split(1_000, 1))
    pairs = sum(int((scores > scores.amax(0) - ACTIVE_MARGIN).sum()) for scores in blocks)
    gates = 2 * rows * len(experts) * (dim_theta + 1) * (dim_theta + 2)
    with own_settings():
        best = min(timeit.repeat(lambda: objective(experts.compiled[0]), number=1, repeat=20))
    return best, gates + pairs * dim_x * (4 * (dim_theta + 1) + 6 * dim_x)


def published_run() -> None:
    prior = proposal = two_moons_prior()
    inference = SeMPLE.published(
        prior,
        num_components=30,
        covariance="full",
        prune_threshold=0.0,
        inflation=1.2,
        show_progress_bars=False,
    )
    for _ in range(4):
        theta = proposal.sample((2_500,))
        inference.append_simulations(theta, two_moons(theta), proposal=proposal).train()
        proposal = inference.build_posterior().set_default_x(OBSERVATION)
    proposal.sample((10_000,))


def iteration(name: str) -> Iterator[Record]:
    """Each floor is the time of the step's matrix products at the machine's best rate."""
    rows, components, dim_theta, dim_x = size = SIZES[name]
    (ours, cpp, sklearn), (kernel, flops), dim = (
        compare(*size),
        refinement(*size),
        dim_theta + dim_x,
    )
    floor = 4 * rows * components * ((dim + 1) * (dim + 2) // 2) / product_rate()
    yield Record(name, "EM", rows, scores={"over_floor": ours / floor}, seconds=ours)
    for method, theirs in (("xllim", cpp), ("scikit-learn", sklearn)):
        yield Record(name, method, rows, scores={"over_ours": theirs / ours}, seconds=theirs)
    scores = {"over_floor": kernel * product_rate(np.float32) / flops}
    yield Record(name, "refinement", rows, scores=scores, seconds=kernel)


def whole_run() -> Iterator[Record]:
    times = [seconds(published_run) for _ in range(5)]
    yield Record("two_moons", "published", 10_000, seconds=statistics.median(times))


CASES = {name: partial(iteration, name) for name in SIZES} | {"a whole run": partial(whole_run)}
