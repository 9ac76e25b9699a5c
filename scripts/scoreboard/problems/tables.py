"""Sessions, outputs of varying length and tables with text, with exact likelihoods.

The last problem of each kind is held back: nothing was changed for its sake.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.laws import (
    box,
)
from scoreboard.problems.problem import Problem

Table = dict[str, Any]


@dataclass(frozen=True)
class Recorded(Problem):
    """A problem whose `model` simulates, given `θ` and the columns of a `table`.

    Attributes:
        density: The log likelihood of an observation at rows of `θ`.
        table: Makes the conditions.
    """

    density: Callable[[Tensor, Any], Tensor] = torch.add
    table: Callable[[], Table] | None = None

    def simulate(self, theta: Tensor, *conditions: Any) -> Any:
        return self.model(theta, *conditions)

    def observe(self) -> tuple[Any, Any]:
        theta = torch.tensor([self.truth])
        if self.table is None:
            return self.model(theta)[0], None
        known = self.table()
        typed = {k: np.array(c) if isinstance(c, list) else c for k, c in known.items()}
        if self.options:
            outcomes = {name: column[0] for name, column in self.model(theta, typed).items()}
        else:
            outcomes = self.model(theta.repeat(self.num_trials, 1), typed)
        plain = {k: c.tolist() if isinstance(c, np.ndarray) else c for k, c in outcomes.items()}
        return known | plain, list(known)

    def log_likelihood(self, theta: Tensor, x_o: Any, conditions: Any) -> Tensor:
        return self.density(theta, x_o).double().nan_to_num(-math.inf, -math.inf, -math.inf)


def _is(column: Any, level: str) -> Tensor:
    return torch.as_tensor(np.asarray(column) == level).float()


def _words(levels: tuple[str, ...], count: int) -> list[str]:
    return [levels[k] for k in torch.randint(len(levels), (count,))]


class _Player:
    """Runs a session. It draws each value, or scores the one that was `seen`."""

    def __init__(self, seen: Table | None) -> None:
        self.seen, self.total, self.drawn = seen, torch.zeros(()), dict[str, list[Tensor]]()

    def __call__(self, name: str, trial: int, law: d.Distribution) -> Tensor:
        if self.seen is None:
            self.drawn.setdefault(name, []).append(value := law.sample())
            return value
        self.total = self.total + law.log_prob(value := self.seen[name][trial])
        return value.expand(law.batch_shape)


def _session(play: Callable[[Tensor, Table, _Player], None], **fields: Any) -> Recorded:
    def simulate(theta: Tensor, known: Table) -> Table:
        play(theta, known, player := _Player(None))
        return {name: torch.stack(values, 1) for name, values in player.drawn.items()}

    def density(theta: Tensor, x_o: Table) -> Tensor:
        play(theta, x_o, player := _Player(x_o))
        return player.total

    return Recorded(model=simulate, density=density, options={"structure": "session"}, **fields)


def _coin(logits: Tensor) -> d.Distribution:
    return d.Bernoulli(logits=logits, validate_args=False)


def _bandit(theta: Tensor, known: Table, value: _Player) -> None:
    (rate, gain, bias), worth = theta.T, torch.full((len(theta), 2), 0.5)
    for t, chance in enumerate(known["chance"].float()):
        choice = value("choice", t, _coin(bias + gain * (worth[:, 1] - worth[:, 0])))
        reward = value("reward", t, _coin((2 * choice - 1) * chance.logit()))
        chosen = torch.stack([1 - choice, choice], 1)
        worth = worth + rate[:, None] * chosen * (reward[:, None] - worth)


def _reaching(theta: Tensor, known: Table, value: _Player) -> None:
    (retention, rate, noise), aim = theta.T, torch.zeros(len(theta))
    for t, rotation in enumerate(known["rotation"].float()):
        angle = value("angle", t, d.Normal(aim, noise, False))
        aim = retention * aim - rate * (angle + rotation)


def _go_or_wait(theta: Tensor, known: Table, value: _Player) -> None:
    (rate, gain, urge), worth = theta.T, dict[str, Tensor]()
    for t, (cue, payoff) in enumerate(zip(known["cue"], known["payoff"].float(), strict=True)):
        own = worth.get(cue, 0 * rate)
        worth[cue] = own + rate * value("go", t, _coin(urge + gain * own)) * (payoff - own)


def _cues() -> Table:
    cue = _words(("circle", "square", "star"), 180)
    return {"cue": cue, "payoff": _is(cue, "star") - _is(cue, "circle") / 2 + torch.randn(180)}


def _listed(counts: Tensor, items: Callable[[Tensor], Tensor]) -> list[Tensor]:
    """Each simulation's items, which are drawn for the numbers of their owners."""
    counts = counts.long()
    return list(items(torch.repeat_interleave(counts)).split(counts.tolist()))


