"""A population's data, individual by individual, as the round loop sees them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs import (
    Coding,
    Design,
    Hierarchy,
    Layout,
    Sessions,
    column_of,
    columns_of,
    grouped_rows,
    paired,
    rows_of,
    separate,
    unpack,
    without,
)
from sbi_semple.study.population import PopulationDraws
from sbi_semple.study.rounds import Rounds
from sbi_semple.study.trainer import Trainer


def _entries(value: Any, name: str) -> list[Any]:
    if (
        isinstance(value, Mapping | str)
        or hasattr(value, "columns")
        or not hasattr(value, "__len__")
        or getattr(value, "ndim", 1) == 0
    ):
        raise TypeError(
            f"{name} needs one entry per individual: pass a list, or an array whose first axis "
            "runs over them. For one long table, name its column by individual=."
        )
    if len(value) < 2:
        raise ValueError(
            f"{name} holds {len(value)} individual(s). Pass at least two, or use infer."
        )
    return list(value)


def _without_key(entries: list[Any], shape: tuple[int, ...]) -> list[Any]:
    """Frames from `groupby` without the column that names them, if the simulator lacks one."""
    if not all(hasattr(entry, "columns") and entry.shape[1] > 1 for entry in entries):
        return entries
    if shape[-1:] == entries[0].shape[1:]:
        return entries
    tables = [columns_of(entry) or {} for entry in entries]
    for key in tables[0]:
        levels = [set(table[key].to_list()) for table in tables if key in table]
        if all(len(each) == 1 for each in levels) and len(set().union(*levels)) == len(entries):
            return [entry[[name for name in entry.columns if name != key]] for entry in entries]
    return entries


def _grouped(table: Any, conditions: Any, column: str) -> tuple[list[Any], list[Any], Any]:
    """The individuals in a long table, with each one's rows of it and of the conditions."""
    groups = grouped_rows(column_of(table, column, "individual"), column)
    count, (table, conditions) = sum(map(len, groups.values())), separate(table, conditions)
    if conditions is not None:
        conditions = paired(conditions, table, "conditions", "x_o")
        first = next(iter((columns_of(conditions) or {"": conditions}).values()))
        if len(first) != count:
            raise ValueError(
                f"conditions has {len(first)} rows and x_o has {count}. Pass one for each."
            )
        conditions = [rows_of(conditions, rows) for rows in groups.values()]
    table = without(table, [column])
    return list(groups), [rows_of(table, rows) for rows in groups.values()], conditions


class PopulationRounds(Rounds):
    """Rounds in which one surrogate learns the likelihood of every individual.

    Attributes:
        population: The posterior under the latest fit.
    """

    population: PopulationDraws

    def __init__(
        self, trainer: Trainer, prior: Hierarchy, x_o: Any, conditions: Any, column: str | None
    ) -> None:
        super().__init__(trainer, None)
        self._labels = None
        if column is not None:
            self._labels, x_o, conditions = _grouped(x_o, conditions, column)
        self._prior, self._entries, self._counts = prior, _entries(x_o, "x_o"), list[int]()
        if conditions is None:
            return
        if (
            columns_of(self._entries[0])
            and separate(self._entries[0], conditions)[1] is not conditions
        ):
            pairs = [separate(entry, conditions) for entry in self._entries]
            self._entries, conditions = map(list, zip(*pairs, strict=True))
        tables = _entries(paired(conditions, x_o, "conditions", "x_o"), "conditions")
        if len(tables) != len(self._entries):
            raise ValueError(
                f"conditions has {len(tables)} entries and x_o has {len(self._entries)}. Pass "
                "one for each individual."
            )
        coding = Coding.of(tables)
        designs = [
            Design.read(paired(table, entry, "An individual's conditions", "its data"), coding)
            for table, entry in zip(tables, self._entries, strict=True)
        ]
        self.design = Sessions.of(designs) if trainer.has_sessions else Design.join(designs)
        self._counts = [len(each.rows) for each in designs]

    @property
    def entries(self) -> list[Any]:
        return self._entries

    def identity(self) -> dict[str, Any]:
        parts = [self._numbers(entry).values.flatten() for entry in self._entries]
        return {
            "x_o": torch.cat(parts),
            "individuals": list(map(len, parts)),
            "conditions": self._known,
            "correlation": self._prior.correlation,
        }

    def observed(self, layout: Layout) -> Tensor:
        keyed = not layout.columns and self._labels is None
        entries, parts = _without_key(self._entries, layout.shape) if keyed else self._entries, []
        for index, entry in enumerate(entries):
            name = f"Individual {self._labels[index] if self._labels else index!r}"
            parts.append(part := layout.read(entry, f"{name} of x_o", "cpu"))
            rows = unpack(part)[0] if layout.num_given else part
            if rows.isnan().all() and (self._labels or not self.trainer.state.allow_missing):
                raise ValueError(f"{name} has no usable row: every outcome is missing. Drop it.")
            if self._counts and len(rows) != self._counts[index]:
                raise ValueError(
                    f"{name} has {len(rows)} row(s) of x_o and {self._counts[index]} of "
                    "conditions. Pass one row of conditions for each."
                )
        self._sizes = list(map(len, parts))
        return torch.cat(parts)

    def _learn(self, index: int) -> None:
        self.population = PopulationDraws(self.posterior, self._sizes, self._prior, self._labels)

    def _propose(self, num_samples: int) -> Tensor:
        return self.population.propose(num_samples)
