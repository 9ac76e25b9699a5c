"""Deterministic solvers, each with a measurement noise that its user can state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as d

from scoreboard.clocks import Clock
from scoreboard.problems.problem import CALLING, Question
from scoreboard.problems.real import real_column
from scoreboard.problems.samplers import by_tempering

Rates = Callable[..., Sequence[Tensor]]


@dataclass(frozen=True)
class Solver(Question):
    """A map from rows of `θ` to the expected data, and the noise around those.

    Attributes:
        prior: One distribution for each parameter, like `noise_prior`.
        truth: All parameters of a simulated observation, or the name of a real one.
    """

    output: Callable[[Tensor], Tensor]
    prior: list[d.Distribution]
    noise: Callable[..., d.Distribution]
    noise_prior: list[d.Distribution]
    truth: tuple[float, ...] | str

    @property
    def margins(self) -> list[d.Distribution]:
        return self.prior + self.noise_prior

    def _law(self, level: Tensor, phi: Tensor) -> d.Distribution:
        return self.noise(level, phi) if self.noise_prior else self.noise(level)

    def _levels(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A mask of the runs that succeed, their outputs, and their noise's parameters."""
        level = self.output(theta[:, : len(self.prior)])
        valid = level.flatten(1).isfinite().all(1)
        return valid, level[valid], theta[valid, len(self.prior) :]

    def simulate(self, theta: Tensor) -> Tensor:
        """The solver with the noise inside it."""
        valid, level, phi = self._levels(theta)
        x = level.new_full((len(theta), *level.shape[1:]), math.nan)
        return x.index_put_((valid,), self._law(level, phi).sample()) if valid.any() else x

    def log_likelihood(self, theta: Tensor, x_o: Tensor) -> Tensor:
        valid, level, phi = self._levels(theta)
        total = torch.full((len(theta),), -math.inf).double()
        if valid.any():
            total[valid] = self._law(level, phi).log_prob(x_o).view(len(level), -1).double().sum(1)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def observe(self) -> tuple[Tensor, None]:
        if isinstance(self.truth, str):
            return real_column(self.truth)[None], None
        return self.simulate(torch.tensor([self.truth])), None

    def exact(self, x_o: Tensor, count: int, conditions: Any = None) -> Tensor:
        return by_tempering(self.margins, lambda theta: self.log_likelihood(theta, x_o), count)

    def solve(self, x_o: Any, conditions: Any, budget: int, clock: Clock, **options: Any) -> Any:
        from sbi_semple import infer

        if options.pop("inside", False):
            return infer(clock.timed(self.simulate), self.margins, x_o, budget, **CALLING | options)
        stated: dict[str, Any] = {"noise": self.noise, "noise_prior": self.noise_prior or None}
        return infer(
            clock.timed(self.output), self.prior, x_o, budget, **CALLING | stated | options
        )


def _ranges(*ends: tuple[float, float]) -> list[d.Distribution]:
    return [d.Uniform(float(low), float(high)) for low, high in ends]


def _around(*medians: float, factor: float = math.e) -> list[d.Distribution]:
    """Log-normal priors, of which one SD is this factor."""
    return [d.LogNormal(math.log(median), math.log(factor)) for median in medians]


def _integrated(rates: Rates, start: Sequence[Tensor], times: Tensor, steps: int) -> Tensor:
    """States `(n, times, ·)` from time 0, by so many Runge-Kutta steps between two times."""

    def slope(state: Tensor) -> Tensor:
        return torch.stack(tuple(rates(*state)))

    state, states = torch.stack(tuple(start)), []
    for h in (times.diff(prepend=times.new_zeros(1)) / steps).tolist():
        for _ in range(steps * (h > 0)):
            a = slope(state)
            b = slope(state + h / 2 * a)
            c = slope(state + h / 2 * b)
            state = state + h / 6 * (a + 2 * (b + c) + slope(state + h * c))
        states.append(state)
    return torch.stack(states).permute(2, 0, 1)


