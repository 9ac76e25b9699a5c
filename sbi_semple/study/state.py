"""What a trainer and a posterior remember. Their prior and summary function are kept apart."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from sbi_semple.emulation import Noise
from sbi_semple.inputs import Batch, Layout, RowNames
from sbi_semple.methods import Automatic, Published, Surrogate
from sbi_semple.sampling import Diagnostics
from sbi_semple.study.history import Round


@dataclass
class TrainerState:
    """All of a trainer that can be saved as arrays and plain values."""

    method: Automatic | Published
    seed: int | None
    show_progress_bars: bool
    batches: list[Batch] = field(default_factory=list)
    layout: Layout | None = None
    parameter_names: tuple[str, ...] | None = None
    surrogate: Surrogate | None = None
    history: list[Round] = field(default_factory=list)
    num_trained_batches: int = 0
    num_posteriors: int = 0
    cache_seed: int = 0
    allow_missing: bool = False
    check: bool = True
    robust: bool = False


@dataclass
class PosteriorState:
    """All of a posterior that can be saved as arrays and plain values.

    Its `batches` serve checks and refits. A file of version 1 has neither them nor a `method`.

    Attributes:
        record: Lines that say how the default observation was read.
        doubts: Findings about where the simulations came from, which every check repeats.
        fresh: Simulations at this posterior that no fit has seen. The second half repeats the
            parameters of the first.
        outliers: If it is `robust`, the chance that each flat value of `default_x` is an error.
        given_shape: That of `default_x` as the user gave it.
        noise: Any that was stated. Under an emulator, the batches hold outputs without it.
        new_prior: Whether the simulations were made under another prior.
        row_names: What the user calls the rows of `default_x`.
    """

    surrogate: Surrogate
    layout: Layout
    history: list[Round]
    parameter_names: tuple[str, ...] | None
    sampler: str
    sampler_options: dict[str, Any]
    show_progress_bars: bool
    cache_seed: int
    seed: int | None
    num_calls: int = 0
    default_x: Tensor | None = None
    last_state: Tensor | None = None
    diagnostics: Diagnostics | None = None
    default_conditions: Tensor | None = None
    method: Automatic | Published | None = None
    batches: list[Batch] = field(default_factory=list)
    allow_missing: bool = False
    check: bool = True
    record: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    fresh: Batch | None = None
    robust: bool = False
    outliers: Tensor | None = None
    given_shape: tuple[int, ...] | None = None
    noise: Noise | None = None
    new_prior: bool = False
    row_names: RowNames = field(default_factory=dict)


@dataclass
class PopulationState:
    """The state for one individual, whose default observation holds `sizes` rows of each.

    Attributes:
        labels: What a table called the individuals.
        correlation: That of the `Population`.
    """

    single: PosteriorState
    sizes: list[int]
    labels: list[Any] | None = None
    correlation: float | None = None

    @property
    def layout(self) -> Layout:
        return self.single.layout
