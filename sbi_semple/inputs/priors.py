"""One interface over every kind of prior that users bring."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs.arrays import robust_location_scale
from sbi_semple.inputs.coordinates import Coordinates
from sbi_semple.inputs.fixed import Fixed, is_plain_number
from sbi_semple.inputs.limits import check_parameters
from sbi_semple.inputs.marginal import Marginal
from sbi_semple.inputs.normalising import Constant, log_integral
from sbi_semple.inputs.space import FreeSpace
from sbi_semple.kernels import chance, own_settings

# A parameter needs float64 if float32 rounds it by more than this share of its prior's spread,
# which leaves room for a posterior a thousand times narrower.
FLOAT32_RESOLUTION = 2e-5
# The chance that draws from the prior are taken for something else.
MISMATCH_RATE = 1e-4


def _parts(source: Any) -> list[Any]:
    if type(source).__name__ == "MultipleIndependent":
        return list(source.dists)
    items = list(source.values()) if isinstance(source, Mapping) else source
    # A list of nothing but numbers is more likely a pair of bounds than fixed parameters.
    bare = items is source and isinstance(items, list | tuple) and all(map(is_plain_number, items))
    if isinstance(items, list | tuple) and items and not bare:
        return [part for item in items for part in _parts(item)]
    return [Fixed(float(source)) if is_plain_number(source) else source]


def prior_dim(source: Any) -> int:
    """The number of parameters of any accepted prior."""
    with chance.stream(0):
        return sum(Marginal(part).dim for part in _parts(source))


def prior_names(source: Any) -> tuple[str, ...] | None:
    """The names that a dict gives its parameters; those of a vector are numbered."""
    if not isinstance(source, Mapping):
        return None
    names = list[str]()
    for key, part in source.items():
        dim = prior_dim(part)
        names += [str(key)] if dim == 1 else [f"{key}[{index}]" for index in range(dim)]
    check_distinct(names)
    return tuple(names)


def check_distinct(names: list[str]) -> None:
    """Raise if two parameters have one name."""
    for name in (name for name, count in Counter(names).items() if count > 1):
        raise ValueError(f"Two parameters have the name {name!r}. Give each its own.")


class Prior:
    """A prior over flat float64 rows, whose `log_prob` is −inf outside its support.

    Attributes:
        source: What the user passed.
        names: Those of the parameters, if that was a dict.
        whole: A mask of any discrete parameters. Until they are `rounded`, draws spread each of
            their values over a cell of width one.
        probes: A fixed set of draws.
        bounds: A box `(2, L)` around its mass.
        coordinates: The map to the coordinates in which to fit.
        space: The map to the unbounded coordinates in which to sample.
        constant: The log integral of the density as the user stated it, which `log_prob` takes off.
        dtype: That of the draws which users and simulators get.
    """

    @own_settings()
    def __init__(self, source: Any, device: torch.device | str = "cpu") -> None:
        self.source, self.device = source, torch.device(device)
        if isinstance(source, Mapping) and not source:
            raise ValueError("The prior is empty. Give it a parameter; only `compare` needs none.")
        check_parameters(len(parts := _parts(source)))
        with chance.stream(0):
            self._factors = [Marginal(part) for part in parts]
        self.names = prior_names(source)
        self.probes = torch.cat([factor.probes for factor in self._factors], 1).to(device)
        self.bounds = torch.cat([factor.bounds for factor in self._factors], 1).to(device)
        self.dim, simplices = 0, []
        for factor in self._factors:
            simplices += [[self.dim + start, self.dim + stop] for start, stop in factor.simplices]
            self.dim += factor.dim
        check_parameters(self.dim)
        if (self.bounds[0] == self.bounds[1]).all():
            raise ValueError("Every parameter of the prior is fixed. Give at least one a range.")
        self.coordinates = Coordinates.fit(self.probes, self.bounds, simplices)
        whole = torch.cat([factor.whole for factor in self._factors]).to(device)
        self.whole = whole if whole.any() else None
        self.coordinates = replace(self.coordinates, whole=self.whole)
        self.space = FreeSpace(self.coordinates, self.bounds, self.probes)
        self._centre, self._scale = robust_location_scale(self.probes)
        precise = torch.get_default_dtype() == torch.float64 or self._needs_float64()
        self.dtype = torch.float64 if precise else torch.float32
        self.constant = Constant(0.0, 0.0)
        if not all(factor.is_standard for factor in self._factors):
            with chance.stream(0), torch.no_grad():
                self.constant = log_integral(self.stated_log_prob, self.sample, self.space)

    @property
    def discrete(self) -> list[bool]:
        """For each parameter, whether it is."""
        return [False] * self.dim if self.whole is None else self.whole.tolist()

    @property
    def estimates_its_constant(self) -> bool:
        return any(factor.is_restricted for factor in self._factors)

    def _needs_float64(self) -> bool:
        z = self.coordinates(self.probes)
        # Draws that came as float32 lose nothing by it, so the rounding itself is measured.
        error = (self.coordinates(self.probes.float().double()) - z).abs().quantile(0.9, dim=0)
        fixed = self.probes[0, self.bounds[0] == self.bounds[1]]
        # A fixed value has no spread, so its fraction and its leading digits must survive.
        allowed = FLOAT32_RESOLUTION * fixed.abs().clamp(max=1)
        lost = ((fixed.float().double() - fixed).abs() > allowed).any()
        return bool(lost) or not (error <= FLOAT32_RESOLUTION * robust_location_scale(z)[1]).all()

    def rounded(self, draws: Tensor) -> Tensor:
        """Draws in `dtype`. Any that rounding put outside the support is stepped back in."""
        result = self.coordinates.snapped(draws).to(self.dtype)
        outside = ~self.log_prob(result.double()).isfinite()
        if outside.any():
            result[outside] = result[outside].nextafter(self._centre.to(result))
            outside = ~self.log_prob(result.double()).isfinite()
        if outside.any() and not outside.all():
            inside = result[~outside]
            result[outside] = inside[torch.arange(int(outside.sum())) % len(inside)]
        return result

    def check_replaces(self, other: "Prior") -> None:
        """Raise unless a likelihood that was learned under the other prior can serve this one."""
        if self.dim != other.dim:
            raise ValueError(f"Pass a prior over {other.dim} parameters, as in training.")
        if self.discrete != other.discrete:
            raise ValueError("Pass a prior whose discrete parameters are those of the training.")
        if self.names and other.names and self.names != other.names:
            raise ValueError(f"Pass a prior over {list(other.names)}, in that order.")
        fixed = other.bounds[0] == other.bounds[1]
        if not torch.equal(self.bounds[:, fixed].float(), other.bounds[:, fixed].float()):
            raise ValueError("The simulations say nothing about a fixed parameter. Keep it fixed.")

    def log_terms(self, theta: Tensor) -> dict[range, Tensor]:
        """The stated log density of each independent part, by its columns of rows `(n, L)`."""
        terms, start = {}, 0
        for factor in self._factors:
            columns = range(start, start := start + factor.dim)
            terms[columns] = factor.log_prob(theta[:, columns])
        return terms

    def could_have_drawn(self, theta: Tensor) -> bool:
        """Whether rows `(n, L)` pass for draws from this prior, by margins and by density."""
        from scipy.stats import ks_2samp  # It takes a second, which workers are spared.

        ours, theirs = (
            torch.cat(
                [self.coordinates(rows), self.log_prob(rows)[:, None].round(decimals=3)], 1
            ).T.cpu()
            for rows in (self.coordinates.snapped(self.probes), theta)
        )
        chances = [ks_2samp(a, b, method="asymp").pvalue for a, b in zip(ours, theirs, strict=True)]
        return bool(min(chances) > MISMATCH_RATE / len(chances))

    def sample(self, num_samples: int) -> Tensor:
        """Draw `(num_samples, L)` rows."""
        size = max(num_samples, 2)  # SciPy drops the leading axis of a single draw.
        draws = torch.cat([factor.sample(size) for factor in self._factors], 1)
        return draws[:num_samples].to(self.device)

    def wrapped(self, theta: Tensor) -> Tensor:
        """Rows with each angle moved into the period that the prior covers."""
        parts = zip(self._factors, theta.split([f.dim for f in self._factors], 1), strict=True)
        return torch.cat([factor.wrapped(columns) for factor, columns in parts], 1)

    def log_prob(self, z: Tensor) -> Tensor:
        """The log density of rows `(n, L)`, differentiable for every kind of prior."""
        return self.stated_log_prob(z) - self.constant.value

    def stated_log_prob(self, z: Tensor) -> Tensor:
        """That density before it is normalised."""
        columns = z.split([factor.dim for factor in self._factors], 1)
        terms = []
        for factor, theta, scale in zip(
            self._factors, columns, self._scale.split([c.shape[1] for c in columns]), strict=True
        ):
            term = factor.log_prob(theta)
            if theta.requires_grad and torch.is_grad_enabled() and not term.requires_grad:
                term = term + ((theta - theta.detach()) * _slope(factor, theta, scale)).sum(1)
            terms.append(term)
        return terms[0] if len(terms) == 1 else torch.stack(terms).sum(0)


def _slope(factor: Marginal, theta: Tensor, scale: Tensor) -> Tensor:
    """Central differences, for priors that torch cannot differentiate."""
    theta = theta.detach()
    # A parameter that spans decades takes steps in proportion to its distance from its bound.
    steps = 1e-4 * scale.minimum((theta[:, None] - factor.bounds.to(theta)).abs().amin(1))
    rises = [
        factor.log_prob(theta + steps * axis) - factor.log_prob(theta - steps * axis)
        for axis in torch.eye(factor.dim).to(theta)
    ]
    return (torch.stack(rises, 1) / (2 * steps)).nan_to_num(0.0, 0.0, 0.0) * ~factor.whole
