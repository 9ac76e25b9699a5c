"""The layout that ties an observation to the simulations, and turns both into flat rows."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sbi_semple.inputs.arrays import as_tensor, check_finite, check_observed, finite_rows
from sbi_semple.inputs.coding import Coding
from sbi_semple.inputs.labels import Index, Labelled, Ragged, read_beside, unit_of
from sbi_semple.inputs.packing import is_packed, lengths_of, pack, unpack
from sbi_semple.inputs.tables import only
from sbi_semple.inputs.text import Vocabulary
from sbi_semple.inputs.threshold import Threshold
from sbi_semple.inputs.times import Units
from sbi_semple.inputs.warning import warn

SummaryFn = Callable[[Any], Any]


class Observation(NamedTuple):
    """Checked values `(trials, *shape)`, and their conditions `(trials, C)` if there are any."""

    values: Tensor
    conditions: Tensor | None = None

    @property
    def key(self) -> bytes:
        """Equal for equal observations."""
        return b"".join(part.cpu().numpy().tobytes() for part in self if part is not None)

    def each(self) -> list["Observation"]:
        """Every trial as an observation of its own."""
        return [
            Observation(row, None if self.conditions is None else self.conditions[i : i + 1])
            for i, row in enumerate(self.values.split(1))
        ]


@dataclass(frozen=True)
class Layout:
    """The shape of one simulation as the user gives it, and its column names if it has any.

    Attributes:
        example: With a summary function, two raw simulations by which to recognise it.
        modelled: With a summary function, the shape of what may be a series or sample.
        keeps_raw: Whether that function's results go beside the raw values, not in their place.
        conditions: The layout of a simulation's conditions.
        coding: For those, their types. Files before version 4 have only integers or floats.
        index: The labels of a simulation's other axes.
        threshold: What tells the simulations that the fit has left out as far from the data.
        packed: Whether lengths may differ, so that `shape` is that of a packed array.
        vocabulary: The words that simulations have given, if any.
        units: Those of the simulations' durations and dates; None in files before version 5.
        undefined: A mask of the flat columns that are NaN in the simulations of the main fit.
        listed: Whether a summary function gets a list of arrays of any lengths, here packed.
    """

    shape: tuple[int, ...]
    columns: tuple[str, ...] | None
    example: Tensor | None = None
    modelled: tuple[int, ...] | None = None
    keeps_raw: bool = False
    conditions: "Layout | None" = None
    coding: Coding | None = None
    index: Index | None = None
    threshold: Threshold | None = None
    packed: bool = False
    vocabulary: Vocabulary | None = None
    units: Units | None = None
    undefined: Tensor | None = None
    listed: bool = False

    @classmethod
    def of(
        cls,
        x: Labelled,
        summary_fn: SummaryFn | None = None,
        structured: bool = False,
        conditions: "Layout | None" = None,
        room: int | None = None,
    ) -> "Layout":
        """From a batch. If it is known to be `structured`, its raw values are kept.

        Where lengths vary, there is `room` for so many items; by default for the most in the batch.
        """
        session = conditions is not None and conditions.packed
        if summary_fn is not None and (session or x.words):
            raise ValueError(
                "summary_fn cannot see a session's conditions. Leave it out, or compute the "
                "summaries inside the simulator."
                if session
                else "summary_fn takes numbers, and x holds text. Code it, or leave it out."
            )
        layout = cls(tuple(x.values.shape[1:]), x.names, conditions=conditions, units=dict(x.units))
        if isinstance(x, Ragged) or session:
            if conditions is not None and session:
                room = conditions.shape[0] - 1
            elif room is None:
                room = max(1, int(x.values[:, 0].nan_to_num().max()))
            item = x.item_shape if isinstance(x, Ragged) else tuple(x.values.shape[2:])
            listed = summary_fn is not None
            layout = replace(layout, shape=(1 + room, *item), packed=not listed, listed=listed)
        else:
            layout = replace(layout, index=x.index)
        if summary_fn is None:
            return layout
        example = x.values[:2].clone()
        if layout.listed:
            values = layout.read(x, "x", x.values.device, simulated=True)
            example = values[lengths_of(values).nan_to_num(-1).argsort(stable=True)[-2:]]
        shape = tuple(_summaries(example, summary_fn, layout.listed).shape[1:])
        keeps_raw = structured and shape[:1] != layout.shape[:1] and not layout.listed
        modelled = layout.shape if keeps_raw else shape or (1,)
        return replace(layout, example=example, modelled=modelled, keeps_raw=keeps_raw)

    @property
    def num_given(self) -> int:
        """The conditions of each of a session's trials; zero for anything but a session."""
        known = self.conditions
        return math.prod(known.shape[1:]) if known is not None and known.packed else 0

    @property
    def num_conditions(self) -> int:
        """The last columns of a flat row that are known. Of a session, that is its length."""
        if self.conditions is None:
            return 0
        return 1 if self.num_given else math.prod(self.conditions.shape)

    def knowing(self, x: Labelled) -> "Layout":
        """This layout with the words of these simulations."""
        if not x.words:
            return self
        values = x.values
        if isinstance(x, Ragged):
            values = torch.cat([array for array in x.arrays if array is not None])
        vocabulary = (self.vocabulary or Vocabulary({})).extended(values, x.names, x.words)
        return replace(self, vocabulary=vocabulary)

    def read_conditions(self, conditions: Any, values: Tensor) -> Tensor | None:
        """Convert the conditions of these values to shape `(n, C)`."""
        if self.conditions is None or conditions is None:
            if conditions is not None:
                raise ValueError(
                    "The earlier simulations have no conditions. Pass conditions= with all "
                    "simulations and observations, or with none."
                )
            if self.conditions is not None:
                raise ValueError(
                    "The simulations have conditions. Pass conditions=, a row per row of x."
                )
            return None
        coding = self.conditions.coding
        if coding is not None and not isinstance(conditions, Labelled):
            conditions = coding.encode(only(conditions, self.conditions.columns))
        rows = self.conditions.read(conditions, "conditions", values.device)
        if self.num_given:  # One design may serve all sessions.
            rows = rows.expand(len(values), *rows.shape[1:]) if len(rows) == 1 else rows
            for ours, theirs in zip(
                *(lengths_of(v).tolist() for v in (rows, values)), strict=False
            ):
                if abs(ours - theirs) > 0:
                    raise ValueError(
                        f"A session has {theirs:.0f} row(s) and its conditions have {ours:.0f}. "
                        "Pass, and simulate, one row for each row of the conditions."
                    )
        if len(rows) != len(values):
            raise ValueError(
                f"conditions has {len(rows)} row(s) and x has {len(values)}. Pass one row of "
                "conditions for each row of x."
            )
        check_finite(rows, "conditions", "Conditions must be known: leave those trials out.")
        return rows.reshape(len(rows), -1)

    def rows(self, observation: Observation, summary_fn: SummaryFn | None) -> Tensor:
        """The flat rows that are modelled, as a new tensor."""
        values, conditions = observation
        if self.packed:
            steps, known = values.reshape(*values.shape[:2], -1), conditions
            if self.num_given and conditions is not None:
                steps, known = torch.cat([steps, conditions.view(*steps.shape[:2], -1)], 2), None
            last = [] if known is None else [known]
            return torch.cat([steps[:, 1:].flatten(1), steps[:, 0, :1], *last], 1)
        raw = [values.reshape(len(values), -1)] * self.keeps_raw
        last = [] if conditions is None else [conditions]
        return torch.cat([*raw, summarise(values, summary_fn, self.listed), *last], 1)

    def check(self, values: Tensor, name: str, allow_missing: bool) -> None:
        """Raise if an observation's values are not finite, where they have to be."""
        if (self.packed or self.listed) and not self.num_given and allow_missing:
            check_finite(
                values, name, "Where lengths vary, no value may be missing. Drop those rows."
            )
        check_observed(values, name, allow_missing)

    def labelled(self, x: Any, name: str) -> Labelled:
        """One or several simulations as they come, without the columns that are not ours."""
        return read_beside(only(x, self.columns), name, self.columns, self.index, True)

    def read(
        self, x: Any, name: str, device: torch.device | str, simulated: bool = False
    ) -> Tensor:
        """Convert one or several simulations to shape `(n, *shape)`, matching columns by name."""
        read = self.labelled(x, name)
        if self.units is not None and not simulated and not isinstance(x, Tensor):
            self._check_units(read, name)
        read = read.in_units(self.units or {}, name)
        if self.packed or self.listed:
            values = self._packed(read, name, simulated)
        elif isinstance(read, Ragged):
            values = self._of_one_length(read, name, simulated)
        else:
            values = self._shaped(read.ordered(self.columns, name, self.index), name)
        vocabulary = self.vocabulary or Vocabulary({})
        values = vocabulary.coded(values, self.columns, read.words, name)
        if not simulated and not self.packed:
            vocabulary.check_coded(values, self.columns, name)
        return values.to(device)

    def _check_units(self, x: Labelled, name: str) -> None:
        for column in x.names or ("",):
            own, known = unit_of(x.units, column), unit_of(self.units or {}, column)
            if bool(own) != bool(known):
                warn(
                    f"{name} holds {own or 'plain numbers'}{f' in {column!r}' * bool(column)}, and "
                    f"the simulations hold {known or 'plain numbers'}. The numbers are taken as "
                    "counts of that unit. Make both durations, or both numbers, to be sure."
                )

    def _of_one_length(self, x: Ragged, name: str, simulated: bool) -> Tensor:
        """Where the first simulations had one length, any other counts as a failure."""
        arrays, failure = x.each(self.columns, name), x.values.new_full(self.shape, math.nan)
        rows = [a if a is not None and a.shape == self.shape else failure for a in arrays]
        if not simulated or all(row is failure for row in rows):
            raise ValueError(
                f"{name} holds arrays of different lengths, or empty ones, but one simulation has "
                f"shape {self.shape}. Pass that shape."
            )
        return torch.stack(rows)

    def _packed(self, x: Labelled, name: str, simulated: bool) -> Tensor:
        room, item = self.shape[0] - 1, self.shape[1:]
        arrays: Sequence[Tensor | None] | Tensor
        if isinstance(x, Ragged):
            arrays = x.each(self.columns, name)
        else:
            values = x.ordered(self.columns, name) if x.values.numel() else x.values.view(0, *item)
            if not simulated and is_packed(values, self.shape):
                return values
            if math.prod(item) == 1 and (values.ndim == 1 or (values.shape[1:] == (1,))):
                values = values if simulated else values.reshape(-1, *item)
            arrays = values if simulated or values.ndim > 1 + len(item) else values[None]
        if self.listed and simulated:  # A summary must see every item.
            room = max([room, *(len(a) for a in arrays if a is not None and a.ndim)])
        for array in arrays[:1] if isinstance(arrays, Tensor) else arrays:
            if array is not None and (not array.ndim or len(array) and array.shape[1:] != item):
                raise ValueError(
                    f"{name} has shape {tuple(array.shape)}, but one simulation has shape "
                    f"{('any length', *item)}. Pass that shape, or a list of several."
                )
            if array is not None and len(array) > room and (not simulated or self.num_given):
                raise ValueError(
                    f"{name} has {len(array)} rows, and the fit knows at most {room}. Simulate "
                    "anew for these data, with one row for each row of any conditions."
                )
        if not isinstance(arrays, Tensor):
            arrays = [a if a is None else a.reshape(len(a), *item) for a in arrays]
        return pack(arrays, room, item)

    def _shaped(self, values: Tensor, name: str) -> Tensor:
        shape, size = tuple(values.shape), math.prod(self.shape)
        fits = (self.shape, (size,), (*self.shape, 1))
        if values.numel() and (
            shape in fits or shape[1:] in fits or (size == 1 and len(shape) < 2)
        ):
            return values.reshape(-1, *self.shape)
        raise ValueError(
            f"{name} has shape {shape}, but one simulation has shape {self.shape}. Pass that "
            "shape, or stack several along a new first axis."
        )


