"""Real data under the model that their field would try first, which is never quite right.

The reference is that model's posterior. `real_data.toml` has the values, sources and licences.
"""

import itertools
import math
import tomllib
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.filters import kalman
from scoreboard.problems.laws import Law, Laws, Model, box, normal, poisson, series, two_part
from scoreboard.problems.problem import Problem
from scoreboard.problems.samplers import by_adapted_rejection


@cache
def _data_sets() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("real_data.toml").read_text(encoding="utf-8"))


def real_column(name: str, column: str = "values") -> Tensor:
    return torch.tensor(_data_sets()[name][column], dtype=torch.float32)


@dataclass(frozen=True)
class Observed(Problem):
    """A problem whose observation is a data set.

    Attributes:
        trials: Whether one simulation gives one of its values, or else all of them.
    """

    data: str = ""
    trials: bool = False

    def observe(self) -> tuple[Tensor, Tensor | None]:
        values, known = real_column(self.data), "conditions" in _data_sets()[self.data]
        conditions = real_column(self.data, "conditions") if known else None
        return values if self.trials else values[None], conditions


def _real(data: str, model: Model, *ranges: tuple[float, float], trials: bool = False) -> Observed:
    """With a uniform prior on each parameter's range."""
    low, high = ([float(end) for end in ends] for ends in zip(*ranges, strict=True))
    return Observed(box(low, high), model, data=data, trials=trials)


def _autoregression(mean: Tensor, sd: Tensor, first: Tensor, second: Tensor | float = 0.0) -> Laws:
    """Stationary, with these two partial autocorrelations and this SD of the shocks."""
    older = (yield normal(mean, sd / ((1 - first**2) * (1 - second**2)).sqrt())) - mean
    last = (yield normal(mean + first * older, sd / (1 - second**2) ** 0.5)) - mean
    while True:
        expected = mean + first * (1 - second) * last + second * older
        older, last = last, (yield normal(expected, sd)) - mean


def _log_autoregression(theta: Tensor) -> Law:
    logs = series(_autoregression, 114)(theta)
    return Law(lambda: logs.sample().exp(), lambda x: logs.log_prob(x.log()))


def _trend(middle: Tensor, per_year: Tensor, sd: Tensor, memory: Tensor) -> Laws:
    """A line through sixty years, with autoregressive errors."""
    errors = _autoregression(0 * sd, sd, memory)
    law: Any = next(errors)
    for year in itertools.count(-30):
        line = middle + per_year * year
        law = errors.send((yield normal(line + law.loc, law.scale)) - line)


def _garch(floor: Tensor, reaction: Tensor, persistence: Tensor) -> Laws:
    variance, x = torch.ones_like(floor), torch.zeros(1)
    while True:
        variance = floor + reaction * x**2 + persistence * (1 - reaction) * variance
        x = yield normal(0 * floor, variance.sqrt())


def _local_level(wander: Tensor, noise: Tensor) -> Laws:
    one = torch.ones(1, 1)
    shocks, errors = (sd.view(-1, 1, 1) ** 2 for sd in (wander, noise))
    return kalman(1_000 * one, 200**2 * one, one, shocks, one, errors)


def _rate_in_time(theta: Tensor) -> d.Distribution:
    return poisson((theta @ torch.linspace(-1, 1, 100) ** torch.arange(3)[:, None]).exp())


def _rate_by_group(theta: Tensor, group: Tensor) -> d.Distribution:
    return poisson((theta * (group[:, None] == torch.arange(1, 7))).sum(-1).exp())


def _rate_by_factors(theta: Tensor, known: Tensor) -> d.Distribution:
    (level, other_wool, medium, high), (wool, tension) = theta.unbind(-1), known.T
    effects = other_wool * (wool == 2) + medium * (tension == 2) + high * (tension == 3)
    return poisson((level + effects).exp())


def _michaelis_menten(theta: Tensor) -> d.Distribution:
    (top, half, sd), substrate = theta.T[..., None], real_column("Puromycin", "at")
    return normal(top * substrate / (half + substrate), sd)


def _logistic_growth(theta: Tensor) -> d.Distribution:
    (capacity, midpoint, years, sd), census = theta.T[..., None], torch.arange(1790, 1971, 10)
    return normal(capacity * ((census - midpoint) / years).sigmoid(), sd)


def _one_compartment(theta: Tensor) -> d.Distribution:
    """First-order absorption of a dose of 4.02 mg a kilogram."""
    (absorption, loss, volume, sd), hours = theta.T[..., None], real_column("Theoph", "at")
    shape = (-loss * hours).exp() - (-absorption * hours).exp()
    return normal(4.02 / volume * absorption / (absorption - loss) * shape, sd)


def _two_normals(theta: Tensor) -> d.Distribution:
    share, short, long, sd = theta[..., None].expand(-1, -1, 272).unbind(1)
    return two_part(share, normal(torch.stack([short, long], -1), sd[..., None]))


def _lognormal(theta: Tensor) -> d.Distribution:
    return d.LogNormal(theta[..., 0], theta[..., 1])


