"""Models with hidden states, whose likelihood a filter or a sum gives."""

import math

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.filters import Dynamics, HiddenChain, kalman
from scoreboard.problems.laws import Laws, box, normal, poisson, series
from scoreboard.problems.problem import Problem

# For a state of unit variance. The spacing is below each step's SD, so finer nodes change little.
NODES = torch.linspace(-5, 5, 51)
STANDARD = normal(torch.zeros(()), 1.0)


def _upto(count: int) -> Tensor:
    return torch.arange(count + 1.0)


def _binomial(count: Tensor | int, chance: Tensor) -> d.Distribution:
    return d.Binomial(count, chance, validate_args=False)


def _coin(chance: Tensor) -> d.Distribution:
    return _binomial(1, chance)


def _repeated_counts(abundance: Tensor, detection: Tensor) -> Dynamics:
    """An N-mixture: each visit to a site finds a share of the same animals."""
    return Dynamics(poisson(abundance), None, lambda animals: [_binomial(animals, detection)])


def _three_levels(mobility: Tensor, step: Tensor, noise: Tensor) -> Dynamics:
    """Two molecules that switch on and off, seen as one signal."""
    return Dynamics(
        _binomial(2, torch.tensor(0.5)),
        lambda level: d.Categorical(
            mobility[..., None] / 2
            + (1 - 1.5 * mobility[..., None]) * (level[..., None] == _upto(2))
        ),
        lambda level: [normal(step * level, noise)],
    )


def _reported_cases(imported: Tensor, offspring: Tensor, reporting: Tensor) -> Dynamics:
    """A branching process with immigration, of which a share is reported."""
    return Dynamics(
        poisson(imported / (1 - offspring)),
        lambda cases: poisson(imported + offspring * cases),
        lambda cases: [_binomial(cases, reporting)],
    )


def _stochastic_volatility(level: Tensor, memory: Tensor, swing: Tensor) -> Dynamics:
    return Dynamics(
        STANDARD,
        lambda state: normal(memory * state, (1 - memory**2).sqrt()),
        lambda state: [normal(0 * state, (level + swing * state).exp())],
    )


def _stochastic_cycle(period: Tensor, damping: Tensor, noise: Tensor) -> Laws:
    """A damped rotation of unit variance, of which one coordinate is seen."""
    cos, sin, unit = (math.tau / period).cos(), (math.tau / period).sin(), torch.eye(2)
    turn = torch.stack([cos, sin, -sin, cos], 1).view(-1, 2, 2)
    damping, noise = damping.view(-1, 1, 1), noise.view(-1, 1, 1)
    return kalman(
        torch.zeros(2, 1), unit, damping * turn, (1 - damping**2) * unit, unit[:1], noise**2
    )


def _recaptures(survival: Tensor, capture: Tensor) -> Dynamics:
    """Cormack, Jolly and Seber's model, for one animal after its marking."""
    return Dynamics(
        _coin(survival),
        lambda alive: _coin(survival * alive),
        lambda alive: [_coin(capture * alive)],
    )


def _animal_track(switch: Tensor, stride: Tensor, straightness: Tensor) -> Dynamics:
    """The lengths and turns of steps, while foraging or travelling."""
    return Dynamics(
        _coin(torch.tensor(0.5)),
        lambda travels: _coin(switch + (1 - 2 * switch) * travels),
        lambda travels: [
            d.Gamma(2.0, 2 / stride**travels),
            d.VonMises(torch.zeros(()), 0.3 + straightness * travels),
        ],
    )


def _allele_drift(selection: Tensor, mutation: Tensor) -> Dynamics:
    """Wright and Fisher's model of 40 genes, of which 15 are sequenced in each generation."""

    def offspring(copies: Tensor) -> d.Distribution:
        share = copies * (1 + selection) / (40 + copies * selection)
        return _binomial(40, share + mutation * (1 - 2 * share))

    return Dynamics(
        _binomial(40, torch.tensor(0.3)), offspring, lambda copies: [_binomial(15, copies / 40)]
    )


def _bird_counts(level: Tensor, memory: Tensor, swing: Tensor) -> Dynamics:
    """Gompertz's population, counted with Poisson errors."""
    logs = _stochastic_volatility(level, memory, swing)
    return logs._replace(emit=lambda state: [poisson((level + swing * state).exp())])


def _two_sensors(memory: Tensor, loading: Tensor, first: Tensor, second: Tensor) -> Laws:
    """One common factor behind two noisy channels."""
    seen = torch.stack([1 + 0 * loading, loading], 1)[..., None]
    memory, noise = memory.view(-1, 1, 1), torch.stack([first, second], 1).square().diag_embed()
    return kalman(torch.zeros(1, 1), torch.ones(1, 1), memory, 1 - memory**2, seen, noise)


DEVELOPED = {
    "repeated_counts": Problem(
        box([2.0, 0.2], [30.0, 0.9]), HiddenChain(_repeated_counts, _upto(70), 3, 14), (12.0, 0.6)
    ),
    "three_levels": Problem(
        box([0.02, 0.5, 0.2], [0.5, 3.0, 1.5]),
        HiddenChain(_three_levels, _upto(2), 120),
        (0.12, 1.5, 0.6),
    ),
    "reported_cases": Problem(
        box([0.5, 0.0, 0.4], [6.0, 0.85, 0.95]),
        HiddenChain(_reported_cases, _upto(50), 80),
        (2.0, 0.65, 0.7),
    ),
    "stochastic_volatility": Problem(
        box([-1.5, 0.5, 0.1], [1.5, 0.97, 1.2]),
        HiddenChain(_stochastic_volatility, NODES, 150),
        (0.2, 0.88, 0.6),
    ),
    "stochastic_cycle": Problem(
        box([4.0, 0.6, 0.1], [30.0, 0.99, 1.5]), series(_stochastic_cycle, 120), (11.0, 0.9, 0.5)
    ),
}
HELD_BACK = {
    "recaptures": Problem(
        box([0.3, 0.1], [0.98, 0.9]), HiddenChain(_recaptures, _upto(1), 7), (0.8, 0.45), 80
    ),
    "animal_track": Problem(
        box([0.02, 1.5, 0.0], [0.4, 8.0, 6.0]),
        HiddenChain(_animal_track, _upto(1), 100),
        (0.1, 4.0, 2.5),
    ),
    "allele_drift": Problem(
        box([-0.3, 0.005], [0.5, 0.15]), HiddenChain(_allele_drift, _upto(40), 50), (0.12, 0.04)
    ),
    "bird_counts": Problem(
        box([0.5, 0.0, 0.1], [3.0, 0.95, 0.9]),
        HiddenChain(_bird_counts, NODES, 60),
        (1.8, 0.7, 0.5),
    ),
    "two_sensors": Problem(
        box([0.0, -2.0, 0.2, 0.2], [0.98, 2.0, 1.5, 1.5]),
        series(_two_sensors, 80),
        (0.8, -0.9, 0.6, 0.8),
    ),
}
