"""The likelihood of one observation under an emulator and a stated noise.

    q(x | θ, φ) = ∫ p(x | level, φ) p(level | θ, runs) d level

Laplace's method gives the integral: the prediction moves toward the data as far as its variance
allows, as in a Kalman filter, and the noise's own density is taken there.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from sbi_semple.emulation.emulator import LINKS, MAX_RUNS, Emulator, Link
from sbi_semple.emulation.noise import UNSAVED, Information, Noise
from sbi_semple.emulation.process import Kernel
from sbi_semple.emulation.runs import Ranking, Runs, Scaling
from sbi_semple.kernels import chance
from sbi_semple.likelihood import Validity

# Steps toward the data, of which a normal noise needs one. They stop at a gain of so many nats.
SCORING_STEPS, MIN_GAIN = 6, 0.05
# Steps that tune a kernel: in the first and the last fit, and in those that go on from another.
FIRST_STEPS, LATER_STEPS = 40, 12
# Modes are sought from so many runs. Two are neighbours if the kernel ties them this closely.
NUM_LEADERS, NEAR_CORRELATION = 16, 0.9
# While the best run is more nats than this from the data, the noise is taken to be that much wider.
# Otherwise the least known places would seem the most promising, however remote in the prior.
MAX_GAP = 30.0
# Blocks of this many values stay in the processor's cache.
BLOCK_VALUES = 100_000


def _peaks(kernel: Kernel, z: Tensor, heights: Tensor) -> Tensor:
    """The rows of the best runs that have no better one nearby, the best first."""
    rows = heights.argsort(descending=True, stable=True)[
        : min(MAX_RUNS, int(heights.isfinite().sum()))
    ]
    near = kernel(z[rows], z[rows]) > NEAR_CORRELATION * kernel.variance
    return rows[~near.triu(1).any(0)][:NUM_LEADERS]


def _aim(emulator: Emulator, guide: Noise, phi: Tensor, x: Tensor) -> Tensor:
    """The amounts of the patterns that take the best run nearest to the data, by Fisher scoring."""
    amounts = emulator.shares.new_zeros(1, len(emulator.shares))
    basis, lengths = torch.eye(amounts.shape[1]).to(x) / 2, 2 ** -torch.arange(-2, 10).to(x)

    def height(rows: Tensor) -> Tensor:
        return guide.log_prob(emulator.link.inverse(rows @ emulator.patterns), phi, x)

    for _ in range(SCORING_STEPS * bool(len(basis))):
        up, down = height(torch.cat([amounts + basis, amounts - basis])).chunk(2)
        step = (up - down).nan_to_num(0.0, 0.0, 0.0)
        heights = height(tried := torch.cat([amounts, amounts + lengths[:, None] * step]))
        amounts = tried[heights.argmax(), None]
        if heights.max() - heights[0] < MIN_GAIN:
            break
    return amounts


@dataclass(frozen=True)
class Emulated:
    """An emulator that was fitted for the trials `x`.

    Attributes:
        reference: That of the runs' `Ranking`.
        leaders: The parameters of the runs that are better than their neighbours, the best first.
        aim: The data, as amounts of the emulator's patterns.
        usual: The data that the noise gives most readily at the best run.
        kernels: By link, where the next fit starts.
        log_precision: The mean log of the noise's precision, in whose units those are.
        matched: That of the noise that steers runs.
        power: What that noise's density is raised to.
        noise: It is not saved, and is put back before any use.
    """

    scaling: Scaling
    x: Tensor
    reference: Tensor
    leaders: Tensor
    emulator: Emulator
    validity: Validity
    aim: Tensor
    usual: Tensor
    kernels: dict[str, Kernel]
    log_precision: float
    matched: bool
    power: float
    noise: Any = field(default=None, metadata=UNSAVED)

    @classmethod
    def fit(cls, runs: Runs, x: Tensor, last: "Emulated | None", final: bool) -> "Emulated":
        """Each link is tried, and the one that best predicts the nearest runs is kept."""
        ranking = Ranking.of(runs, x, last.reference if last else None)
        valid, z, guide = runs.valid, runs.scaling(runs.theta), ranking.guide
        levels, best, phi = (
            runs.levels[valid],
            runs.levels[ranking.best],
            runs.phi(ranking.reference),
        )
        information = guide.information(best[None], phi, x)
        precision = -float(information.sd.log().nan_to_num(*[math.nan] * 3).nanmean().nan_to_num())
        fits = {
            name: Emulator.fit(
                Link.of(name, levels, best, information),
                information,
                z[valid],
                levels,
                ranking.nearness(runs.dim)[valid],
                last.kernels[name].moved(precision - last.log_precision) if last else None,
                FIRST_STEPS if final or last is None else LATER_STEPS,
            )
            for name in LINKS
        }
        emulator = min(fits.values(), key=lambda fit: fit.error)
        aim = _aim(emulator, guide, phi, x)
        reachable = guide.log_prob(emulator.link.inverse(aim @ emulator.patterns), phi, x)
        gap = float(reachable - ranking.heights.max()) - aim.shape[1] / 2
        return cls(
            scaling=runs.scaling,
            x=x,
            reference=ranking.reference,
            leaders=runs.theta[_peaks(emulator.process.kernel, z, ranking.heights)],
            emulator=emulator,
            validity=Validity.fit(z, valid),
            aim=aim,
            usual=guide.usual(best[None], phi),
            kernels={name: fit.process.kernel for name, fit in fits.items()},
            log_precision=precision,
            matched=guide.matched,
            power=MAX_GAP / max(MAX_GAP, gap),
            noise=runs.noise,
        )

    @property
    def guide(self) -> Noise:
        return replace(self.noise, matched=self.matched)

    def information(self) -> Information:
        """Fisher's, at the best run."""
        return self.guide.information(
            self.emulator.link.best[None], self.phi(self.reference), self.x
        )

    def phi(self, theta: Tensor) -> Tensor:
        """The noise's parameters."""
        return self.noise.parameters(self.scaling.coordinates.snapped(theta))

    def _precision(self, phi: Tensor) -> Tensor:
        """How many times as precise the noise is as at the reference, by its density's height."""
        levels = self.emulator.link.best.expand(len(phi) + 1, -1)
        heights = self.guide.log_prob(
            levels, torch.cat([self.phi(self.reference), phi]), self.usual
        )
        return (2 * (heights[1:] - heights[0]) / levels.shape[1]).nan_to_num().clamp(-30, 30).exp()

    def _height(self, theta: Tensor, noise: Noise, power: float, precision: Any) -> Tensor:
        """`log ∫ p(x | level, φ)^power p(level | θ)`, if the noise is so many times as precise."""
        emulator, z = self.emulator, self.scaling(theta)
        mean, variances = emulator.predict(z)
        relative = variances * (power * precision)
        step = (self.aim - mean @ emulator.duals.T) * (relative / (1 + relative))
        level = emulator.link.inverse(mean.addmm(step, emulator.patterns))
        cost = (step.square() / variances + relative.log1p()).sum(1) / 2
        height = power * noise.log_prob(level, self.phi(theta), self.x)
        return height - cost + self.validity.log_prob(z)

    def _blocks(self, theta: Tensor) -> tuple[Tensor, ...]:
        return theta.split(max(64, BLOCK_VALUES // max(self.emulator.weights.shape)))

    def log_likelihood(self, theta: Tensor) -> Tensor:
        """At rows of all parameters."""
        parts = []
        for rows in self._blocks(theta):
            phi = self.phi(rows).detach()
            precision = self._precision(phi)[:, None] if phi.shape[1] else 1.0
            parts.append(self._height(rows, self.noise, 1.0, precision))
        return torch.cat(parts)

    def sample(self, theta: Tensor) -> Tensor:
        """Flat data at rows of all parameters, with the emulator's errors and the noise."""
        mean, variances = self.emulator.predict(self.scaling(theta))
        mean = mean.addmm(variances.sqrt() * chance.randn_like(variances), self.emulator.patterns)
        return self.noise.sample(self.emulator.link.inverse(mean), self.phi(theta))

    def taken_as_exact(self, theta: Tensor) -> Tensor:
        """What that would be if the emulator had no uncertainty."""
        return torch.cat([self._height(rows, self.noise, 1.0, 0.0) for rows in self._blocks(theta)])

    def promise(self, theta: Tensor) -> Tensor:
        """The tempered likelihood that steers runs, at rows with the reference's noise."""
        guide, blocks = self.guide, self._blocks(theta)
        return torch.cat([self._height(rows, guide, self.power, 1.0) for rows in blocks])
