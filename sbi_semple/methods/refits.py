"""Fits made for an observation, from the simulations already there: for gaps, or many trials."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.gllim import Mixture
from sbi_semple.inputs import Gaps, Prior, TrainingData
from sbi_semple.kernels import as_array, chance
from sbi_semple.methods.automatic import Automatic
from sbi_semple.methods.fitted import AutomaticSurrogate
from sbi_semple.methods.surrogate import START_TRIALS, Occasion, Selection, Surrogate
from sbi_semple.sampling import LogDensity, Proposal
from sbi_semple.search import MANY_TRIALS

# With more patterns of gaps than this, each gets a quick fit.
MAX_CAREFUL_PATTERNS = 8
QUICK_REFIT_ROWS = 10_000


@dataclass(frozen=True, repr=False)
class Patchwork(Surrogate):
    """One fit for each pattern of missing values among some trials.

    Attributes:
        patches: For each pattern: its mask, how to apply it, and its fit.
        whole: The fit to complete rows, whose guard and coordinates serve all.
    """

    patches: tuple[tuple[Tensor, Gaps | None, AutomaticSurrogate], ...]
    whole: Surrogate
    selection: Selection

    def parts(self, x: Tensor) -> list[tuple[AutomaticSurrogate, Tensor]]:
        """Each fit, with its trials as it reads them."""
        chosen = [(gaps, fit, x[(x.isnan() == mask).all(1)]) for mask, gaps, fit in self.patches]
        return [(fit, gaps(rows) if gaps else rows) for gaps, fit, rows in chosen if len(rows)]

    @property
    def num_parameters(self) -> int:
        return sum(fit.num_parameters for _, _, fit in self.patches)

    @property
    def discards_data(self) -> bool:
        return any(fit.discards_data for _, _, fit in self.patches)

    @property
    def has_closed_form(self) -> bool:
        return False

    def cost(self, x: Tensor) -> int:
        return sum(fit.cost(rows) for fit, rows in self.parts(x))

    def accept(self, x: Tensor) -> None:
        for fit, rows in self.parts(x):
            fit.accept(rows)

    def guesses(self, x: Tensor) -> list[Mixture]:
        return [fit.posterior_at(rows[0]) for fit, rows in self.parts(x)[:START_TRIALS]]

    def posterior_at(self, x: Tensor) -> Mixture:
        return self.guesses(x[None])[0]

    def over_theta(self, mixture: Mixture) -> Proposal:
        return self.patches[0][2].over_theta(mixture)

    def guard(self, theta: Tensor) -> Tensor | float:
        return self.whole.guard(theta)

    def loosened(self, draw: Callable[[], Tensor]) -> Surrogate:
        whole = self.whole.loosened(draw)
        return self if whole is self.whole else replace(self, whole=whole)

    def likelihood_at(self, x: Tensor) -> LogDensity:
        terms = [fit.likelihood_at(rows) for fit, rows in self.parts(x)]
        return lambda theta: torch.stack([term(theta) for term in terms]).sum(0)

    def concerns(self, x: Tensor, draws: Tensor) -> list[str]:
        found = [text for fit, rows in self.parts(x) for text in fit.concerns(rows, draws)]
        return list(dict.fromkeys(found))


class Refits:
    """Makes and keeps the fits that observations need.

    Args:
        surrogate: The fit to complete rows.
        method: What made it.
        simulations: Gives what it was made from.
        prior: The prior.
        seed: Fixes every fit.
        undefined: The pattern of NaN in the rows of the first fit, if they are not complete.
        interim: Whether the fits are only for a proposal.
    """

    def __init__(
        self,
        surrogate: AutomaticSurrogate,
        method: Automatic,
        simulations: Callable[[], TrainingData],
        prior: Prior,
        seed: int,
        undefined: Tensor | None,
        interim: bool = False,
    ) -> None:
        self._interim = interim
        self._surrogate, self._method, self._simulations = surrogate, method, simulations
        self._prior, self._seed, self._undefined = prior, seed, undefined
        self._fits: dict[tuple[bytes, bool, Automatic], tuple[Gaps | None, AutomaticSurrogate]] = {}

    def _fit(
        self, missing: Tensor, many: bool, method: Automatic
    ) -> tuple[Gaps | None, AutomaticSurrogate]:
        usual = torch.zeros_like(missing) if self._undefined is None else self._undefined
        serves = torch.equal(missing, usual) and (self._surrogate.suits_trials or not many)
        if serves and not missing.any():
            return None, self._surrogate
        if (key := (as_array(missing).tobytes(), many, method)) not in self._fits:
            data = self._simulations()
            if method is not self._method:  # The errors of many such fits average out.
                data = data.latest(QUICK_REFIT_ROWS)
            gaps = Gaps.of(missing, data) if (missing | usual).any() else None
            fit, occasion = self._surrogate, Occasion(MANY_TRIALS if many else 1, self._interim)
            if not serves:
                with chance.stream(self._seed), torch.no_grad():
                    data = gaps.applied(data) if gaps else data
                    fit = method.fit(data, None, self._prior, occasion)
            self._fits[key] = gaps, fit
        return self._fits[key]

    def suiting(self, x: Tensor) -> Surrogate:
        """The surrogate for these trials, in which NaN is missing."""
        many, masks = len(x) >= MANY_TRIALS, x.isnan().unique(dim=0)
        if not masks.any() and self._undefined is None:
            return self._fit(masks[0], many, self._method)[1]
        careful = len(masks) <= MAX_CAREFUL_PATTERNS
        method = self._method if careful else replace(self._method, effort="quick")
        patches = tuple((mask, *self._fit(mask, many, method)) for mask in masks)
        return Patchwork(patches, self._surrogate, patches[0][2].selection)


def fits_of(
    surrogate: Surrogate, x: Tensor
) -> list[tuple[Gaps | None, AutomaticSurrogate, Tensor]]:
    """Each fit behind a surrogate, with its gaps and the indices of its rows; the largest first."""
    if isinstance(surrogate, Patchwork):
        parts = [
            (gaps, fit, (x.isnan() == mask).all(1).nonzero()[:, 0])
            for mask, gaps, fit in surrogate.patches
        ]
        return sorted(parts, key=lambda part: -len(part[2]))
    rows = torch.arange(len(x), device=x.device)
    return [(None, surrogate, rows)] if isinstance(surrogate, AutomaticSurrogate) else []
