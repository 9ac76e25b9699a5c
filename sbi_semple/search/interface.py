"""What a model is shown, and what it must answer."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from sbi_semple.factorisations import Block, Part
from sbi_semple.gllim import Mixture
from sbi_semple.inputs import TrainingData
from sbi_semple.likelihood import Region, Table

# From this many trials, the error of the slope in θ matters more than that of the density.
MANY_TRIALS = 8


@dataclass(frozen=True)
class Options:
    """The user's; None leaves a choice to the held-out simulations."""

    num_components: int | None
    covariance: str | None
    effort: str
    reduce_x: bool
    structure: str = "auto"

    @property
    def may_summarise(self) -> bool:
        """Whether a series or sample may be replaced by learned summaries."""
        return self.reduce_x and self.structure != "vector"

    @property
    def fixes_experts(self) -> bool:
        """Whoever names a number of experts or their covariance asks for experts."""
        return not (self.num_components is self.covariance is None)


class Previous(NamedTuple):
    """The last round's result, from which a fit may go on.

    Attributes:
        winners: The names of its candidates.
        local: Whether it was fitted near a posterior.
        shift, scale: Its standardised parameters are today's times `scale`, plus `shift`.
    """

    parts: tuple[Part, ...]
    winners: frozenset[str]
    local: bool
    shift: Tensor
    scale: Tensor


@dataclass(frozen=True, eq=False)
class Simulations:
    """One round's, with the share of `x` that needs a model.

    Attributes:
        table: Those in use, with their flat rows.
        data: All of them, from every round.
        region: Where their parameters lie.
        blocks: The long parts to model.
        loose: The other columns to model.
        judged: The held-out rows that score candidates, in groups.
        num_trials: How many an observation has.
        final: Whether the fit is a result, and not only a proposal for another round.
        work: What `effort` multiplies all counted work by.
        budget: The work for comparing candidates.
        is_open: Whether they are compared even if the last winner can go on.
        models: All that are registered, for those that hand a share of `x` on.
        whole: Whether the share is all of `x`.
        skips_columns: Whether some columns tell nothing, and so are in no share.
    """

    table: Table
    data: TrainingData
    region: Region
    blocks: list[Block]
    loose: Tensor
    judged: Tensor
    options: Options
    num_trials: int
    final: bool
    work: float
    budget: float
    is_open: bool
    previous: Previous | None
    models: Mapping[str, "Model"]
    on_fit: Callable[[], object]
    whole: bool = True
    skips_columns: bool = False

    @property
    def num_rows(self) -> int:
        """How many there are to train on."""
        return len(self.table.train)

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return self.table.theta.shape[1]

    @property
    def block(self) -> Block | None:
        """The share, if it is one long part and nothing else."""
        alone = len(self.blocks) == 1 and not len(self.loose) and not len(self.blocks[0].beside)
        return self.blocks[0] if alone else None

    def first(self, rows: int) -> "Simulations":
        """No more than so many to train on. A fit to some of them is never the result."""
        if rows >= self.num_rows:
            return self
        held = max(self.judged.numel(), math.ceil(rows / 3))
        return replace(self, table=self.table.at_most(rows, held), final=False)

    def share(self, blocks: list[Block], loose: Tensor) -> "Simulations":
        """The same simulations, for a model of only these columns."""
        return replace(self, blocks=blocks, loose=loose, whole=False)


@dataclass(frozen=True)
class Fit:
    """A finished candidate.

    Attributes:
        score: The mean log likelihood of a held-out simulation.
        dropped: Rows that it counts as failures.
        joint: An EM fit whose posterior starts the sampler.
        curve: The score of each number of experts that was tried.
        winners, beaten, missed: As in `Selection`.
    """

    parts: tuple[Part, ...]
    description: str
    score: float
    dropped: Tensor | None = None
    joint: Mixture | None = None
    curve: list[list[float]] = field(default_factory=list)
    winners: tuple[str, ...] = ()
    beaten: tuple[str, ...] = ()
    missed: float = 0.0


class Candidate(ABC):
    """One way to model a share of `x`, with its latest fit."""

    @abstractmethod
    def cost(self, rows: int) -> float:
        """The work of a fit to so many simulations, and of scoring it.

        It is counted and never timed, so that a seed repeats. The unit is about a second.
        """

    @abstractmethod
    def fit(self, rows: int) -> bool:
        """Learn from so many simulations, more than last time. Returns whether it found a model."""

    @abstractmethod
    def crossed(self, rows: Tensor) -> Tensor:
        """In groups `(M, size)` of simulations, each one's log likelihood at each one's `θ`."""

    @abstractmethod
    def finish(self) -> Fit:
        """The fit, after learning from the held-out simulations too."""

    @property
    @abstractmethod
    def description(self) -> str:
        """The kind of model, in a user's words."""

    @property
    def loses(self) -> bool:
        """Whether it models summaries, blurred values or only some, in the place of the values."""
        return False


class Entry(NamedTuple):
    """A candidate, with the names by which a later round knows it."""

    names: tuple[str, ...]
    candidate: Candidate


# Offers its candidates for a share of `x`, which must cost little. It may have none.
Model = Callable[[Simulations], Iterable[Entry]]
