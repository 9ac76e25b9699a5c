"""A stated noise: the user's distribution of the data, given a simulator's output."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cloudpickle
import torch
from torch import Tensor
from torch import distributions as d

from sbi_semple.emulation.families import NamedNoise
from sbi_semple.inputs import FromOwnStream

# Marks a field that no file holds.
UNSAVED = {"saved": False}
# Draws that estimate the Fisher information: of independent values, and for each dependent one.
NUM_SCORES, SCORES_PER_VALUE, MAX_SCORES = 64, 6, 1_000
# A batch that the noise refuses is halved so many times, to find the rows at fault.
MAX_HALVINGS = 10


class GapsError(ValueError):
    """A noise has no marginal for the values that are there."""


def _unwrapped(law: d.Distribution) -> d.Distribution:
    """The law with one term for each independent value, and `-inf` in place of any refusal."""
    while isinstance(law, d.Independent):
        law = law.base_dist
    _trust(law)
    return law


def _trust(law: d.Distribution) -> None:
    vars(law)["_validate_args"] = False
    for part in vars(law).values():
        if isinstance(part, d.Distribution):
            _trust(part)


def inside(law: d.Distribution, x: Tensor) -> Tensor | bool:
    """Which terms have their values in the support. torch's own is too wide after a shift."""
    try:
        support = law.support
    except NotImplementedError:
        return True
    found = True if support in (None, d.constraints.real) else support.check(x)  # type: ignore[union-attr]
    if isinstance(law, d.TransformedDistribution) and not law.event_shape:
        return found & inside(law.base_dist, d.ComposeTransform(law.transforms).inv(x))
    return found


def _allowed(law: d.Distribution) -> Tensor | bool:
    """Which terms have parameters in their ranges.

    Unvalidated, a law may give a density without that, as Poisson's does at a negative rate.
    """
    found: Tensor | bool = True
    with suppress(NotImplementedError):
        for name, rule in law.arg_constraints.items():
            own = (
                isinstance(value := vars(law).get(name), Tensor) and value.shape == law.batch_shape
            )
            if own and rule is not d.constraints.real and not d.constraints.is_dependent(rule):
                found = found & rule.check(value)
    return found


def _marginal_terms(law: d.Distribution, x: Tensor, missing: Tensor) -> Tensor:
    """Those of dependent values, of which some are missing. The last axis holds one term's."""
    if not hasattr(law, "covariance_matrix"):
        raise GapsError(
            f"Some values are missing or left out, and they cannot be integrated out of a "
            f"{type(law).__name__}. State independent values or a MultivariateNormal."
        )
    covariance: Any = law.covariance_matrix
    if not any(covariance.stride()[:-2]):  # All rows share it, so it is factorised once.
        covariance = covariance[(0,) * (covariance.ndim - 2)]
    gone = missing[..., None] | missing[..., None, :]
    covariance = covariance.masked_fill(gone, 0.0) + missing.to(x).diag_embed() / (2 * math.pi)
    marginal = d.MultivariateNormal(
        law.mean.masked_fill(missing, 0.0), covariance, None, None, False
    )
    return marginal.log_prob(x.masked_fill(missing, 0.0))


