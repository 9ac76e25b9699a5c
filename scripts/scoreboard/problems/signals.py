"""Signals, series, fields and mixtures of them, with exact likelihoods."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.problems.laws import (
    Joined,
    Model,
    Steps,
    box,
    normal,
    series,
    two_part,
)
from scoreboard.problems.problem import Problem

TAU = 2 * math.pi


def _curve(law: Callable[..., Any], length: int) -> Model:
    """From a law of `(position in [0, 1], *parameters)`."""
    return lambda theta: law(torch.linspace(0, 1, length), *theta.T[..., None])


def _spectral_line(t: Tensor, place: Tensor, width: Tensor, height: Tensor) -> Any:
    return normal(height / (1 + ((t - place) / width) ** 2), 0.5)


def _transit(t: Tensor, centre: Tensor, duration: Tensor, depth: Tensor) -> Any:
    return normal(1 - depth * ((duration / 2 - (t - centre).abs()) / 0.008).sigmoid(), 0.004)


def _ringdown(t: Tensor, frequency: Tensor, damping: Tensor, amplitude: Tensor) -> Any:
    return normal(amplitude * (-damping * t).exp() * (TAU * frequency * t).sin(), 1.0)


def _photon_burst(t: Tensor, onset: Tensor, decay: Tensor, peak: Tensor) -> Any:
    rate = 2 + peak * ((t - onset) / 0.01).sigmoid() * (-(t - onset).clamp_min(0) / decay).exp()
    return d.Poisson(rate, validate_args=False)


def _chromatogram(t: Tensor, first: Tensor, gap: Tensor, ratio: Tensor, noise: Tensor) -> Any:
    peaks = [(-0.5 * ((t - at) / 0.03) ** 2).exp() for at in (first, first + gap)]
    return normal(2 * peaks[0] + 2 * ratio * peaks[1], noise)


def _predator_counts(growth: Tensor, attack: Tensor, gain: Tensor) -> Any:
    x = torch.full((1, 2), 6.0)
    while True:
        prey, hunters = (x + 1).log().T
        logs = [growth + 0.5 * prey - attack * hunters, 0.3 + gain * prey + 0.3 * hunters]
        x = yield d.Independent(d.Poisson(torch.stack(logs, 1).exp(), validate_args=False), 1)


def _habit(rate: Tensor, pull: Tensor, bias: Tensor) -> Any:
    trace = torch.zeros_like(rate)
    while True:
        x = yield d.Bernoulli(logits=bias + pull * trace, validate_args=False)
        trace = trace + rate * (2 * x - 1 - trace)


def _river(storage: Tensor, gain: Tensor, noise: Tensor) -> Any:
    """Rain, and a flow that follows the square of its running average."""
    wet = torch.zeros_like(storage)
    while True:
        means = torch.stack([0 * wet, gain * (wet + 0.5 * wet**2)], 1)
        x = yield d.Independent(normal(means, torch.stack([1 + 0 * noise, noise], 1)), 1)
        wet = storage * wet + (1 - storage**2).sqrt() * x[:, 0]


def _conditioning(rate: Tensor, gain: Tensor) -> Any:
    """A cue, an outcome, and a response that follows how often the two have agreed."""
    trace = torch.zeros_like(rate)
    while True:
        logits = torch.stack([0 * trace, 0 * trace, gain * trace], 1)
        x = yield d.Independent(d.Bernoulli(logits=logits, validate_args=False), 1)
        trace = trace + rate * ((x[:, 0] == x[:, 1]) * 2.0 - 1 - trace)


def _sleep_stages(stay: Tensor, quiet: Tensor, active: Tensor) -> Any:
    """Counts of movements in two hidden states."""
    awake, parts = torch.full_like(stay, 0.5), d.Poisson(torch.stack([quiet, active], 1))
    while True:
        x = yield two_part(awake, parts)
        awake = (awake.logit() + parts.log_prob(x[:, None]).diff()[:, 0]).sigmoid()
        awake = awake * stay + (1 - awake) * (1 - stay)


def _clock_drift(wander: Tensor, jitter: Tensor, pull: Tensor) -> Any:
    mean, variance = torch.zeros_like(pull), torch.ones_like(pull)
    while True:
        total = variance + jitter**2
        x = yield normal(mean, total.sqrt())
        mean = (1 - pull) * (mean + variance / total * (x - mean))
        variance = (1 - pull) ** 2 * variance * jitter**2 / total + wander**2


@dataclass(frozen=True)
class Periodic:
    """A Gaussian field on a torus, from its mean and its power at each wave vector."""

    mean: Tensor | float
    power: Tensor

    def sample(self) -> Tensor:
        white = torch.fft.fft2(torch.randn_like(self.power))
        return self.mean + torch.fft.ifft2(white * self.power.sqrt()).real

    def log_prob(self, x: Tensor) -> Tensor:
        squares = torch.fft.fft2(x - self.mean, norm="ortho").abs().square()
        return -0.5 * (self.power.log() + squares / self.power).sum((1, 2))


def _waves(size: int) -> tuple[Tensor, Tensor]:
    bend = 1 - (TAU * torch.fft.fftfreq(size)).cos()
    return bend[:, None], bend


def _soil(theta: Tensor) -> Periodic:
    (along, across, scale), (rows, columns) = theta.T[..., None, None], _waves(20)
    return Periodic(0.0, scale**2 / (1 + along * rows + across * columns))


def _sea_surface(theta: Tensor) -> Periodic:
    (reach, nugget), (rows, columns) = theta.T[..., None, None], _waves(24)
    return Periodic(0.0, nugget**2 + reach / (1 + reach * (rows + columns)) ** 2 * 4)


def _star(theta: Tensor) -> Any:
    (row, column, width, flux), axis = theta.T[..., None, None], torch.arange(20.0)
    squares = (axis[:, None] - row) ** 2 + (axis - column) ** 2
    return normal(flux * (-0.5 * squares / width**2).exp(), 1.0)


def _evoked_potential(latency: Tensor, amplitude: Tensor, memory: Tensor) -> Any:
    """A bump in correlated noise."""
    noise = torch.zeros(1)
    for step in itertools.count():
        signal = amplitude * (-0.5 * ((step - latency) / 8) ** 2).exp()
        noise = (yield normal(signal + memory * noise, 0.6)) - signal


def _tide_gauge(amplitude: Tensor, period: Tensor, memory: Tensor) -> Any:
    noise = torch.zeros(1)
    for step in itertools.count():
        signal = amplitude * (TAU * step / period).sin()
        noise = (yield normal(signal + memory * noise, 0.5)) - signal


def _thaw(rise: Tensor, day: Tensor, memory: Tensor) -> Any:
    """A lake's temperature steps up when its ice melts, under weather that lasts."""
    noise = torch.zeros(1)
    for step in itertools.count():
        signal = rise * ((step - day) / 6).sigmoid()
        noise = (yield normal(signal + memory * noise, 0.6)) - signal


