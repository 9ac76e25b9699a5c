"""What a family of laws provides, and what it is shown to start from."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from sbi_semple.likelihood.families.levels import Levels


class Output(NamedTuple):
    """Some of a family's outputs: how many, their level of detail, and their constants' prior SD.

    The higher the level, the simpler their dependence on `θ`. With an SD of zero they stay fixed.
    """

    size: int
    level: int
    sd: float


class Encoded(NamedTuple):
    """Rows of a table as a family takes them.

    Attributes:
        y: The values, shape `(D, n)`.
        offset: What turns their log density into that of the table's values.
        applies: A mask of the rows about which the family says anything.
    """

    y: Tensor
    offset: Tensor
    applies: Tensor

    @classmethod
    def plain(cls, y: Tensor) -> "Encoded":
        return cls(y.float(), torch.zeros_like(y[0]).float(), torch.ones_like(y[0]).bool())


@dataclass(frozen=True)
class Sample:
    """Simulated rows of a table, and the `D` columns that need a law.

    Attributes:
        levels: Those of each column; empty for one that has none.
        shape: The numbers of functions of `θ` and of the context.
        regress: From values and a mask of their rows to the weights `(F, G)` of a robust regression
            on the simplest functions, and the scale of its residuals.
    """

    table: Tensor
    columns: list[int]
    levels: list[Levels]
    shape: tuple[int, int]
    regress: Callable[[Tensor, Tensor], tuple[Tensor, float]]

    def start(self, constants: Tensor) -> Tensor:
        """Weights `(D, O, F, G)` that give the constant outputs `(D, O)`."""
        weights = constants.new_zeros(*constants.shape, *self.shape, dtype=torch.float32)
        weights[:, :, 0, 0] = constants
        return weights


class Likelihood(ABC):
    """What the solver needs: a log density in a few natural parameters for each of `D` columns."""

    @property
    @abstractmethod
    def outputs(self) -> list[Output]:
        """The `O` functions that are fitted."""

    @property
    def modes(self) -> Tensor:
        """The linear map `(D or 1, K, O)` from those to the natural parameters."""
        return torch.eye(sum(output.size for output in self.outputs), dtype=torch.float32)[None]

    @abstractmethod
    def log_prob(self, natural: Tensor, y: Tensor) -> Tensor:
        """Of values `(D, ...)` under parameters `(D, K, ...)`, whose last axes broadcast."""

    def score(self, natural: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """That log density and its gradient."""
        with torch.enable_grad():
            log_prob = self.log_prob(natural := natural.detach().requires_grad_(), y)
            return log_prob.detach(), torch.autograd.grad(log_prob.sum(), natural)[0]

    def roots(self, natural: Tensor, gradient: Tensor) -> Tensor:
        """Vectors `(D, K, n)` whose outer products add up to the curvature.

        The gradients serve any family, but understate it where a value is seldom seen.
        """
        return gradient


class Family(Likelihood):
    """Such a density for some columns of a table. Subclasses are frozen dataclasses.

    Attributes:
        covers: `"labels"` for the chance of each of a column's levels, `"rest"` for the density of
            its other values, or `"all"`.
    """

    covers: ClassVar[str] = "all"

    @classmethod
    @abstractmethod
    def offers(cls, sample: Sample) -> Iterator[tuple["Family", Tensor]]:
        """The members that could suit a sample, each with weights to start from."""

    @property
    @abstractmethod
    def columns(self) -> list[int]:
        """Those that it models."""

    @property
    @abstractmethod
    def name(self) -> str:
        """What a user is told."""

    @abstractmethod
    def encode(self, table: Tensor, spread: bool = False) -> Encoded:
        """The rows. If they are to be `spread`, a density gets values on a grid at random."""

    def suffices(self, natural: Tensor, y: Tensor) -> bool:
        """Whether it fits these values so well that no later family need be tried."""
        return False

    def accept(self, table: Tensor) -> None:
        """Raise at a value that has no probability."""
