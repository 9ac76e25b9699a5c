"""Saving trainers and posteriors, with what is needed to recognise their prior and summaries."""

from os import PathLike
from typing import Any

import torch
from torch import Tensor

from sbi_semple.emulation import (
    Emulated,
    Emulator,
    Kernel,
    Link,
    NamedNoise,
    Noise,
    Process,
    Scaling,
    restored,
)
from sbi_semple.factorisations import FACTORISATIONS, Part
from sbi_semple.gllim import Mixture
from sbi_semple.inputs import (
    Batch,
    Coding,
    Coordinates,
    Layout,
    Prior,
    SummaryFn,
    Threshold,
    Vocabulary,
    summarise,
)
from sbi_semple.kernels import own_settings
from sbi_semple.likelihood import (
    BASES,
    FAMILIES,
    Bumps,
    Coverage,
    Encoding,
    Expansion,
    ExpertFactor,
    Experts,
    Gamlss,
    Gates,
    Levels,
    LocationScale,
    Network,
    Polynomials,
    Region,
    SignalModel,
    Surface,
    Validity,
)
from sbi_semple.methods import (
    Automatic,
    AutomaticSurrogate,
    EmulatorSurrogate,
    Published,
    PublishedSurrogate,
    Selection,
)
from sbi_semple.sampling import Diagnostics
from sbi_semple.storage import (
    LEGACY,
    Binding,
    describe_prior,
    fingerprint,
    matches_fingerprint,
    read_file,
    rebuild_prior,
    write_file,
)
from sbi_semple.study.history import Round
from sbi_semple.study.state import PopulationState, PosteriorState, TrainerState
from sbi_semple.summaries import (
    Axes,
    Channels,
    Learned,
    Profile,
    Ranks,
    Regression,
    Representation,
    SampleFeatures,
    SeriesFeatures,
    Warp,
)

_CLASSES = (
    Automatic,
    AutomaticSurrogate,
    Axes,
    Batch,
    Channels,
    Coding,
    Coordinates,
    Coverage,
    Diagnostics,
    Expansion,
    Experts,
    Gates,
    Learned,
    Levels,
    Mixture,
    Polynomials,
    PopulationState,
    PosteriorState,
    Profile,
    Published,
    PublishedSurrogate,
    Ranks,
    Region,
    Regression,
    Representation,
    Round,
    SampleFeatures,
    Selection,
    SeriesFeatures,
    TrainerState,
    Validity,
    Warp,
    Bumps,
    ExpertFactor,
    Surface,
    *FACTORISATIONS,
    *LEGACY,
    Encoding,
    Network,
    Vocabulary,
    *BASES,
    *FAMILIES,
    *(Emulated, Emulator, EmulatorSurrogate, Kernel, Link, NamedNoise, Noise, Process, Scaling),
)
# The records whose names in a file are not those in memory.
BINDINGS = {cls.__name__: Binding(cls) for cls in _CLASSES} | {
    "Backdrop": Binding(LocationScale),
    "Horizon": Binding(Threshold),
    "Law": Binding(Gamlss),
    "Layout": Binding(Layout, {"horizon": "threshold"}),
    "Part": Binding(Part, {"reading": "factorisation", "laws": "others"}),
    "SignalLaw": Binding(SignalModel, {"backdrop": "location_scale", "laws": "regressions"}),
}


def _example_summary(layout: Layout | None, summary_fn: SummaryFn | None) -> Tensor | None:
    if layout is None or layout.example is None or summary_fn is None:
        return None
    return summarise(layout.example, summary_fn, layout.listed)


def content_of(
    state: TrainerState | PosteriorState | PopulationState,
    prior: Prior,
    summary_fn: SummaryFn | None,
) -> dict[str, Any]:
    """What a file holds of a trainer or a posterior."""
    return {
        "state": state,
        "prior": describe_prior(prior.source),
        "prior_fingerprint": fingerprint(prior),
        "has_summary_fn": summary_fn is not None,
        "example_summary": _example_summary(state.layout, summary_fn),
    }


def save_state(
    path: str | PathLike[str],
    kind: str,
    state: TrainerState | PosteriorState | PopulationState,
    prior: Prior,
    summary_fn: SummaryFn | None,
) -> None:
    """Write a trainer's or a posterior's state."""
    write_file(path, kind, content_of(state, prior, summary_fn), BINDINGS)


def load_state(
    path: str | PathLike[str],
    kind: str,
    prior: Any,
    summary_fn: SummaryFn | None,
    device: torch.device | str,
    noise: Any = None,
) -> tuple[Any, Prior]:
    """Read a state, and check the prior, summary function and noise against the saved ones."""
    content = read_file(path, kind, BINDINGS, device)
    return state_of(content, path, prior, summary_fn, device, noise)


@own_settings()
def state_of(
    content: Any,
    path: str | PathLike[str],
    prior: Any,
    summary_fn: SummaryFn | None,
    device: torch.device | str,
    noise: Any = None,
) -> tuple[Any, Prior]:
    """The state and prior in what was read from `path`."""
    try:
        state, fingerprint = content["state"], content["prior_fingerprint"]
        had_summary, example = content["has_summary_fn"], content["example_summary"]
        layout = state.layout
        if prior is None and content["prior"] is not None:
            prior = rebuild_prior(content["prior"])
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Restore it, or save it again.") from None
    stated = getattr(state, "noise", None)
    both = " Pass its noise_prior too." * bool(stated and stated.num_parameters)
    if prior is None:
        raise ValueError(
            f"{path} was saved with a custom prior. Pass it: load(path, prior=prior).{both}"
        )
    adapted = Prior(prior, device)
    if not matches_fingerprint(adapted, fingerprint):
        raise ValueError(
            f"This prior differs from the one that {path} was saved with. Pass that.{both}"
        )
    if stated is not None:
        state.noise = restored(stated, noise, path)
    elif noise is not None:
        raise ValueError(f"{path} was saved without a stated noise. Leave noise out.")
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
