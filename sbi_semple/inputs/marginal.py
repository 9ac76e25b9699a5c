"""One independent part of a prior, from whichever library it comes."""

import math
from contextlib import nullcontext
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Dirichlet, Distribution, constraints

from sbi_semple.inputs.arrays import as_tensor
from sbi_semple.inputs.coordinates import in_cells
from sbi_semple.inputs.fixed import Fixed
from sbi_semple.inputs.limits import check_parameters
from sbi_semple.inputs.seeds import FromOwnStream, draw_seed, seeded
from sbi_semple.inputs.support import (
    bounds_of,
    declared_support,
    elementwise,
    masked_log_prob,
    unvalidated,
)
from sbi_semple.kernels import chance

NUM_PROBES = 2_048
# An undeclared edge is looked for by moving this many of the outermost draws beyond the last one.
# Past a real tail they keep about one draw's worth of density, and past an edge most of it.
EDGE_ROWS = 40
NUM_EDGE_DRAWS = 100_000
FEW_VALUES = (
    "The prior has a parameter with only a few values, which are not whole numbers. Give a prior "
    "over their index, and look the value up in the simulator. If its range is only too narrow for "
    "float32, build the prior from float64 values."
)
TIED_COUNTS = (
    "The prior's whole parameters have a fixed sum, as one-hot or multinomial draws do. Give a "
    "Categorical over the index, or leave one of them out."
)
# Beyond this, float32 holds few fractions, and whole draws say nothing about a prior.
MAX_GUESSED_WHOLE = 1e5
# A bound this many times the draws' range beyond them stands for none. A map onto the whole
# interval would squeeze all the mass into its last digits.
FAR_RANGES = 1e3


def _period(prior: Any) -> np.ndarray | None:
    """The ends of one turn of SciPy's von Mises law, which repeats along the whole line."""
    if getattr(getattr(prior, "dist", None), "name", "") != "vonmises":
        return None
    given = {"loc": 0, "scale": 1} | dict(zip(("loc", "scale"), prior.args[1:], strict=False))
    _, loc, scale = np.broadcast_arrays(prior.support()[0], *map((given | prior.kwds).get, given))
    # Radians lie around zero, as SciPy draws them. Any other unit has its turn around the mode.
    centre = np.where(scale == 1, 0.0, loc)
    return np.array([centre - math.pi * scale, centre + math.pi * scale])


def _is_standard(prior: Any) -> bool:
    if isinstance(prior, Fixed):
        return True
    library = type(prior).__module__.partition(".")[0]
    if library == "scipy":
        return type(getattr(prior, "dist", prior)).__module__.startswith("scipy.")
    if library not in ("torch", "pyro") and (library, type(prior).__name__) != (
        "sbi",
        "BoxUniform",
    ):
        return False
    return all(
        _is_standard(part) for part in vars(prior).values() if isinstance(part, Distribution)
    )