def _flares(theta: Tensor) -> list[Tensor]:
    counts = torch.poisson(theta[:, 0].exp())
    return _listed(counts, lambda i: d.LogNormal(theta[i, 1], theta[i, 2], False).sample())


def _flares_density(theta: Tensor, sizes: Tensor) -> Tensor:
    each = d.LogNormal(theta[:, 1:2], theta[:, 2:]).log_prob(sizes).sum(1)
    return each + len(sizes) * theta[:, 0] - theta[:, 0].exp()


def _tremors(theta: Tensor) -> list[Tensor]:
    """The sorted times, within ten days, of events whose rate decays."""
    decay, share = theta[:, 1], -(-10 * theta[:, 1]).expm1()
    counts = torch.poisson(theta[:, 0] * share / decay)
    times = _listed(counts, lambda i: -(-torch.rand(len(i)) * share[i]).log1p() / decay[i])
    return [own.sort().values for own in times]


def _tremors_density(theta: Tensor, times: Tensor) -> Tensor:
    rate, decay = theta.T
    return len(times) * rate.log() - decay * times.sum() + rate * (-10 * decay).expm1() / decay


def _sources(theta: Tensor) -> list[Tensor]:
    """The log fluxes, above a limit, and the colours of the sources that a survey finds."""

    def items(i: Tensor) -> Tensor:
        flux = -torch.rand(len(i)).log() / theta[i, 1]
        return torch.stack([flux, theta[i, 2] * flux + 0.7 * torch.randn(len(i))], 1)

    return _listed(torch.poisson(theta[:, 0] / theta[:, 1]), items)


def _sources_density(theta: Tensor, found: Tensor) -> Tensor:
    (level, slope, tilt), (flux, colour) = theta.T, found.T
    colours = d.Normal(tilt[:, None] * flux, 0.7).log_prob(colour).sum(1)
    return len(found) * level.log() - slope * flux.sum() - level / slope + colours


Laws = Callable[[Tensor, Table], dict[str, tuple[d.Distribution, tuple[Any, ...]]]]


def _trials(laws: Laws, **fields: Any) -> Recorded:
    """From each outcome's law, and the levels that its values number, if any."""

    def simulate(theta: Tensor, known: Table) -> Table:
        return {
            name: np.array(levels)[law.sample().long().numpy()] if levels else law.sample()
            for name, (law, levels) in laws(theta, known).items()
        }

    def density(theta: Tensor, x_o: Table) -> Tensor:
        terms = [
            law.log_prob(
                torch.tensor([*map(levels.index, x_o[name])]) * 1.0 if levels else x_o[name]
            )
            for name, (law, levels) in laws(theta[:, None], x_o).items()
        ]
        return torch.stack(terms).sum((0, 2))

    return Recorded(model=simulate, density=density, **fields)


def _stroop(theta: Tensor, known: Table) -> dict[str, Any]:
    (level, cost, care), clash = theta.unbind(-1), _is(known["trial"], "incongruent")
    mean = level + cost * (clash + 0.3 * _is(known["trial"], "neutral"))
    mean = mean - 0.2 * _is(known["block"], "speed")
    return {
        "answer": (_coin(care - 3 * cost * clash), ("error", "correct")),
        "time": (d.LogNormal(mean, 0.3), ()),
    }


