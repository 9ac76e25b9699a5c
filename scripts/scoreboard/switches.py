"""Parts of the default that can be switched off, and a loss that is planted to test the judge."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pkgutil import resolve_name
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor

from scoreboard.problems import hidden, vague
from scoreboard.records import DEFAULT

FEW, MANY = 1_000, 5_000
# In SDs of the last parameter. It raises the short suite's mean C2ST by 0.011.
PLANTED_SHIFT = 0.15


class Changed(NamedTuple):
    """A replacement that is made from the value that it replaces."""

    change: Callable[[Any], Any]


class Switch(NamedTuple):
    """A change to the default.

    Attributes:
        problems: Those on which it should matter, at this `budget`.
        replacements: New values for names in the package.
        options: Arguments of `infer`.
        spoil: Changes the draws.
    """

    title: str
    problems: str = ""
    budget: int = FEW
    replacements: dict[str, Any] = {}
    options: dict[str, Any] = {}
    spoil: Callable[[Tensor], Tensor] = lambda draws: draws

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, value in self.replacements.items():
                target = f"sbi_semple.{name}"
                new = value.change(resolve_name(target)) if isinstance(value, Changed) else value
                stack.enter_context(patch(target, new))
            yield


def _shifted(draws: Tensor) -> Tensor:
    """Resampled under an exponential tilt, which moves a mean but never leaves the support."""
    last, count = draws[:, -1].double(), len(draws)
    weights = (
        (PLANTED_SHIFT * (last - last.mean()) / last.std()).nan_to_num().clamp(-1, 1).softmax(0)
    )
    return draws[torch.searchsorted(weights.cumsum(0), (torch.arange(count) + 0.5) / count)]


def _without(model: str) -> dict[str, Changed]:
    return {"methods.automatic.MODELS": Changed(lambda old: {k: old[k] for k in old if k != model})}


SEARCH, EXPERTS = "likelihood.experts.search.Search", "likelihood.experts"
SWITCHES = {
    DEFAULT: Switch("The default"),
    "planted": Switch("A planted loss", spoil=_shifted),
    "noise-inside": Switch("The noise inside the simulator", options={"inside": True}),
    "no-network": Switch(
        "No network", "three_levels stochastic_cycle incomes", MANY, _without("network")
    ),
    "cold-network": Switch(
        "The network starts afresh in each round",
        " ".join(hidden.DEVELOPED),
        MANY,
        {"models.network.Learner._last": lambda _: None},
    ),
    "no-signal": Switch("No model of signals", "spectral_line star", FEW, _without("signal")),
    "no-summaries": Switch(
        "No learned summaries", "garch mrna count_regression", FEW, _without("summaries")
    ),
    "equal-rounds": Switch(
        "Four equal rounds", " ".join(vague.DEVELOPED), MANY, options={"num_rounds": 4}
    ),
    "no-focus": Switch(
        "Fit all simulations",
        "lotka_volterra bernoulli_glm",
        FEW,
        {"methods.automatic.FOCUS_MARGIN": 1e30},
    ),
    "no-guard": Switch(
        "No guard",
        "lotka_volterra sir lotka_volterra_mjp",
        FEW,
        {"likelihood.coverage.GUARD_POWER": 0.0},
    ),
    "no-wide-proposals": Switch(
        "No wide proposals",
        "gaussian_mixture gaussian_linear curved_10x15",
        FEW,
        {"study.proposing.WIDE_SHARE": 0.0},
    ),
    "twenty-experts": Switch(
        "Always 20 experts", "gaussian_linear bernoulli_glm", FEW, options={"num_components": 20}
    ),
    "no-refinement": Switch(
        "EM without refinement",
        "two_moons hyperboloid",
        MANY,
        {f"{EXPERTS}.refine.descend": lambda *_: ()},
    ),
    "no-shrinkage": Switch(
        "No covariance shrinkage",
        "gaussian_linear bernoulli_glm hyperboloid lotka_volterra_mjp",
        FEW,
        {"gllim.covariances.Shrunk.strength": 0.0},
    ),
    "gaussian-tails": Switch(
        "Gaussian tails",
        "hyperboloid lotka_volterra_mjp",
        MANY,
        {f"{EXPERTS}.corrections.MAX_TAILS": 1e-6},
    ),
    "constant-noise": Switch(
        "Noise never depends on θ",
        "slcp",
        FEW,
        {f"{EXPERTS}.corrections.find_dependence": lambda *_: ({}, None)},
    ),
    "unchecked-noise": Switch(
        "Noise depends on θ whatever the score says",
        "bernoulli_glm",
        MANY,
        {f"{SEARCH}.noise": lambda _, fit: fit},
    ),
    "no-warp": Switch(
        "No logarithmic warp", "lotka_volterra_mjp", MANY, {"summaries.warp.MIN_GAIN": 1e30}
    ),
    "no-reduction": Switch("No reduction", "hyperboloid", MANY, options={"reduce_x": False}),
    "no-damping": Switch(
        "Principal components not damped",
        "hyperboloid",
        MANY,
        {"summaries.reduction.CHANCE_FACTOR": 0.0},
    ),
    "no-items": Switch("No repeated items", "slcp", FEW, _without("repeats")),
    "as-vector": Switch(
        "A sample read as a vector", "returns", FEW, options={"structure": "vector"}
    ),
    "no-levels": Switch(
        "No independent probabilities",
        "bernoulli_glm_raw",
        FEW,
        {"models.tables.find_levels": lambda *_: []},
    ),
    "no-trend": Switch(
        "No trend",
        "lotka_volterra curved_10x15 linear_10x15",
        FEW,
        {f"{SEARCH}.trend": lambda *_: None},
    ),
    "no-additive": Switch(
        "No additive expert", "slcp uneven_gauges", FEW, {f"{SEARCH}.additive": lambda *_: None}
    ),
    "one-fit": Switch(
        "One fit, no average",
        "two_moons hyperboloid",
        MANY,
        {
            "models.experts.EFFORTS": Changed(
                lambda old: {k: replace(e, members=1) for k, e in old.items()}
            )
        },
    ),
}