def _positive(level: Tensor) -> Tensor:
    """A run that leaves this range has failed."""
    return level.where((level > 0) & (level < 1e8), math.nan)


def _normal(level: Tensor, phi: Tensor) -> d.Distribution:
    return d.Normal(level, phi.view(-1, *[1] * (level.ndim - 1)))


def _lognormal(level: Tensor, phi: Tensor) -> d.Distribution:
    return d.LogNormal(level.log(), phi.view(len(phi), *[1] * (level.ndim - 2), -1))


def _negative_binomial(level: Tensor, phi: Tensor) -> d.Distribution:
    return d.NegativeBinomial(phi, logits=(level / phi).log())


def _correlated(size: int, sd: float, memory: float) -> Callable[[Tensor], d.Distribution]:
    lags = (torch.arange(size)[:, None] - torch.arange(size)).abs()
    root = torch.linalg.cholesky(sd**2 * memory**lags)
    return lambda level: d.MultivariateNormal(level, scale_tril=root.to(level))


def _neuron(theta: Tensor) -> Tensor:
    """FitzHugh and Nagumo's voltage."""
    (a, b, c), one = theta.T, torch.ones_like(theta[:, 0])

    def rates(v: Tensor, r: Tensor) -> Sequence[Tensor]:
        return c * (v - v**3 / 3 + r), (a - v - b * r) / c

    return _integrated(rates, (-one, one), torch.linspace(0.4, 20, 50), 3)[..., 0]


TRANSIT_ERRORS = 1e-3 * (1.5 + torch.arange(80.0).sin())


def _transit(theta: Tensor) -> Tensor:
    """A planet's dip in a star's light, with straight flanks."""
    (centre, depth, length, flank), t = theta.T[..., None], torch.linspace(-1, 1, 80)
    return 1 - depth * ((length / 2 - (t - centre).abs()) / flank + 0.5).clamp(0, 1)


def _pixels(size: int) -> Sequence[Tensor]:
    return torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")


def _star_image(theta: Tensor) -> Tensor:
    (x, y, width, peak, sky), (rows, columns) = theta.T[..., None, None], _pixels(16)
    return sky + peak * (-((rows - x) ** 2 + (columns - y) ** 2) / (2 * width**2)).exp()


def _oral_dose(theta: Tensor) -> Tensor:
    """Absorption and loss can swap their roles, which gives two modes."""
    (absorption, loss, volume), t = theta.double().T[..., None], torch.logspace(-0.5, 1.2, 12)
    shape = ((-loss * t).exp() - (-absorption * t).exp()) / (absorption - loss)
    return _positive((100 * absorption / volume * shape + 0.01).to(theta))


def _narrow_line(theta: Tensor) -> Tensor:
    (place, width, height, floor), t = theta.T[..., None], torch.linspace(0, 1, 200)
    return floor + height * (-((t - place) ** 2) / (2 * width**2)).exp()


def _oscillation(theta: Tensor) -> Tensor:
    (cycles, phase, size, decay), t = theta.T[..., None], torch.linspace(0, 1, 100)
    return size * (-decay * t).exp() * (2 * math.pi * cycles * t + phase).sin()


def _gene_circuit(theta: Tensor) -> Tensor:
    """A message, its protein, and a product that represses the message."""
    (made, half, translated, formed, *lost, start), zero = theta.T, 0 * theta[:, 0]

    def rates(message: Tensor, protein: Tensor, product: Tensor) -> Sequence[Tensor]:
        return (
            made / (1 + (product / half) ** 4) - lost[0] * message,
            translated * message - lost[1] * protein,
            formed * protein - lost[2] * product,
        )

    return _integrated(rates, (start, zero, zero), torch.linspace(1, 20, 20), 4)


