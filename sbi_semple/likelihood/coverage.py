"""Where the simulations are, and what to do about parameters and observations that are not."""

import math
from dataclasses import dataclass, replace

from torch import Tensor

from sbi_semple.gllim import Features, Mixture, run_em
from sbi_semple.kernels import chance

MAX_ROWS = 5_000
# The density is fitted to this many rows, or more where its components need them.
FITTED_ROWS = 2_000
ROWS_PER_PARAMETER = 25
MAX_COMPONENTS = 12
EDGE_QUANTILE = 0.001
# Outside the region, the posterior is damped by this power of the simulations' density.
GUARD_POWER = 2.0
MAX_SHARE_OUTSIDE = 0.3
# Proposals can end where the posterior does not. It is then cut off, and crowds the rim of the
# region, where only this share of the simulations lies.
RIM_QUANTILE = 0.05
MAX_SHARE_ON_RIM = 0.2
# The guard leaves some 2% of such a posterior outside, and the prior's own bound leaves none.
MIN_SHARE_CUT_OFF = 0.003
# A posterior with this share on the rim is held back by the guard, and would creep toward its
# place over many rounds. The region is then taken to be this many times as wide.
HELD_BACK_SHARE = 0.4
WIDENING = 5.0
# How far below the worst simulation, in nats, an observation's log likelihood may fall.
LIKELIHOOD_MARGIN = 6.0
TRIALS_PER_STRAY = 50
# How two concerns are recognised.
CONSTANT, FAR = "are constant in the simulations", "The observation is far from all simulations"


def subsample(rows: Tensor, size: int) -> Tensor:
    """At most `size` of the rows, at random."""
    return rows[chance.randperm(len(rows), device=rows.device)[:size]]


@dataclass(frozen=True)
class Region:
    """A density fitted to parameters, and the level above which nearly all of them lie."""

    density: Mixture
    log_level: float
    rim_depth: float

    @classmethod
    def fit(cls, theta: Tensor) -> "Region":
        theta, dim = subsample(theta, MAX_ROWS), theta.shape[1]
        each = ROWS_PER_PARAMETER * (dim + 1) * (dim + 2) // 2
        size = max(1, min(MAX_COMPONENTS, len(theta) // each))
        density = run_em(
            Features(theta[: max(FITTED_ROWS, each * size)], dim, rough=True),
            size,
            max_iter=20,
            tol=3e-3,
            min_count=dim + 2,
        ).mixture
        return cls.around(density, theta)

    @classmethod
    def around(cls, density: Mixture, theta: Tensor) -> "Region":
        """The levels of `density` that hold nearly all of `theta`."""
        edge, rim = density.log_prob(subsample(theta, MAX_ROWS)).quantile(
            theta.new_tensor([EDGE_QUANTILE, RIM_QUANTILE])
        )
        return cls(density, float(edge), float(rim - edge))

    def depth(self, theta: Tensor) -> Tensor:
        """The log density above the region's edge; negative outside."""
        return self.density.log_prob(theta) - self.log_level

    def guard(self, theta: Tensor) -> Tensor:
        """A log factor: zero inside, and falling outside, where a fit only extrapolates."""
        return GUARD_POWER * self.depth(theta).clamp(max=0)

    def holds_back(self, draws: Tensor) -> bool:
        """Whether guarded posterior `draws` press against the edge."""
        return float((self.depth(draws) < self.rim_depth).double().mean()) > HELD_BACK_SHARE

    def widened(self) -> "Region":
        """This region with every component stretched about its centre."""
        log_level = self.log_level - self.density.means.shape[1] * math.log(WIDENING)
        return replace(self, density=self.density.inflate(WIDENING**2), log_level=log_level)


@dataclass(frozen=True)
class Coverage:
    """The extent of the training data: its parameters, columns and log likelihoods."""

    region: Region
    low: Tensor
    high: Tensor
    min_log_likelihood: float

    @classmethod
    def of(cls, region: Region, x: Tensor, log_likelihoods: Tensor) -> "Coverage":
        return cls(region, x.amin(0), x.amax(0), float(log_likelihoods.min()))

    def concerns(
        self, x: Tensor, draws: Tensor, best_log_likelihoods: Tensor, sequential: bool
    ) -> list[str]:
        """Warnings about trials `x`, given each one's largest log likelihood over `draws`."""
        found = []
        width = self.high - self.low
        slack = width + 1e-6 * self.high.abs()
        # Of many trials with heavy tails, a stray one is expected.
        strays = len(x) // TRIALS_PER_STRAY
        beyond = ((x < self.low - slack) | (x > self.high + slack)).sum(0) > strays * (width > 0)
        if (contradicted := beyond & (width == 0)).any():
            found.append(
                f"Column(s) {contradicted.nonzero().flatten().tolist()} of x {CONSTANT}"
                ", but the observation differs there, so the result cannot be trusted. "
                "Check the observation and the simulator."
            )
        likely = best_log_likelihoods > self.min_log_likelihood - LIKELIHOOD_MARGIN
        unlikely = (~likely).sum() > strays
        if (beyond & (width > 0)).any() or (unlikely and not found):
            found.append(
                f"{FAR} in the fit, so the result cannot be "
                "trusted. Check its units and the simulator, widen the prior, or add a round of "
                "simulations for this observation."
            )
        depth = self.region.depth(draws)
        outside, rim = (float((depth < d).double().mean()) for d in (0, self.region.rim_depth))
        chance = 2 / len(draws)
        cut_off = sequential and rim > MAX_SHARE_ON_RIM + chance and outside > MIN_SHARE_CUT_OFF
        if cut_off or outside > MAX_SHARE_OUTSIDE + chance:
            found.append(
                "The posterior reaches beyond the simulated region, so the result cannot be "
                "trusted. Add a round of simulations drawn from this posterior."
            )
        return found
