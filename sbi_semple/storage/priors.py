"""Standard priors as plain data, and a fingerprint that recognises any prior."""

from collections.abc import Mapping
from typing import Any

import scipy.stats
import torch
from torch import Tensor, distributions

from sbi_semple.inputs import Prior, as_tensor, is_plain_number

FINGERPRINT_ROWS = 64
# sbi's restricted priors estimate their constant from 10,000 draws, anew in each process.
MAX_CONSTANT_ERROR = 0.06
_ARGUMENTS = {
    "Bernoulli": ("probs",),
    "Binomial": ("total_count", "probs"),
    "Categorical": ("probs",),
    "Geometric": ("probs",),
    "NegativeBinomial": ("total_count", "probs"),
    "Poisson": ("rate",),
    "Beta": ("concentration1", "concentration0"),
    "Cauchy": ("loc", "scale"),
    "Chi2": ("df",),
    "Dirichlet": ("concentration",),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "Gumbel": ("loc", "scale"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "Laplace": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "MultivariateNormal": ("loc", "scale_tril"),
    "Normal": ("loc", "scale"),
    "Pareto": ("scale", "alpha"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
    "VonMises": ("loc", "concentration"),
    "Weibull": ("scale", "concentration"),
}
_SCIPY_ARGUMENTS = {"Normal": ("mu", "sigma"), "Uniform": ("a", "b"), "Binomial": ("n", "p")}


def describe_prior(prior: Any) -> dict[str, Any] | None:
    """A standard prior as names and tensors, or None for any other."""
    kind = type(prior).__name__
    library = type(prior).__module__.partition(".")[0]
    if is_plain_number(prior):
        return {"kind": "fixed", "value": float(prior)}
    if isinstance(prior, Mapping):
        values = describe_prior(list(prior.values()))
        return values and values | {"kind": "dict", "names": list(map(str, prior))}
    if isinstance(prior, list | tuple) or (library, kind) == ("sbi", "MultipleIndependent"):
        parts = [describe_prior(part) for part in getattr(prior, "dists", prior)]
        return None if None in parts else {"kind": "list", "parts": parts}
    if (library, kind) == ("sbi", "BoxUniform"):
        return {"kind": kind, "low": prior.base_dist.low, "high": prior.base_dist.high}
    if library in ("torch", "pyro") and kind == "Independent":
        base = describe_prior(prior.base_dist)
        return base and {"kind": kind, "base": base, "dims": prior.reinterpreted_batch_ndims}
    if library in ("torch", "pyro") and kind in _ARGUMENTS:
        return {"kind": kind} | {name: getattr(prior, name) for name in _ARGUMENTS[kind]}
    if kind == "multivariate_normal_frozen" and library == "scipy":
        return {
            "kind": kind,
            "mean": as_tensor(prior.mean, "mean"),
            "cov": as_tensor(prior.cov, "cov"),
        }
    if kind == "dirichlet_frozen" and library == "scipy":
        return {"kind": "Dirichlet", "concentration": as_tensor(prior.alpha, "alpha")}
    if library == "scipy" and kind in _SCIPY_ARGUMENTS:
        options = {name: as_tensor(getattr(prior, name), name) for name in _SCIPY_ARGUMENTS[kind]}
        return {"kind": "scipy", "name": kind, "args": [], "options": options}
    family = getattr(prior, "dist", None)
    if library == "scipy" and type(family) is type(
        getattr(scipy.stats, getattr(family, "name", ""), 0)
    ):
        arguments = [as_tensor(value, "An argument") for value in prior.args]
        options = {name: as_tensor(value, name) for name, value in prior.kwds.items()}
        return {"kind": "scipy", "name": prior.dist.name, "args": arguments, "options": options}
    return None


def _argument(value: Tensor, counts: bool) -> Any:
    """An argument for SciPy, whose discrete laws draw only if their counts are integers."""
    whole = counts and torch.equal(value, value.round()) and bool((value.abs() < 2**53).all())
    return (value.long() if whole else value).cpu().numpy()


def rebuild_prior(description: dict[str, Any]) -> Any:
    """The prior that `describe_prior` described. Only distributions are ever constructed."""
    kind = description["kind"]
    if kind == "fixed":
        return float(description["value"])
    if kind == "list":
        return [rebuild_prior(part) for part in description["parts"]]
    if kind == "dict":
        return dict(
            zip(description["names"], map(rebuild_prior, description["parts"]), strict=True)
        )
    if kind == "BoxUniform":
        return distributions.Independent(
            distributions.Uniform(description["low"], description["high"], validate_args=False), 1
        )
    if kind == "Independent":
        return distributions.Independent(rebuild_prior(description["base"]), description["dims"])
    if kind == "multivariate_normal_frozen":
        return scipy.stats.multivariate_normal(description["mean"].cpu(), description["cov"].cpu())
    if kind == "scipy":
        family = getattr(scipy.stats, description["name"])
        if (
            not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete)
            and description["name"] not in _SCIPY_ARGUMENTS
        ):
            raise KeyError(description["name"])
        counts = isinstance(family, scipy.stats.rv_discrete) or description["name"] == "Binomial"
        options = {name: _argument(value, counts) for name, value in description["options"].items()}
        return family(*(_argument(value, counts) for value in description["args"]), **options)
    arguments = {name: description[name] for name in _ARGUMENTS[kind]}
    return getattr(distributions, kind)(**arguments, validate_args=False)


def fingerprint(prior: Prior) -> Tensor:
    """Some draws, each followed by its log density."""
    theta = prior.probes[:FINGERPRINT_ROWS]
    return torch.cat([theta, prior.stated_log_prob(theta)[:, None]], 1)


def matches_fingerprint(prior: Prior, saved: Tensor) -> bool:
    """Whether `prior` gives the saved draws their saved densities."""
    if saved.shape[1] != prior.dim + 1:
        return False
    densities = prior.stated_log_prob(prior.wrapped(saved[:, :-1]))
    # A draw that underflowed onto a bound has no density, then or now.
    changes = torch.where(densities == saved[:, -1], 0.0, densities - saved[:, -1])
    if prior.estimates_its_constant and changes.abs().max() < MAX_CONSTANT_ERROR:
        changes = changes - changes.median()
    return bool((changes.abs() <= 1e-4 * (1 + saved[:, -1].nan_to_num(0, 0, 0).abs())).all())
