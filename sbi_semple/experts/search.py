"""Choosing the representation and the number of experts on held-out simulations."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple._random import seeded
from sbi_semple.experts.model import Columns, Experts, augment
from sbi_semple.experts.reduction import Representation, informative_columns
from sbi_semple.experts.refine import Noise, refine
from sbi_semple.experts.warp import Warp, distinct_columns, lattice_steps, theta_basis
from sbi_semple.gllim.covariances import FAMILIES, Shrunk
from sbi_semple.gllim.em import REGULARIZATION, run_em
from sbi_semple.gllim.features import Features
from sbi_semple.gllim.mixture import Mixture, in_blocks

SIZES = (1, 2, 4, 8, 16, 32, 64)
FIRST_SIZE = 8
MAX_PROBE_SIZE = 16
MAX_HELD_OUT = 3_000
HELD_OUT_SHARE = 0.2
CONTRAST_GROUP = 32
MAX_CONTRAST_ROWS = 1_500
MAX_FULL_DIM = 150
MAX_EM_ROWS = 20_000
MAX_WARP_VALUES = 200_000
MIN_LEVELS = 5
ROWS_PER_DIMENSION = 6


@dataclass(frozen=True)
class Effort:
    """How much work a fit may do. The steps bound EM and L-BFGS alike."""

    search_rows: int
    search_steps: int
    final_steps: int
    members: int


@dataclass(frozen=True)
class Candidate:
    """One fit, with its held-out log density of `x` row by row."""

    representation: Representation
    size: int
    noise: Noise
    joint: Mixture
    experts: Experts
    steps: int
    held_out: Tensor

    @property
    def score(self) -> float:
        return float(self.held_out.mean().nan_to_num(-math.inf))


def _advantage(first: Tensor, second: Tensor) -> float:
    """By how many standard errors the first row-wise scores beat the second."""
    gain = (first - second).nan_to_num(0.0, 50.0, -50.0)
    return float(gain.mean() / (gain.std() / math.sqrt(len(gain)) + 1e-9))


class Search:
    """Fits to standardised `theta` and raw `x`, judged on rows from the latest round.

    Args:
        theta: Shape `(n, L)`.
        x: Shape `(n, d)`.
        latest: A mask of the rows that show where the posterior is.
        covariance: A fixed noise family, or None for the flexible one.
        effort: The work allowed.
        on_fit: Called after each fit.
    """

    def __init__(
        self,
        theta: Tensor,
        x: Tensor,
        latest: Tensor,
        covariance: str | None,
        effort: Effort,
        on_fit: Callable[[], object],
    ) -> None:
        self.theta, self.x, self.effort, self.on_fit = theta, x, effort, on_fit
        self.covariance = covariance
        self.order = torch.randperm(len(x), device=x.device)
        size = min(MAX_HELD_OUT, math.ceil(HELD_OUT_SHARE * len(x)), math.ceil(latest.sum() / 2))
        is_held = latest[self.order] & (latest[self.order].cumsum(0) <= size)
        self.held, self.train = self.order[is_held], self.order[~is_held][: effort.search_rows]
        self.sample = self.order[: max(effort.search_rows, 5 * x.shape[1])]
        self.columns = distinct_columns(x[self.sample])
        self.steps = torch.zeros_like(x[0])
        if not len(self.columns):  # Nothing varies: noise alone is modelled, which gives the prior.
            self.columns, self.steps = self.order.new_zeros(1), self.steps + 1
        else:
            self.steps[self.columns] = lattice_steps(x[self.sample][:, self.columns])

    def _dequantised(self, x: Tensor) -> Tensor:
        """Spread counts over their cells, so that no expert collapses onto one value."""
        on_grid = self.steps > 0
        if on_grid.any():
            x = x.clone()
            x[:, on_grid] += self.steps[on_grid] * (torch.rand_like(x[:, on_grid]) - 0.5)
        return x

    def _encode(self, representation: Representation, rows: Tensor) -> tuple[Columns, Tensor]:
        # Sums over many columns are smooth enough as they are, and noise would cost information.
        projected = representation.mixes_columns

        def encode(block: Tensor) -> Tensor:
            x = self.x[block] if projected else self._dequantised(self.x[block])
            y, offset = representation(x)
            return torch.cat([y, offset[:, None]], 1).float()

        encoded = in_blocks(encode, rows, self.x.shape[1])
        return Columns(augment(self.theta[rows]), encoded[:, :-1].T.contiguous()), encoded[:, -1]

    def _em(self, train: Columns, size: int, max_iter: int) -> Mixture:
        dim = self.theta.shape[1]
        family = Shrunk() if self.covariance is None else FAMILIES[self.covariance]
        # Refinement sees every row, so a start from some of them is enough, unless it is final.
        start = train[: max(MAX_EM_ROWS, 200 * size) if self.covariance is None else None]
        features = Features(torch.cat([start.a[1:], start.y]).T.double(), dim, family.cross_terms)
        return run_em(
            features,
            min(size, len(train)),
            family,
            max_iter=max_iter if size > 1 else 1,
            tol=2e-4,
            regularization=REGULARIZATION + 1e-2 * max(0.0, 1 - len(train) / (5 * features.z.shape[1])),
            min_count=2 * (dim + 2),
        ).mixture

    def _fit(
        self, representation: Representation, size: int, noise: Noise, joint: Mixture | None = None
    ) -> Candidate:
        train, _ = self._encode(representation, self.train)
        with seeded(0):  # Every candidate is judged with the same spread of counts.
            held, offset = self._encode(representation, self.held)
        joint = self._em(train, size, self.effort.search_steps) if joint is None else joint
        experts, steps = refine(joint, train, held, self.effort.search_steps, noise)
        # One freak row in what was discarded must not drown the differences between fits.
        scores = experts.log_prob(held.a, held.y) + offset.clamp_min(offset.median() - 100)
        self.on_fit()
        return Candidate(representation, size, noise, joint, experts, steps, scores)

    def resize(self, model: Candidate, size: int) -> Candidate:
        """Fit the same kind of model with another number of experts."""
        return self._fit(model.representation, size, model.noise)

    def final(self, model: Candidate, size: int, rows: Tensor, steps: int) -> Experts:
        """Fit this kind of model to `rows` from a fresh start, holding nothing out."""
        train, _ = self._encode(model.representation, rows)
        experts, _ = refine(
            self._em(train, size, self.effort.final_steps), train, None, steps, model.noise
        )
        self.on_fit()
        return experts

    def contrast(self, candidate: Candidate) -> Tensor:
        """For held-out rows, the log chance of picking their own `θ` from a group of others.

        Unlike the likelihood, this compares models of different summaries.
        """
        group = min(CONTRAST_GROUP, len(self.held))
        rows = self.held[: min(MAX_CONTRAST_ROWS, len(self.held)) // group * group].view(-1, group)
        y = candidate.representation(self.x[rows.flatten()])[0].float()
        a = augment(self.theta[rows.repeat(1, group).flatten()])
        scores = candidate.experts.log_prob(a, y.T.repeat_interleave(group, 1))
        chances = scores.view(-1, group, group).log_softmax(2).diagonal(dim1=1, dim2=2)
        return chances.flatten().clamp_min(-20)

    def _most_telling(self, fits: list[Candidate]) -> Candidate:
        return max(fits, key=lambda fit: float(self.contrast(fit).nan_to_num(-20).mean()))

    def affordable(self, size: int, dim: int) -> bool:
        """Whether the training rows can carry this many experts for `dim` values."""
        width = dim + self.theta.shape[1]
        return size == 1 or len(self.train) / size > max(30, ROWS_PER_DIMENSION * width)

    def _probe(self, representation: Representation, size: int) -> Candidate:
        dim = representation(self.x[:1])[0].shape[1]
        return self._fit(
            representation,
            max(k for k in SIZES if k <= min(size, MAX_PROBE_SIZE) and self.affordable(k, dim)),
            Noise.VARYING if self.covariance is None else Noise.FIXED,
        )

    def representation(self, size: int, reduce: bool) -> Candidate:
        """Choose the warp by likelihood, then the reduction by contrast, with `size` experts."""
        x, theta = self.x[self.train], self.theta[self.train]
        noisy = self._dequantised(x)[:, self.columns]
        few = max(500, MAX_WARP_VALUES // max(50, len(self.columns)))
        whole = [Representation("columns", self.columns, Warp.plain(noisy))]
        if self.covariance is None:
            # With only a few levels, a warp would fit the noise that spreads them.
            smooth = (noisy.amax(0) - noisy.amin(0)) > MIN_LEVELS * self.steps[self.columns]
            warp = Warp.logarithmic(noisy[:few], theta_basis(theta[:few]), smooth)
            if warp.sign.any():
                whole.append(Representation("log-warped columns", self.columns, warp))
        too_long = reduce and len(self.columns) > min(MAX_FULL_DIM, max(4, len(x) / 5))
        fits = [] if too_long else [self._probe(option, size) for option in whole]
        if len(fits) == 2:
            fits = [fits[_advantage(fits[1].held_out, fits[0].held_out) > 2]]
        base = fits[0].representation if fits else whole[0]
        if not reduce:
            return fits[0]

        basis = theta_basis(theta)
        options = [base.projected(x, basis, radius=True)]
        if len(self.columns) > 2 * theta.shape[1]:
            options.append(base.projected(x, theta_basis(theta, flexible=False), radius=False))
        keep = informative_columns(base(x)[0], basis)
        if 0 < keep.sum() <= min(MAX_FULL_DIM, len(keep) / 2):
            options.append(base.screened(self._dequantised(x), keep))
        fits += [self._probe(option, size) for option in options if option is not None]
        if len(fits) < 2:
            return fits[0] if fits else self._probe(base, 1)
        return self._most_telling(fits)

    def noise(self, varying: Candidate) -> Candidate:
        """Fall back to constant noise if that identifies `θ` better.

        With skewed data, noise that depends on `θ` can raise the likelihood and still shift the
        posterior, so the likelihood cannot be the judge here.
        """
        if not varying.experts.varying_parts:
            return varying
        constant = self._fit(varying.representation, varying.size, Noise.CONSTANT, varying.joint)
        return self._most_telling([varying, constant])

    def sizes(self, first: Candidate) -> dict[int, Candidate]:
        """Walk up and down from the first candidate's size while that pays, and try one expert."""
        dim = first.experts.mean.shape[1]
        tried = {first.size: first}

        def best() -> Candidate:
            return max(tried.values(), key=lambda fit: fit.score)

        for size in SIZES[SIZES.index(first.size) + 1 :]:
            if not self.affordable(size, dim):
                break
            tried[size] = self.resize(first, size)
            if best().size != size:
                break
        if best() is first:
            for size in reversed(SIZES[: SIZES.index(first.size)]):
                tried[size] = self.resize(first, size)
                if best().size != size:
                    break
        if 1 not in tried:
            tried[1] = self.resize(first, 1)
        if best().size == 1 and 4 not in tried and self.affordable(4, dim):
            tried[4] = self.resize(first, 4)  # The score can dip before it rises.
        return dict(sorted(tried.items()))