def _pelts(theta: Tensor) -> Tensor:
    """Lotka and Volterra's equations."""
    births, eaten, deaths, fed, *start = theta.T

    def rates(hares: Tensor, lynx: Tensor) -> Sequence[Tensor]:
        return births - eaten * lynx.exp(), fed * hares.exp() - deaths

    logs = _integrated(rates, [each.log() for each in start], torch.arange(21.0), 4)
    return _positive(logs.exp())


def _school(theta: Tensor) -> Tensor:
    contact, recovery, first = theta.T

    def rates(healthy: Tensor, ill: Tensor) -> Sequence[Tensor]:
        return -contact * ill * healthy / 763, (contact * healthy / 763 - recovery) * ill

    return _positive(_integrated(rates, (763 - first, first), torch.arange(1.0, 15), 4)[..., 1])


def _heated_rod(theta: Tensor) -> Tensor:
    """The heat equation with cold ends and a warm spot, at ten places and four times."""
    (diffusion, cooling, place, heat), k = theta.T[..., None, None], math.pi * torch.arange(1, 31)
    t, x = torch.tensor([0.1, 0.3, 0.6, 1.0])[:, None], torch.linspace(0.05, 0.95, 10)
    modes = 2 * heat * (k * place).sin() * (-(diffusion * k**2 + cooling) * t - 1e-3 * k**2).exp()
    return (modes @ (k[:, None] * x).sin().to(theta)).flatten(1)


def _indometacin(theta: Tensor) -> Tensor:
    """Two compartments after an injection."""
    loss, outward, inward, start = theta.T

    def rates(blood: Tensor, tissue: Tensor) -> Sequence[Tensor]:
        flow = outward * blood - inward * tissue
        return -loss * blood - flow, flow

    return _positive(
        _integrated(rates, (start, 0 * start), real_column("Indometh", "at"), 8)[..., 0]
    )


def _chick(theta: Tensor) -> Tensor:
    """Richards's equation of growth."""
    rate, adult, shape, start = theta.T

    def rates(weight: Tensor) -> Sequence[Tensor]:
        return (rate * weight * (1 - (weight / adult) ** shape),)

    return _integrated(rates, (start,), real_column("ChickWeight", "at"), 4)[..., 0]


def _tracer(theta: Tensor) -> Tensor:
    """Advection and dispersion along a river, by differences on 30 cells, seen at two stations."""
    (speed, dispersion, decay, mass), seen = theta.T[..., None], []
    c = mass * (-((torch.arange(30.0) - 3) ** 2) / 4).exp()
    for step in range(1, 121):
        before, after = c.roll(1, 1), c.roll(-1, 1)
        before[:, 0], after[:, -1] = 0, c[:, -1]
        c = c + 0.25 * (speed * (before - c) + dispersion * (before + after - 2 * c) - decay * c)
        seen += [c[:, [12, 22]]] * (step % 6 == 0)
    return torch.stack(seen, 1)


def _buried_mass(theta: Tensor) -> Tensor:
    """A map of gravity above a sphere, on a regional slope."""
    (x, y, depth, mass, slope), (rows, columns) = theta.T[..., None, None], _pixels(12)
    return mass * depth / ((rows - x) ** 2 + (columns - y) ** 2 + depth**2) ** 1.5 + slope * rows


def _weekly_cases(theta: Tensor) -> Tensor:
    """The reported onsets of an SEIR epidemic among 100,000."""
    contact, onset, recovery, reported, first = theta.T

    def rates(healthy: Tensor, exposed: Tensor, ill: Tensor, _: Tensor) -> Sequence[Tensor]:
        new = contact * healthy * ill / 1e5
        return -new, new - onset * exposed, onset * exposed - recovery * ill, onset * exposed

    start = (1e5 - first, first, 0 * first, 0 * first)
    total = _integrated(rates, start, 7 * torch.arange(21.0), 6)[..., 3]
    return _positive(reported[:, None] * total.diff() + 1)


