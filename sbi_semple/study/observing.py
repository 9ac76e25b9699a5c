"""Reading observations and parameters as a fit takes them."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from sbi_semple.checks import suspects_by_latest, without_suspects
from sbi_semple.emulation import Emulated, Runs
from sbi_semple.inputs import (
    Batch,
    Observation,
    Prior,
    SummaryFn,
    TrainingData,
    check_finite,
    columns_of,
    count_undefined,
    derive_seed,
    gap_lines,
    holds_outcome,
    lengths_of,
    paired,
    read_like,
    record_of,
    row_names,
    rows_with_gaps,
    separate,
)
from sbi_semple.kernels import chance, own_settings
from sbi_semple.methods import (
    Automatic,
    AutomaticSurrogate,
    Emulations,
    EmulatorSurrogate,
    Refits,
    Surrogate,
)
from sbi_semple.study.state import PosteriorState


class Observer:
    """A fit's state with what the user brought. An `x` of None means the default observation.

    An `x` with conditions is passed as the `Observation` that `read` returns.

    Attributes:
        interim: Whether it serves only to propose another round.
    """

    interim = False

    def __init__(self, state: PosteriorState, prior: Prior, summary_fn: SummaryFn | None) -> None:
        self.state, self.prior, self.summary_fn = state, prior, summary_fn
        self._chances: dict[bytes, Tensor] = {}

    def simulations(self) -> TrainingData:
        """What the fit was made from."""
        return TrainingData.join(self.state.batches, self.state.layout)

    @property
    def all_batches(self) -> list[Batch]:
        return [*self.state.batches, *filter(None, [self.state.fresh])]

    def all_simulations(self) -> TrainingData:
        """Those of the fit and those that tested it, with the parameters that they were made at."""
        if not (batches := self.all_batches):
            raise RuntimeError("This posterior is from a file of version 1, without simulations.")
        data = TrainingData.join(batches, self.state.layout)
        if self.emulated is None or self.state.noise is None:
            return data
        return replace(
            data, theta=data.theta[:, : self.prior.dim - self.state.noise.num_parameters]
        )

    @cached_property
    def _prior_for_fits(self) -> Prior:
        """A new prior's coordinates may not reach all simulations, so fits keep the first ones."""
        holder = self.emulated.scaling if self.emulated else self.state.surrogate
        if not self.state.new_prior or (kept := getattr(holder, "coordinates", None)) is None:
            return self.prior
        prior = copy.copy(self.prior)
        prior.coordinates = kept
        return prior

    def runs(self, x: Tensor) -> Runs:
        """Those simulations as the outputs on which a stated noise lies, for flat trials."""
        assert self.state.noise is not None
        return Runs.of(self._prior_for_fits, self.state.noise, self.simulations(), x)

    @property
    def emulated(self) -> Emulated | None:
        """The emulator for the study's own observation, if there is one."""
        surrogate = self.state.surrogate
        return surrogate.fit if isinstance(surrogate, EmulatorSurrogate) else None

    @own_settings()
    def read(self, x: Any, conditions: Any = None, checked: bool = True) -> Observation:
        """The observation. The default one comes with its own conditions."""
        state = self.state
        if isinstance(x, Observation):
            return x
        known = state.layout.conditions
        names = known.columns if known and known.coding and known.coding.by_name else None
        if conditions is None and names and set(names) <= set(columns_of(x) or ()):
            conditions = names
        if x is not None:
            x, conditions = separate(x, conditions)
        conditions = paired(conditions, x, "conditions", "the observation")
        if x is None:
            if (values := state.default_x) is None:
                raise ValueError(
                    "There is no observation. Pass x=x_o, or call .set_default_x(x_o)."
                )
        else:
            values = state.layout.read(x, "The observation", self.prior.device)
            if checked:
                state.layout.check(values, "The observation", state.allow_missing)
        if (
            conditions is None
            and state.default_x is not None
            and Observation(values).key == Observation(state.default_x).key
        ):
            return Observation(values, state.default_conditions)
        return Observation(values, state.layout.read_conditions(conditions, values))

    def observe(self, x: Any, conditions: Any = None) -> Tensor:
        """Make `x` the default observation, and return its values."""
        values, known = observation = self.read(x, conditions)
        if is_new := not self._is_default(observation):
            # What tested the posterior of the last observation is now a simulation like any other.
            self.state.batches = self.all_batches
            self.state.last_state = self.state.outliers = self.state.fresh = None
        self.state.default_x = values.clone()
        self.state.default_conditions = None if known is None else known.clone()
        if is_new:
            self.note_reading(x)
        return values

    def count_gaps(self, observation: Observation) -> tuple[int, int]:
        """How many of its values are missing at random, and how many are undefined."""
        if not self.state.allow_missing:
            return 0, 0
        rows, undefined = rows_with_gaps(self.state.layout, observation, self.summary_fn), 0
        if self.state.batches and rows.isnan().any() and self.emulated is None:
            undefined = count_undefined(rows, self.simulations())
        return int(rows.isnan().sum()) - undefined, undefined

    def note_reading(self, given: Any, hidden: int = 0) -> None:
        """Record how the default observation was read. Of its NaN, `hidden` were not `given`."""
        missing, undefined = self.count_gaps(observation := self.read(None))
        gaps = gap_lines(missing - hidden, undefined)
        self.state.record = record_of(self.state.layout, given, observation.values, gaps)
        is_one = len(observation.values) == 1
        self.state.row_names = row_names(self.state.layout, given) if is_one else {}
        given = None if isinstance(given, Observation) else self.state.layout.labelled(given, "x")
        self.state.given_shape = given and tuple(given.values.shape)

    @cached_property
    def _refits(self) -> Refits | Emulations | None:
        state, seed = self.state, derive_seed(self.state.cache_seed, 3)
        if isinstance(state.surrogate, EmulatorSurrogate):
            return Emulations(state.surrogate, self.runs, seed)
        if isinstance(state.surrogate, AutomaticSurrogate) and isinstance(state.method, Automatic):
            given = self.simulations, self._prior_for_fits, seed, state.layout.undefined
            return Refits(state.surrogate, state.method, *given, self.interim)
        return None

    def flat(self, observation: Observation) -> tuple[Tensor, Tensor]:
        """The observation's flat rows, and a mask of those that hold any value."""
        layout = self.state.layout
        rows = rows_with_gaps(layout, observation, self.summary_fn)
        remedy = "Check summary_fn. If a feature may be undefined, pass allow_missing=True."
        checked = rows[~rows.isnan()] if self.state.allow_missing else rows
        if not observation.values.isnan().any():
            check_finite(checked, "The observation's summary", remedy)
        return rows, holds_outcome(rows, layout.num_conditions)

    @property
    def is_field(self) -> bool:
        """Whether the user said that a simulation is a grid."""
        return getattr(self.state.method, "structure", None) == "field"

    @own_settings()
    def chances(self, observation: Observation) -> Tensor:
        """For each flat value, the probability that it is a gross error."""
        default = self._is_default(observation)
        if default and self.state.outliers is not None:
            return self.state.outliers
        if observation.key not in self._chances:
            with chance.stream(derive_seed(self.state.cache_seed, 11)), torch.no_grad():
                self._chances[observation.key] = self._screen(observation)
        if default and self.state.robust:
            self.state.outliers = self._chances[observation.key]
        return self._chances[observation.key]

    def outliers(self) -> Tensor:
        """Those of the default observation, shaped like its values or else like its summaries."""
        observation, layout = self.read(None), self.state.layout
        chances, values = self.chances(observation).float(), observation.values
        if layout.packed:
            steps = chances[:, : math.prod(self.simulations().shape)].unflatten(
                1, (layout.shape[0] - 1, -1)
            )
            steps = steps[:, : int(lengths_of(values).max()), : math.prod(layout.shape[1:])]
            return steps.reshape(*steps.shape[:2], *layout.shape[1:])
        if layout.example is not None and not layout.keeps_raw:
            return chances[:, : chances.shape[1] - layout.num_conditions].clone()
        return chances[:, : values[0].numel()].reshape(values.shape)

    def _screen(self, observation: Observation) -> Tensor:
        return suspects_by_latest(
            self.flat(observation)[0], self.simulations(), self.is_field
        ).chances

    def trusted(
        self, observation: Observation, chances: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """As `flat`, but a robust posterior takes the likely errors for missing."""
        rows, kept = self.flat(observation)
        if not self.state.robust:
            return rows, kept
        chances = self.chances(observation) if chances is None else chances
        if (mask := chances > 0.5).any():
            rows = without_suspects(rows, mask, self.simulations())
        return rows, holds_outcome(rows, self.state.layout.num_conditions)

    @own_settings()
    def rows(
        self, observation: Observation, chances: Tensor | None = None
    ) -> tuple[Surrogate, Tensor]:
        """The observation's flat rows that hold any value, and the fit that suits them."""
        rows, kept = self.trusted(observation, chances)
        rows = rows[kept]
        if not len(rows):
            raise ValueError(
                "Nothing of the observation is left: every value, or every result of summary_fn, "
                "depends on what is missing. Leave summary_fn out, or pass a fuller observation."
            )
        surrogate = self._refits.suiting(rows) if self._refits else self.state.surrogate
        surrogate.accept(rows)
        return surrogate, rows

    def names(self, names: Any) -> list[str]:
        """The parameters' names: those given, those of the simulations, or numbered ones."""
        default = [f"theta_{index + 1}" for index in range(self.prior.dim)]
        names = list(map(str, (self.state.parameter_names or default) if names is None else names))
        if not len(names) == len(set(names)) == len(default):
            raise ValueError(f"Pass {len(default)} distinct parameter names, not {names}.")
        return names

    def read_theta(self, theta: Any) -> tuple[Tensor, torch.Size]:
        """Parameters `(..., L)` as rows, matched by name, and their leading shape."""
        if not isinstance(theta, Tensor):
            theta = read_like(theta, "theta", self.state.parameter_names)
        dim = self.prior.dim
        theta = theta.reshape(-1, 1) if dim == 1 and theta.ndim < 2 else torch.atleast_2d(theta)
        if theta.shape[-1] != dim:
            raise ValueError(f"theta has shape {tuple(theta.shape)}. Pass shape (..., {dim}).")
        return theta.to(self.prior.device, torch.float64).reshape(-1, dim), theta.shape[:-1]

    def _is_default(self, observation: Observation) -> bool:
        return self.state.default_x is not None and observation.key == self.read(None).key