def _plague(theta: Tensor) -> d.Distribution:
    """The SIR equations in steps of a hundredth of a month, with Poisson cases and deaths."""
    (contact, removal), healthy, ill, totals = theta.T / 100, 254 + 0 * theta[:, 0], 7.0, []
    for steps in (50, 50, 50, 50, 50, 50, 100):
        totals.append(torch.zeros(len(theta), 2))
        for _ in range(steps):
            cases, deaths = contact * healthy * ill / 261, removal * ill
            healthy, ill = healthy - cases, ill + cases - deaths
            totals[-1] += torch.stack([cases, deaths], 1)
    return poisson(torch.stack(totals, 1))


class _Influenza(Observed):
    """A stochastic SIR model from one boy of 763. Half of its outbreaks die out at once.

    Its reference is approximate: particle filters on a grid, and a spline through their logs.
    """

    # The grid's edges lie over four SDs from the posterior's mean.
    LOW, HIGH, NUM_NODES, NUM_PARTICLES = [1.35, 0.39], [2.95, 0.68], 20, 6_000
    DISPERSION = 100

    def _day(self, theta: Any, state: Any, random: Any) -> Any:
        """The numbers of the healthy and the ill, after four steps."""
        (contact, recovery), (healthy, ill) = theta, state
        for _ in range(4):
            cases = random.binomial(healthy, -np.expm1(-contact * ill / 763 / 4))
            cured = random.binomial(ill, -np.expm1(-recovery / 4))
            healthy, ill = healthy - cases, ill + cases - cured
        return np.stack([healthy, ill])

    def _in_bed(self, state: Any) -> d.Distribution:
        mean = torch.from_numpy(state[1]).float() + 0.5
        return d.NegativeBinomial(self.DISPERSION, logits=(mean / self.DISPERSION).log())

    def _start(self, count: int) -> tuple[Any, np.random.Generator]:
        return np.tile([[762], [1]], count), np.random.default_rng(int(torch.randint(2**62, ())))

    def simulate(self, theta: Tensor, *conditions: Any) -> Tensor:
        (state, random), days = self._start(len(theta)), []
        for _ in range(14):
            state = self._day(theta.T.double().numpy(), state, random)
            days.append(self._in_bed(state).sample())
        return torch.stack(days, 1)

    def _filtered(self, theta: tuple[float, float], x_o: Tensor) -> float:
        (state, random), total = self._start(self.NUM_PARTICLES), 0.0
        for value in x_o[0]:
            state = self._day(theta, state, random)
            weights = self._in_bed(state).log_prob(value)
            total += float(weights.logsumexp(0)) - math.log(len(weights))
            state = state[:, weights.softmax(0).multinomial(len(weights), True).numpy()]
        return total

    def exact(self, x_o: Tensor, count: int, conditions: Any = None) -> Tensor:
        rows, columns = np.linspace(self.LOW, self.HIGH, self.NUM_NODES).T
        heights = [[self._filtered((row, column), x_o) for column in columns] for row in rows]
        spline = RectBivariateSpline(rows, columns, heights)
        return by_adapted_rejection(
            box(self.LOW, self.HIGH), lambda theta: torch.tensor(spline.ev(*theta.T)), count
        )


ANY_CORRELATION = (-0.98, 0.98)
DEVELOPED = {
    "lake_huron": _real(
        "LakeHuron", series(_autoregression, 98), (574, 584), (0.1, 3), *[ANY_CORRELATION] * 2
    ),
    "dax_returns": _real("EuStockMarkets", series(_garch, 400), (0.02, 1.5), (0, 0.6), (0, 0.95)),
    "nile_flow": _real("Nile", series(_local_level, 100), (1, 200), (10, 300)),
    "discoveries": _real("discoveries", _rate_in_time, (-1, 3), (-2, 2), (-2, 2)),
    "insect_sprays": _real("InsectSprays", _rate_by_group, *[(-1, 4)] * 6, trials=True),
    "puromycin": _real("Puromycin", _michaelis_menten, (100, 400), (0.005, 0.5), (1, 40)),
    "old_faithful": _real("faithful", _two_normals, (0.05, 0.95), (40, 68), (68, 100), (1, 15)),
    "school_influenza": _Influenza(box([0.2, 0.1], [5.0, 2.0]), normal, data="influenza"),
}
HELD_BACK = {
    "lynx": _real("lynx", _log_autoregression, (4, 9), (0.1, 2), *[ANY_CORRELATION] * 2),
    "hormone": _real("lh", series(_autoregression, 48), (0, 5), (0.05, 2), ANY_CORRELATION),
    "new_haven": _real(
        "nhtemp", series(_trend, 60), (45, 57), (-0.2, 0.2), (0.2, 4), ANY_CORRELATION
    ),
    "warp_breaks": _real("warpbreaks", _rate_by_factors, (1, 5), *[(-1.5, 1.5)] * 3, trials=True),
    "us_population": _real(
        "uspop", _logistic_growth, (150, 600), (1880, 2020), (20, 70), (0.5, 20)
    ),
    "theophylline": _real("Theoph", _one_compartment, (0.5, 5), (0.01, 0.3), (0.1, 1), (0.1, 3)),
    "rivers": _real("rivers", _lognormal, (4, 9), (0.1, 2), trials=True),
    "eyam_plague": _real("Eyam", _plague, (1, 10), (0.5, 6)),
}
