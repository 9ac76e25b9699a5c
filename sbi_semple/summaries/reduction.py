"""Representations of `x`: the warped columns, or fewer values that keep what they say about `θ`."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.special import chdtri
from torch import Tensor

from sbi_semple.gllim import LOG_2PI
from sbi_semple.inputs import doubled_midranks
from sbi_semple.summaries.warp import Warp

FALSE_ALARM_RATE = 1e-3
# How much of the squared correlation expected by chance is taken off each principal component.
CHANCE_FACTOR = 1.0
RIDGE = 1e-6


def informative_columns(y: Tensor, basis: Tensor) -> Tensor:
    """A mask of the columns whose level or spread depends on `θ`, or on a column that does."""
    count, dim = y.shape
    level = doubled_midranks(y).to(y) / count - 1
    scores = torch.cat([level, level.square()], 1)
    scores = scores - scores.mean(0)
    scores = scores / scores.norm(dim=0).clamp_min(1e-9)
    explained = count * (basis.T @ scores).square().sum(0).view(2, dim).amax(0)
    keep = explained > float(chdtri(basis.shape[1], FALSE_ALARM_RATE / (2 * dim)))
    # A column unrelated to θ still helps if it reveals the noise in another one.
    links = (scores[:, keep.repeat(2)].T @ scores).square() * count
    return keep | (links > float(chdtri(1, FALSE_ALARM_RATE / dim**2))).any(0).view(2, dim).any(0)


@dataclass(frozen=True)
class Representation:
    """The map from rows of `x` to the values `y` that the experts model.

    The warped columns `w` are rotated to `(w − mean) @ rotation`, of which the first `num_kept`
    are modelled. With `radius`, so is the standardised log length of the rest, which tells the
    noise level. What is left is taken as independent of `θ`.
    """

    description: str
    columns: Tensor
    warp: Warp
    mean: Tensor | None = None
    rotation: Tensor | None = None
    num_kept: int = 0
    radius: Tensor | None = None

    @cached_property
    def _log_det(self) -> Tensor:
        return torch.linalg.slogdet(self.rotation).logabsdet

    @property
    def kind(self) -> tuple[bool, bool, bool]:
        """Whether it reduces the columns, mixes them, and keeps the size of the rest."""
        return self.rotation is not None, self.mixes_columns, self.radius is not None

    @cached_property
    def mixes_columns(self) -> bool:
        """Whether `y` holds combinations of columns, and not a choice of them."""
        return self.rotation is not None and int(self.rotation.count_nonzero()) > len(self.rotation)

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`y`, and what must be added to `log q(y | θ)` to give a density of `x`."""
        y, log_derivative = self.warp(x[:, self.columns])
        offset = log_derivative.sum(1)
        if self.mean is None or self.rotation is None:
            return y, offset
        y, rest = ((y - self.mean) @ self.rotation).tensor_split([self.num_kept], 1)
        offset = offset + self._log_det
        dim = rest.shape[1]
        if self.radius is None:
            return y, offset - 0.5 * (rest.square().sum(1) + dim * LOG_2PI)
        log_length = rest.norm(dim=1).clamp_min(1e-6).log()
        log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
        y = torch.cat([y, ((log_length - self.radius[0]) / self.radius[1])[:, None]], 1)
        return y, offset - self.radius[1].log() - log_sphere - dim * log_length

    def screened(self, x: Tensor, keep: Tensor) -> "Representation":
        """Keep the warped columns in the mask `keep`."""
        y, kept = self(x)[0], int(keep.sum())
        order = (~keep).long().argsort(stable=True)
        rotation = torch.where(keep, 1.0, 1 / y.std(0).clamp_min(1e-6)).diag()[:, order]
        text = f"{kept} of {len(keep)} {self.description}"
        return Representation(text, self.columns, self.warp, y.mean(0) * ~keep, rotation, kept)

    def projected(self, x: Tensor, basis: Tensor, radius: bool) -> "Representation | None":
        """Keep the directions canonically correlated with `basis`; None if that saves little."""
        y = self(x)[0]
        (count, dim), mean = y.shape, y.mean(0)
        covariance = (y - mean).T @ (y - mean) / count
        ridge = RIDGE + (dim / count) ** 2
        variances, axes = torch.linalg.eigh(
            covariance + ridge * covariance.diag().clamp_min(1e-2).diag()
        )
        whiten = axes * variances.rsqrt()
        cross = ((y - mean) @ whiten).T @ basis / math.sqrt(count)
        # Each principal component counts as far as its correlation exceeds chance. Otherwise the
        # many that carry only noise would each leak a little of it into the directions.
        chance = CHANCE_FACTOR * basis.shape[1] / count
        cross *= (1 - chance / cross.square().sum(1, keepdim=True).clamp_min(1e-30)).clamp_min(0)
        directions, correlations, _ = torch.linalg.svd(cross)
        # The largest canonical correlation that noise alone would give.
        edge = math.sqrt(dim / count) + math.sqrt(basis.shape[1] / count)
        kept = int((correlations > min(0.9, edge)).sum().clamp(min=1))
        if kept + 3 > dim:
            return None
        # Signs are arbitrary; fixing them keeps a run the same under a change of units.
        rotation, moments = whiten @ directions, None
        rotation = rotation * rotation.gather(0, rotation.abs().argmax(0, keepdim=True)).sign()
        text = f"{kept} direction{'s' * (kept > 1)}{' and the residual size' * radius}"
        if radius:
            log_length = ((y - mean) @ rotation[:, kept:]).norm(dim=1).clamp_min(1e-6).log()
            moments = torch.stack([log_length.mean(), log_length.std().clamp_min(1e-6)])
        text = f"{text} of the {self.description}"
        return Representation(text, self.columns, self.warp, mean, rotation, kept, moments)
