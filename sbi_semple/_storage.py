"""Saving trainers and posteriors, with what is needed to recognise their prior and summaries."""

from os import PathLike
from typing import Any

import torch
from torch import Tensor

from sbi_semple import _archive, _prior_io
from sbi_semple._automatic import Automatic, AutomaticSurrogate
from sbi_semple._data import Batch, Layout, SummaryFn, summarise
from sbi_semple._history import Round
from sbi_semple._priors import Prior
from sbi_semple._published import Published, PublishedSurrogate
from sbi_semple._state import PosteriorState, TrainerState
from sbi_semple._surrogate import Selection
from sbi_semple.experts.coverage import Coverage, Region
from sbi_semple.experts.model import Experts, Gates
from sbi_semple.experts.reduction import Representation
from sbi_semple.experts.validity import Validity
from sbi_semple.experts.warp import Warp
from sbi_semple.gllim.mixture import Mixture
from sbi_semple.sampling.diagnostics import Diagnostics

# These names, and the classes' field names, are the file format. Changing one takes a new format
# version and a migration.
TYPES = {
    "Automatic": Automatic,
    "AutomaticSurrogate": AutomaticSurrogate,
    "Batch": Batch,
    "Coverage": Coverage,
    "Diagnostics": Diagnostics,
    "Experts": Experts,
    "Gates": Gates,
    "Layout": Layout,
    "Mixture": Mixture,
    "PosteriorState": PosteriorState,
    "Published": Published,
    "PublishedSurrogate": PublishedSurrogate,
    "Region": Region,
    "Representation": Representation,
    "Round": Round,
    "Selection": Selection,
    "TrainerState": TrainerState,
    "Validity": Validity,
    "Warp": Warp,
}


def _example_summary(layout: Layout | None, summary_fn: SummaryFn | None) -> Tensor | None:
    if layout is None or layout.example is None or summary_fn is None:
        return None
    return summarise(layout.example, summary_fn)


def save(
    path: str | PathLike[str],
    kind: str,
    state: TrainerState | PosteriorState,
    prior: Prior,
    summary_fn: SummaryFn | None,
) -> None:
    """Write a trainer's or a posterior's state."""
    content = {
        "state": state,
        "prior": _prior_io.describe(prior.source),
        "prior_fingerprint": _prior_io.fingerprint(prior),
        "has_summary_fn": summary_fn is not None,
        "example_summary": _example_summary(state.layout, summary_fn),
    }
    _archive.write(path, kind, content, TYPES)


def load(
    path: str | PathLike[str],
    kind: str,
    prior: Any,
    summary_fn: SummaryFn | None,
    device: torch.device | str,
) -> tuple[Any, Prior]:
    """Read a state, and check the prior and summary function against the saved ones."""
    content = _archive.read(path, kind, TYPES, device)
    try:
        state, fingerprint = content["state"], content["prior_fingerprint"]
        had_summary, example = content["has_summary_fn"], content["example_summary"]
        layout = state.layout
        if prior is None and content["prior"] is not None:
            prior = _prior_io.rebuild(content["prior"])
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Restore it, or save it again.") from None
    if prior is None:
        raise ValueError(f"{path} was saved with a custom prior. Pass it: load(path, prior=prior).")
    adapted = Prior(prior, device)
    if not _prior_io.matches(adapted, fingerprint):
        raise ValueError(f"This prior differs from the one that {path} was saved with. Pass that.")
    if had_summary and summary_fn is None:
        raise ValueError(f"{path} was saved with summaries. Pass them: load(path, summary_fn=...).")
    now = _example_summary(layout, summary_fn)
    if (summary_fn is not None) != had_summary or not _same(now, example):
        raise ValueError(
            f"This summary_fn differs from what {path} was saved with. Pass the same one, or none "
            "if there was none."
        )
    return state, adapted


def _same(first: Tensor | None, second: Tensor | None) -> bool:
    if first is None or second is None:
        return first is second
    return first.shape == second.shape and torch.allclose(first, second, rtol=1e-4, equal_nan=True)