def _hydrophones(theta: Tensor) -> Tensor:
    """Arrival times along a line, which cannot tell its two sides apart."""
    (along, across, start), places = theta.T[..., None], torch.linspace(-2, 2, 15)
    return start + ((places - along) ** 2 + across**2).sqrt() / 1.5


def _two_layers(theta: Tensor) -> Tensor:
    """The warming of the surface above a deep ocean, after a forcing that grows for 70 years."""
    (feedback, exchange, upper, deep, forcing), zero = theta.T, 0 * theta[:, 0]

    def rates(surface: Tensor, ocean: Tensor, year: Tensor) -> Sequence[Tensor]:
        flow = exchange * (surface - ocean)
        heating = forcing * (year / 70).clamp(max=1) - feedback * surface - flow
        return heating / upper, flow / deep, 1 + zero

    return _integrated(rates, (zero, zero, zero), torch.linspace(3, 150, 50), 2)[..., 0]


def _aquifer(theta: Tensor) -> Tensor:
    """Steady heads under even recharge, where the log conductivity has ten Fourier terms."""
    x, k = torch.linspace(0.005, 0.995, 100), torch.arange(10.0)[:, None]
    resistance = (-theta @ ((math.pi * k * x).cos() / (1 + k)).to(theta)).exp()
    divide = (resistance * x).sum(1, keepdim=True) / resistance.sum(1, keepdim=True)
    return (resistance * (divide - x)).cumsum(1)[:, 1::4] / 10


def _pendulum(theta: Tensor) -> Tensor:
    (length, friction), one = theta.T, torch.ones_like(theta[:, 0])

    def rates(angle: Tensor, speed: Tensor) -> Sequence[Tensor]:
        return speed, -9.81 / length * angle.sin() - friction * speed

    return _integrated(rates, (2 * one, 0 * one), torch.linspace(0.2, 8, 40), 3)[..., 0]


def _reactor(theta: Tensor) -> Tensor:
    """A ⇌ B → C and 2B → D in a stirred vessel."""
    (forward, back, onward, pairing, start, feed), zero = theta.T, 0 * theta[:, 0]

    def rates(a: Tensor, b: Tensor, *_: Tensor) -> Sequence[Tensor]:
        flow, pairs = forward * a - back * b, pairing * b**2
        return feed - flow, flow - onward * b - 2 * pairs, onward * b, pairs

    return _integrated(rates, (start, zero, zero, zero), torch.linspace(0.5, 6, 12), 6)