def _apply(summary_fn: SummaryFn, values: Tensor, listed: bool) -> Any:
    """Call the function on the first kind of array that it accepts, the most precise first."""
    errors = []
    for convert in (Tensor.clone, Tensor.float, lambda v: v.cpu().numpy().copy()):
        try:
            with torch.no_grad():
                return summary_fn(list(map(convert, unpack(values))) if listed else convert(values))
        except (RuntimeError, TypeError, AttributeError) as error:
            errors.append(error)
    raise errors[0]


def _summaries(values: Tensor, summary_fn: SummaryFn, listed: bool) -> Tensor:
    if listed and (failed := lengths_of(values).isnan()).any() and not failed.all():
        values = values.clone()  # A failure has no items, so a success stands in for it.
        values[failed] = values[~failed][0]
    given = _apply(summary_fn, values, listed)
    result = as_tensor(given, "The result of summary_fn", values.device)
    if result.shape[:1] != values.shape[:1]:
        raise ValueError(
            f"summary_fn turned {len(values)} simulations into shape {tuple(result.shape)}. "
            "It must take a batch and return one row of summaries per simulation."
        )
    return result


def summarise(values: Tensor, summary_fn: SummaryFn | None, listed: bool = False) -> Tensor:
    """The values or their summaries as flat rows. A failed simulation stays failed."""
    flat = values.reshape(len(values), -1)
    if summary_fn is None:
        return flat
    rows = _summaries(values, summary_fn, listed).reshape(len(values), -1)
    return torch.where(finite_rows(flat)[:, None], rows, math.nan)