def _orchard(theta: Tensor) -> Joined:
    """Fruit weights, a series of temperatures, and one count."""
    size, memory, yielded = theta.T

    def weather() -> Any:
        x = torch.zeros(1)
        while True:
            x = yield normal(memory * x, 1.0)

    fruit = d.LogNormal(size[:, None].expand(-1, 80), 0.4)
    count = d.Poisson((yielded + size).exp()[:, None])
    return Joined([(fruit, (80,)), (count, (1,)), (Steps(weather, 120), (120,))])


DEVELOPED = {
    "tide_gauge": Problem(
        box([0.2, 15.0, 0.0], [3.0, 40.0, 0.9]), series(_tide_gauge, 200), (1.2, 25.0, 0.7)
    ),
    "spectral_line": Problem(
        box([0.1, 0.01, 0.5], [0.9, 0.08, 4.0]), _curve(_spectral_line, 300), (0.37, 0.03, 2.0)
    ),
    "ringdown": Problem(
        box([5.0, 0.5, 0.5], [25.0, 6.0, 4.0]), _curve(_ringdown, 500), (14.0, 2.5, 2.0)
    ),
    "photon_burst": Problem(
        box([0.1, 0.03, 2.0], [0.7, 0.3, 20.0]), _curve(_photon_burst, 200), (0.3, 0.1, 9.0)
    ),
    "river": Problem(box([0.3, 0.2, 0.2], [0.97, 2.0, 1.5]), series(_river, 200), (0.85, 1.0, 0.7)),
    "sleep_stages": Problem(
        box([0.6, 0.2, 3.0], [0.99, 2.5, 9.0]), series(_sleep_stages, 250), (0.9, 1.0, 5.0)
    ),
    "conditioning": Problem(box([0.05, 0.0], [0.9, 8.0]), series(_conditioning, 200), (0.3, 4.0)),
    "soil": Problem(box([0.0, 0.0, 0.5], [8.0, 8.0, 3.0]), _soil, (4.0, 1.5, 1.5)),
    "star": Problem(
        box([5.0, 5.0, 1.0, 1.0], [15.0, 15.0, 3.0, 6.0]), _star, (8.3, 11.6, 1.8, 3.5)
    ),
    "evoked_potential": Problem(
        box([30.0, 1.0, 0.0], [170.0, 6.0, 0.9]), series(_evoked_potential, 200), (80.0, 4.0, 0.6)
    ),
}
HELD_BACK = {
    "transit": Problem(
        box([0.2, 0.04, 0.002], [0.8, 0.2, 0.02]), _curve(_transit, 400), (0.55, 0.1, 0.008)
    ),
    "chromatogram": Problem(
        box([0.1, 0.05, 0.2, 0.1], [0.6, 0.3, 1.5, 0.8]),
        _curve(_chromatogram, 250),
        (0.35, 0.12, 0.6, 0.4),
    ),
    "predator_counts": Problem(
        box([0.8, 0.0, 0.0], [2.2, 0.6, 0.6]), series(_predator_counts, 150), (1.6, 0.3, 0.4)
    ),
    "habit": Problem(
        box([0.05, -2.0, -1.0], [0.8, 2.0, 1.0]), series(_habit, 400), (0.3, 1.5, 0.1)
    ),
    "clock_drift": Problem(
        box([0.05, 0.2, 0.01], [1.0, 2.0, 0.4]), series(_clock_drift, 300), (0.4, 0.9, 0.08)
    ),
    "sea_surface": Problem(box([0.5, 0.1], [6.0, 1.0]), _sea_surface, (2.5, 0.4)),
    "thaw": Problem(box([0.5, 40.0, 0.0], [4.0, 160.0, 0.9]), series(_thaw, 200), (2.0, 90.0, 0.6)),
    "orchard": Problem(box([-1.0, -0.8, 1.0], [1.0, 0.9, 4.0]), _orchard, (0.2, 0.5, 3.0)),
}