DEVELOPED = {
    "neuron": Solver(
        _neuron, _ranges((0, 1), (0, 1), (1, 5)), _normal, _ranges((0.05, 1)), (0.2, 0.2, 3, 0.25)
    ),
    "planet_dip": Solver(
        _transit,
        _ranges((-0.5, 0.5), (0, 0.03), (0.2, 0.9), (0.02, 0.2)),
        lambda level: d.Normal(level, TRANSIT_ERRORS.to(level)),
        [],
        (0.13, 0.012, 0.5, 0.1),
    ),
    "star_image": Solver(
        _star_image,
        _ranges((-0.6, 0.6), (-0.6, 0.6), (0.1, 0.5), (5, 100), (0.5, 10)),
        d.Poisson,
        [],
        (0.2, -0.3, 0.22, 40, 3),
    ),
    "oral_dose": Solver(
        _oral_dose, _around(0.5, 0.5, 15), _lognormal, [d.HalfNormal(0.3)], (1.1, 0.25, 25, 0.1)
    ),
    "narrow_line": Solver(
        _narrow_line,
        _ranges((0.05, 0.95), (0.004, 0.03), (0, 5), (-1, 1)),
        lambda level: d.Normal(level, 0.3),
        [],
        (0.62, 0.008, 2.5, 0.2),
    ),
    "oscillation": Solver(
        _oscillation,
        _ranges((1, 25), (0, 2 * math.pi), (0.2, 3), (0, 3)),
        _normal,
        _ranges((0.05, 2)),
        (14.3, 2, 1.4, 0.8, 0.4),
    ),
    "gene_circuit": Solver(
        _gene_circuit,
        _around(1, 1, 0.5, 0.5, 0.3, 0.3, 0.3, 1, factor=2),
        lambda level: d.Normal(level, 0.1),
        [],
        (1.8, 1.3, 0.7, 0.35, 0.45, 0.22, 0.4, 0.6),
    ),
    "hare_and_lynx": Solver(
        _pelts,
        _around(0.8, 0.04, 0.8, 0.04, factor=1.7) + _around(10, 10),
        _lognormal,
        _around(0.37, 0.37),
        "pelts",
    ),
    "school_equations": Solver(
        _school,
        _ranges((0.2, 5), (0.1, 2)) + _around(1),
        _negative_binomial,
        _around(10),
        "influenza",
    ),
    "heated_rod": Solver(
        _heated_rod,
        _around(0.05, 0.5) + _ranges((0.1, 0.9), (0.5, 5)),
        _correlated(40, 0.1, 0.7),
        [],
        (0.03, 0.9, 0.35, 2),
    ),
}
HELD_BACK = {
    "indometacin": Solver(
        _indometacin, _around(1, 0.5, 0.5, 2, factor=2), _lognormal, [d.HalfNormal(0.3)], "Indometh"
    ),
    "chick": Solver(
        _chick,
        _ranges((0.05, 0.6), (250, 600), (0.3, 3), (25, 55)),
        lambda level, phi: d.StudentT(4.0, level, phi),
        [d.HalfNormal(10.0)],
        "ChickWeight",
    ),
    "tracer": Solver(
        _tracer,
        _ranges((0.3, 1.5), (0.05, 1), (0, 0.1), (2, 20)),
        _normal,
        [d.HalfNormal(0.3)],
        (0.9, 0.3, 0.02, 9, 0.12),
    ),
    "buried_mass": Solver(
        _buried_mass,
        _ranges((-0.7, 0.7), (-0.7, 0.7), (0.2, 1), (0.1, 2), (-1, 1)),
        lambda level: d.Normal(level, 0.2),
        [],
        (-0.25, 0.4, 0.45, 0.7, 0.3),
    ),
    "weekly_cases": Solver(
        _weekly_cases,
        _around(0.5, 0.3, 0.2, factor=1.4) + _ranges((0.02, 0.5)) + _around(10),
        _negative_binomial,
        _around(20),
        (0.55, 0.25, 0.24, 0.15, 18, 30),
    ),
    "hydrophones": Solver(
        _hydrophones,
        _ranges((-2, 2), (-3, 3), (0, 2)),
        _correlated(15, 0.03, 0.5),
        [],
        (0.6, 1.2, 0.7),
    ),
    "two_layers": Solver(
        _two_layers,
        _ranges((0.5, 2.5), (0.3, 1.5), (5, 15), (50, 200)) + [d.Normal(3.7, 0.5)],
        _correlated(50, 0.08, 0.4),
        [],
        (1.2, 0.7, 8, 100, 3.9),
    ),
    "aquifer": Solver(
        _aquifer,
        [d.Normal(0.0, 1.0)] * 10,
        lambda level: d.Normal(level, 0.03),
        [],
        (0.3, -0.9, 0.7, 1.2, -0.4, 0.1, -1.3, 0.6, 0.9, -0.5),
    ),
    "pendulum": Solver(
        _pendulum,
        _ranges((0.3, 3), (0, 1)),
        lambda level: d.StudentT(3.0, level, 0.1),
        [],
        (0.9, 0.25),
    ),
    "reactor": Solver(
        _reactor,
        _around(1, 0.3, 0.3, 0.3, 2, 0.1, factor=2),
        _normal,
        [d.HalfNormal(0.1)],
        (1.5, 0.5, 0.2, 0.4, 2.6, 0.07, 0.03),
    ),
}
