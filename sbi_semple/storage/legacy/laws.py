"""Records that only files before version 4 hold, read as today's laws."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sbi_semple.likelihood import (
    Categorical,
    Covariates,
    Gamlss,
    Levels,
    Polynomials,
    Transformed,
    contrasts_of,
)


def _mass_function(
    levels: tuple[Levels, ...], weights: Tensor, mixed: bool, **bases: Any
) -> Gamlss:
    family = Categorical(levels[-1:], contrasts_of(levels[-1], len(levels[-1]))[None], mixed)
    return Gamlss(family, levels, weights=weights[:, None], **bases)


def _density(
    levels: tuple[Levels, ...],
    polynomials: Polynomials,
    covariates: Covariates,
    weights: Tensor,
    **own: Any,
) -> Gamlss:
    atoms = next((each for each in levels if each.column == own["column"]), None)
    return Gamlss(
        Transformed(levels=atoms, **own), levels, polynomials, covariates, weights[:, None]
    )


def _separate(
    columns: Tensor,
    atoms: Tensor,
    log_base: Tensor,
    values: Tensor,
    polynomials: Polynomials,
    weights: Tensor,
) -> Gamlss:
    """Its logits were `log_base + values · w·f(θ)`: two outputs, of which the second is one."""
    sizes, shares = atoms.isfinite().sum(1).tolist(), log_base.softmax(1)
    rows = zip(columns.tolist(), atoms, shares, sizes, strict=True)
    levels = tuple(
        Levels(column, own[:k], share[:k], None, False) for column, own, share, k in rows
    )
    family = Categorical(levels, torch.stack([values, log_base], 2), False)
    both = weights.new_zeros(*weights.shape[:2], 2, 1 + weights.shape[2], 1)
    both[:, :, 0, 1:, 0], both[:, :, 1, 0, 0] = weights, 1.0
    used = torch.arange(both.shape[3], device=both.device)
    return Gamlss(family, (), polynomials.restricted(used), Covariates.fit(atoms, [])[0], both)


# Each record's fields, and what builds today's object from them.
RETIRED: dict[str, tuple[list[str], Callable[..., Any]]] = {
    "MassFunction": (["levels", "polynomials", "covariates", "weights", "mixed"], _mass_function),
    "Density": (
        ["levels", "polynomials", "covariates", "weights", "column", "ranks", "scaling", "step"],
        _density,
    ),
    "Separate": (["columns", "atoms", "log_base", "values", "polynomials", "weights"], _separate),
}