def _ballots(theta: Tensor, known: Table) -> dict[str, Any]:
    (lean, ageing, rural), age = theta.unbind(-1), (known["age"].float() - 50) / 20
    country = _is(known["region"], "farm") - _is(known["region"], "city")
    logits = [lean + ageing * age, rural * country, -lean - 0 * age, -1 - ageing * age]
    return {
        "party": (d.Categorical(logits=torch.stack(logits, -1)), ("blue", "green", "red", "none"))
    }


def _triage(theta: Tensor, known: Table) -> dict[str, Any]:
    (level, ward, night), late = theta.unbind(-1), known["night"].float()
    need = level + ward * (_is(known["ward"], "trauma") - _is(known["ward"], "eyes")) + night * late
    grades = d.Categorical(logits=torch.stack([-need, 0 * need, need], -1))
    return {
        "grade": (grades, ("mild", "urgent", "critical")),
        "admitted": (_coin(need), (False, True)),
    }


SESSIONS = {
    "bandit": _session(
        _bandit,
        prior=box([0.03, 0.0, -1.0], [0.8, 8.0, 1.0]),
        truth=(0.3, 4.0, 0.2),
        table=lambda: {"chance": torch.tensor([0.8, 0.2, 0.7, 0.3, 0.8]).repeat_interleave(40)},
    ),
    "reaching": _session(
        _reaching,
        prior=box([0.7, 0.02, 0.5], [1.0, 0.5, 4.0]),
        truth=(0.92, 0.15, 2.0),
        table=lambda: {"rotation": torch.tensor([0.0, 8.0, -8.0, 0.0]).repeat_interleave(30)},
    ),
    "go_or_wait": _session(
        _go_or_wait,
        prior=box([0.03, 0.0, -1.0], [0.7, 4.0, 2.0]),
        truth=(0.2, 2.0, 0.5),
        table=_cues,
    ),
}
LENGTHS = {
    "flares": Recorded(
        box([0.0, -1.0, 0.3], [4.5, 2.0, 1.5]), _flares, (3.3, 0.5, 0.8), density=_flares_density
    ),
    "tremors": Recorded(
        box([1.0, 0.05], [30.0, 1.0]), _tremors, (12.0, 0.3), density=_tremors_density
    ),
    "sources": Recorded(
        box([2.0, 0.7, -1.0], [80.0, 3.0, 1.0]),
        _sources,
        (30.0, 1.5, 0.4),
        density=_sources_density,
    ),
}
TEXT = {
    "stroop": _trials(
        _stroop,
        prior=box([-1.5, 0.0, 0.0], [0.5, 0.6, 4.0]),
        truth=(-0.5, 0.25, 2.2),
        num_trials=90,
        table=lambda: {
            "trial": _words(("congruent", "neutral", "incongruent"), 90),
            "block": _words(("speed", "accuracy"), 90),
        },
    ),
    "ballots": _trials(
        _ballots,
        prior=box([-2.0] * 3, [2.0] * 3),
        truth=(0.4, 0.7, -0.8),
        num_trials=100,
        table=lambda: {
            "region": _words(("city", "town", "farm"), 100),
            "age": torch.randint(18, 90, (100,)),
        },
    ),
    "triage": _trials(
        _triage,
        prior=box([-2.0] * 3, [2.0] * 3),
        truth=(-0.3, 0.9, 0.5),
        num_trials=80,
        table=lambda: {
            "ward": _words(("trauma", "general", "eyes", "chest"), 80),
            "night": torch.rand(80) < 0.4,
        },
    ),
}
DEVELOPED = {name: kind[name] for kind in (SESSIONS, LENGTHS, TEXT) for name in list(kind)[:2]}
HELD_BACK = {name: kind[name] for kind in (SESSIONS, LENGTHS, TEXT) for name in list(kind)[2:]}