class Marginal:
    """A torch or SciPy distribution, or an object with `sample` and `log_prob`.

    Attributes:
        is_standard: Whether all its code is a library's, so that it is known to be normalised.
        is_restricted: Whether it is sbi's `RestrictedPrior`.
        whole: A mask of the discrete parameters. Each value of one stands for the cell of width one
            around it, so that draws are continuous and the density is the probability.
        probes: A fixed set of draws, shape `(n, dim)`.
        bounds: A box `(2, dim)` around its mass, with no width where a parameter is fixed.
        simplices: The start and stop of each run of columns that sums to one.
    """

    def __init__(self, prior: Any) -> None:
        if type(prior).__name__ == "dirichlet_frozen":  # Its own logpdf takes columns, not rows.
            prior = Dirichlet(as_tensor(prior.alpha, "alpha"))
        self._prior, self._scipy = prior, hasattr(prior, "logpdf") or hasattr(prior, "rvs")
        self.is_standard, self._period = _is_standard(prior), _period(prior)
        self.is_restricted = hasattr(prior, "prior_acceptance")
        support = declared_support(elementwise(prior))
        declared = getattr(support, "is_discrete", False) is True
        declared |= self._scipy and not hasattr(prior, "logpdf")
        if not self._scipy and not (hasattr(prior, "sample") and hasattr(prior, "log_prob")):
            raise TypeError(
                f"{type(prior).__name__} is not a prior. Pass a torch distribution, a SciPy "
                "distribution, a list or dict of those, or an object with sample and log_prob."
            )
        with chance.stream(0):  # Two draws tell whether many would fit in memory.
            check_parameters(math.prod(np.shape(self._draw(2))[1:]))
        probes = self._draw(NUM_PROBES)
        # log_prob is given what sample returns: the same kind of array, shape and precision.
        self._like = probes[:1] if isinstance(probes, Tensor) else np.asarray(probes)[:1]
        rows = as_tensor(probes, "A draw from the prior")
        if rows.ndim == 0 or len(rows) != NUM_PROBES or not rows.isfinite().all():
            raise ValueError(
                f"prior.sample(({NUM_PROBES},)) gave shape {tuple(rows.shape)} or NaN. "
                f"It must return {NUM_PROBES} finite rows of parameters."
            )
        self.probes = rows.reshape(NUM_PROBES, -1)
        self.dim = self.probes.shape[1]
        self._fixed = (self.probes == self.probes[0]).all(0)
        small = declared | (self.probes.abs() < MAX_GUESSED_WHOLE).all(0)
        self._counts = declared or bool(((self.probes == self.probes.round()) & small).all())
        self.whole = (self.probes == self.probes.round()).all(0) & small & ~self._fixed
        self._any_fixed, self._any_whole = bool(self._fixed.any()), bool(self.whole.any())
        if any(len(own.unique()) < 64 for own in self.probes[:, ~self._fixed & ~self.whole].T):
            raise ValueError(FEW_VALUES)
        if self._any_whole and not self.probes[:, self.whole].sum(1).std():
            raise ValueError(TIED_COUNTS)
        size = rows.shape[-1] if support is constraints.simplex else 0
        self.simplices = (
            [[start, start + size] for start in range(0, self.dim, size)] if size else []
        )
        self.bounds = torch.where(self._fixed, self.probes[0], self._known_bounds(support))
        self.bounds += self.whole * self.bounds.new_tensor([[-0.5], [0.5]])
        with nullcontext() if self.is_standard else seeded(0):  # A first call may draw.
            finite = self.log_prob(self.probes[:8]).isfinite()
        if not finite.any():
            raise ValueError("prior.log_prob is not finite at the prior's own draws. Fix either.")
        self._forget_far_bounds()
        self._find_ends()
        self._find_edges()
        self.probes = self._spread(self.probes)

    def _known_bounds(self, support: Any) -> Tensor:
        if not (self._scipy and callable(support)):
            return bounds_of(self._prior, self.dim)
        ends = np.array(support()) if self._period is None else self._period
        return as_tensor(ends, "support").reshape(2, -1).expand(2, self.dim)

    def _forget_far_bounds(self) -> None:
        ends = torch.stack(tuple(self.probes.aminmax(dim=0)))
        far = (self.bounds - ends).abs() > FAR_RANGES * (ends[1] - ends[0])
        open_ends = self.bounds.new_tensor([[-math.inf], [math.inf]])
        if not self.simplices and self._period is None:
            self.bounds = torch.where(far, open_ends, self.bounds)

    def wrapped(self, theta: Tensor) -> Tensor:
        """Any angles, moved into their period."""
        if self._period is None:
            return theta
        low, high = self.bounds.to(theta)
        return low + (theta - low) % (high - low)

    def _find_ends(self) -> None:
        """Bound a discrete parameter where the next value has no probability."""
        for side, column in (~self.bounds.isfinite() & self.whole).nonzero().tolist():
            end, beyond = self.probes[:, column].aminmax()[side], self.probes[:EDGE_ROWS].clone()
            beyond[:, column] = end + 2 * side - 1
            if not self.log_prob(beyond).isfinite().any():
                self.bounds[side, column] = end + side - 0.5

    def _spread(self, rows: Tensor) -> Tensor:
        return in_cells(rows, self.whole) if self._any_whole else rows

    def _find_edges(self) -> None:
        """Bound the sides on which the draws end although `log_prob` goes on."""
        if type(elementwise(self._prior)).__module__.startswith(("torch.", "scipy.")):
            return
        many = None
        for side, column in (~self.bounds.isfinite() & ~self.whole).nonzero().tolist():
            values, index = self.probes[:, column].topk(EDGE_ROWS, largest=bool(side))
            outer = self.probes[index]
            moved = outer.clone()
            moved[:, column] += values[0] - values[-1]
            kept = (self.log_prob(moved) - self.log_prob(outer)).clamp(max=0).exp().nansum()
            if kept > EDGE_ROWS / 2:
                many = (
                    torch.cat([self.probes, self.sample(NUM_EDGE_DRAWS)]) if many is None else many
                )
                self.bounds[side, column] = many[:, column].aminmax()[side]

    def _draw(self, n: int) -> Any:
        if self._scipy:
            rng = np.random.default_rng(draw_seed())
            if not hasattr(self._prior, "rvs"):
                return self._prior.sample(n, rng=rng)
            shape = np.shape(self._prior.support()[0]) if hasattr(self._prior, "dist") else ()
            if self._period is not None and not np.allclose(np.ptp(self._period, 0), math.tau):
                # SciPy would fold these draws into the range of radians.
                kappa = (self._prior.args or [self._prior.kwds["kappa"]])[0]
                low, high = self._period
                return low + (high - low) * (0.5 + rng.vonmises(0, kappa, (n, *shape)) / math.tau)
            return self._prior.rvs(size=(n, *shape), random_state=rng)
        if self.is_standard:
            with FromOwnStream():
                return self._prior.sample(torch.Size((n,)))
        with seeded(draw_seed()):
            quietly = {"print_rejected_frac": False} if self.is_restricted else {}
            return self._prior.sample(torch.Size((n,)), **quietly)

    def sample(self, n: int) -> Tensor:
        """Draw `(n, dim)` rows."""
        return self._spread(as_tensor(self._draw(n), "A draw from the prior").reshape(n, self.dim))

    @cached_property
    def _unvalidated(self) -> Distribution:
        return unvalidated(elementwise(self._prior))

    def _call(self, theta: Tensor) -> Tensor:
        value = theta.reshape(len(theta), *self._like.shape[1:])
        if isinstance(self._prior, Distribution) and isinstance(self._like, Tensor):
            result = masked_log_prob(self._unvalidated, value.to(self._like))
        elif isinstance(self._like, Tensor):
            result = self._prior.log_prob(value.to(self._like))
        else:
            masses = self._counts and hasattr(self._prior, "logpmf")
            evaluate = getattr(
                self._prior, "logpmf" if masses else "logpdf" if self._scipy else "log_prob"
            )
            with np.errstate(all="ignore"):
                result = evaluate(value.detach().cpu().numpy())
        terms = torch.as_tensor(result).to(theta).reshape(len(theta), -1)
        if terms.shape[1] == self.dim and self._any_fixed:
            terms = terms[:, ~self._fixed]
        return terms[:, 0] if terms.shape[1] == 1 else terms.sum(1)

    def _call_guarded(self, theta: Tensor) -> Tensor:
        """Halve the batch until the rows at which the prior raises are found."""
        try:
            return self._call(theta)
        except Exception:
            if len(theta) == 1:
                return theta.new_full((1,), -math.inf)
            return torch.cat([self._call_guarded(half) for half in theta.chunk(2)])

    def log_prob(self, theta: Tensor) -> Tensor:
        """The log density of the parameters that are not fixed; −inf outside the support."""
        low, high = self.bounds.to(theta)
        if self._any_fixed:  # The fixed value may have been through float32.
            theta = torch.where((low == high) & (theta.float() == low.float()), low, theta)
        if self._any_whole:
            theta = torch.where(self.whole.to(theta.device), theta.round(), theta)
        within = (theta >= low) & (theta <= high)
        for start, stop in self.simplices:
            parts = theta[:, start:stop]
            within[:, start:stop] &= (parts > 0) & ((parts.sum(1, keepdim=True) - 1).abs() < 1e-6)
        if within.all():
            result = self._call_guarded(theta)
        else:
            result, inside = theta.new_full((len(theta),), -math.inf), within.all(1)
            if inside.any():
                result[inside] = self._call_guarded(theta[inside])
        return result.nan_to_num(-math.inf, -math.inf, -math.inf)