@dataclass(frozen=True)
class Noise:
    """`p(x | level, φ)`, for flat levels `(n, D)` and parameters `(n, P)`.

    Attributes:
        shape: That of one level, as the function takes it.
        columns: Where the values of a level are in a simulation's flat row.
        num_parameters: How many of the prior's last parameters are the noise's.
        precise: Whether the function takes float64.
        example: A level, and parameters, data and their log density, by which to recognise it.
        named: The function again, if it is from a study's file and so can be saved.
        function: The user's, which no file holds.
        matched: Whether a normal of the same mean and SD stands in for it.
    """

    shape: tuple[int, ...]
    columns: Tensor
    num_parameters: int
    precise: bool = True
    example: tuple[Tensor, ...] = ()
    named: NamedNoise | None = None
    function: Any = field(default=None, metadata=UNSAVED)
    matched: bool = field(default=False, metadata=UNSAVED)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"function": cloudpickle.dumps(self.function)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, function=cloudpickle.loads(state["function"]))

    @property
    def dtype(self) -> torch.dtype:
        return torch.float64 if self.precise else torch.float32

    def parameters(self, theta: Tensor) -> Tensor:
        """The noise's own, of rows that hold all."""
        return theta[:, theta.shape[1] - self.num_parameters :]

    def given(self, level: Tensor, phi: Tensor) -> Any:
        """What the function returns."""
        level = level.to(self.dtype, copy=True).view(len(level), *self.shape)
        arguments = [phi.to(self.dtype).expand(len(level), -1).clone()] if phi.shape[1] else []
        return self.function(level, *arguments)

    def law(self, level: Tensor, phi: Tensor) -> d.Distribution:
        law = _unwrapped(self.given(level, phi))
        return d.Normal(law.mean, law.stddev, validate_args=False) if self.matched else law

    def terms(self, level: Tensor, phi: Tensor, x: Tensor, missing: Tensor) -> Tensor:
        """Log densities `(n, terms)` of one `x` or of one a level, less what is missing."""
        law, missing = self.law(level, phi), missing.view(1, *self.shape)
        x = x.to(self.dtype).view(-1, *self.shape).masked_fill(missing, 1.0)
        each = missing.flatten(len(law.batch_shape)) if law.event_shape else missing[..., None]
        if (each.any(-1) != each.all(-1)).any():
            return _marginal_terms(law, x, missing).reshape(len(level), -1).double()
        terms = law.log_prob(x)
        if (within := inside(law, x) & _allowed(law)) is not True:
            terms = terms.masked_fill(~torch.as_tensor(within), -math.inf)
        terms = terms.masked_fill(each.all(-1), 0.0) if missing.any() else terms
        return terms.reshape(len(level), -1).double()

    def log_prob(self, level: Tensor, phi: Tensor, x: Tensor, depth: int = 0) -> Tensor:
        """`log p(x | level, φ)` of trials `(T, D)`, in which NaN is missing.

        A row that the function refuses, such as a negative rate, has probability zero.
        """
        try:
            total = sum(self.terms(level, phi, row, row.isnan()).sum(1) for row in x)
        except GapsError:
            raise
        except (ValueError, torch.linalg.LinAlgError):
            if len(level) == 1 or depth == MAX_HALVINGS:
                return torch.full_like(level[:, 0], -math.inf)
            halves = zip(level.chunk(2), phi.expand(len(level), -1).chunk(2), strict=True)
            return torch.cat([self.log_prob(*half, x, depth + 1) for half in halves])
        return torch.as_tensor(total).nan_to_num(-math.inf, -math.inf, -math.inf)

    def sample(self, level: Tensor, phi: Tensor) -> Tensor:
        """Flat data for each level, or NaN where its run has failed or the function refuses it."""
        x, valid = torch.full_like(level, math.nan), level.isfinite().all(1)
        phi = phi.expand(len(level), -1)
        try:
            if valid.any():
                law = self.law(level[valid], phi[valid])
                with FromOwnStream():
                    x[valid] = law.sample().reshape(-1, level.shape[1]).to(x)
        except (ValueError, RuntimeError):
            if len(level) > 1:
                return torch.cat(list(map(self.sample, level.chunk(2), phi.chunk(2))))
        return x

    def added(self, level: Tensor, phi: Tensor) -> Tensor:
        """As `sample`, but a value that a run leaves out takes no other with it."""
        gaps = level.isnan()
        return self.sample(level.masked_fill(gaps, 1.0), phi.double()).masked_fill(gaps, math.nan)

    def usual(self, level: Tensor, phi: Tensor) -> Tensor:
        """The mode of the data at one level or, if the law states none, their median."""
        with suppress(NotImplementedError):
            if (mode := self.law(level, phi).mode).isfinite().all():
                return mode.reshape(1, -1).to(level)
        return self.sample(level.expand(MAX_SCORES, -1), phi).median(0, True).values

    def guide(self, levels: Tensor, phi: Tensor) -> "Noise":
        """This noise or, if its support moves with the level, one that tells near from far."""
        x = self.sample(levels, phi)
        if not (made := x.isfinite().all(1)).any():
            return self
        law, x = self.law(levels[made], phi), x[made].to(self.dtype).view(-1, *self.shape)
        # A draw can underflow onto the edge of any support, so it must lie within its own.
        own, other = (torch.as_tensor(inside(law, each)) for each in (x, x.roll(1, 0)))
        return replace(self, matched=bool(own.ndim and (own.roll(1, 0) & ~other).any()))

    def information(self, level: Tensor, phi: Tensor, x: Tensor) -> "Information":
        """Fisher's, of trials that lack what `x` lacks, about one level `(1, D)`."""
        if not self.law(level, phi).event_shape:
            data = self.sample(level.expand(NUM_SCORES, -1), phi)
            scores = self.scores(level, phi, data, torch.zeros_like(x[0]).bool())
            return Information((scores.square().mean(0) * x.isfinite().sum(0)).sqrt())
        count = min(MAX_SCORES, SCORES_PER_VALUE * level.shape[1])
        levels = level.expand(count, -1)
        each = [self.scores(level, phi, self.sample(levels, phi), row.isnan()) for row in x]
        scores = torch.cat(each)
        return Information(torch.linalg.qr(scores / math.sqrt(count), mode="r").R)

    def scores(self, level: Tensor, phi: Tensor, x: Tensor, missing: Tensor) -> Tensor:
        """The gradients of the log densities of many data `(n, D)`, at one level."""
        levels = level.repeat(len(x), 1)
        try:
            with torch.enable_grad():
                total = self.terms(levels.requires_grad_(), phi, x, missing).sum()
                scores = torch.autograd.grad(total, levels)[0]
        except RuntimeError:  # It has no gradient, and is taken to be centred on the level.
            scores = (x - x.nanmedian(0).values) / x.nan_to_num().var(0) * ~missing
        return scores.nan_to_num(0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Information:
    """A root of Fisher's information: a vector `(D,)` if that is diagonal, or else a matrix."""

    root: Tensor

    def __call__(self, changes: Tensor) -> Tensor:
        """Changes of the level `(n, D)`, in units of the noise."""
        return changes * self.root if self.root.ndim == 1 else changes @ self.root.T

    def transposed(self, units: Tensor) -> Tensor:
        return units * self.root if self.root.ndim == 1 else units @ self.root

    def scaled(self, slopes: Tensor) -> "Information":
        """That about another scale, along which the level has these slopes."""
        return Information(self.root * slopes)

    @cached_property
    def sd(self) -> Tensor:
        """The change of each value that the noise just hides; infinite if it is never seen."""
        return 1 / (self.root if self.root.ndim == 1 else self.root.norm(dim=0))
