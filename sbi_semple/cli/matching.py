"""Holding some simulations against the observed table, to learn what each column is."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from sbi_semple.cli.labelling import BROKEN_SHARE, STEPS, LabelSearch, counts_up, sorted_rows
from sbi_semple.cli.observed import Observed
from sbi_semple.cli.outcomes import SIMULATION, Roles
from sbi_semple.cli.rowlabels import Key, RowLabels, label_of, labels_in, places
from sbi_semple.files import Columns, folded, nearest

# What R's and pandas' readers call a column of row numbers that had no name.
NAMELESS = re.compile(r"\.\.\.\d+|Unnamed: \d+")
# So many simulations show what recurs in them.
MAX_COMPARED = 50
# A parameter that a program repeats may have been through float32.
ECHO_ERROR = 1e-6
ROW_NUMBERS = "it holds row numbers"


def _last_digit(cell: str) -> float:
    """The unit of the last digit that a number is written with."""
    found = re.fullmatch(r"[^.,eEdD]*[.,]?(\d*)(?:[eEdD]([+-]?\d{1,2}))?", cell)
    return 10.0 ** (int(found[2] or 0) - len(found[1])) if found else 0.0


class Match:
    """The roles of the columns of the observed table and of a table of simulations.

    Args:
        observed: The data.
        table: The simulations.
        owners: The simulation of each of its rows, from 0.
        inputs: The parameters by name; with their values, if a column of that name may be an
            outcome instead.
        given: For a program, the cells of its conditions.
        session: Whether each simulation got all of those.

    Attributes:
        pairs: By observed name, the column of the simulations that labels the same rows.
        ignored: By observed name, why a column is not used.
        concerns: Sentences on what could have been misread.
    """

    def __init__(
        self,
        observed: Observed,
        table: Columns,
        owners: np.ndarray,
        inputs: dict[str, np.ndarray | None],
        given: dict[str, list[str]],
        session: bool = False,
    ) -> None:
        self.observed, self.table, self._owners, self._inputs = observed, table, owners, inputs
        ends = np.cumsum(np.bincount(owners))[:-1]
        groups = [rows for rows in np.split(np.argsort(owners, kind="stable"), ends) if len(rows)]
        self.sizes, self._groups = sorted({len(rows) for rows in groups}), groups[:MAX_COMPARED]
        self.pairs, self.ignored, self.concerns = dict[str, str](), dict[str, str](), list[str]()
        shared, several = self._shared(inputs), session or self.sizes[-1] > 1
        labels = None
        if several and not session:
            search = LabelSearch(observed.table, table, self._groups)
            self.pairs, labels = search.find(shared, list(self.ignored))
            self.ignored = {n: why for n, why in self.ignored.items() if n not in self.pairs}
        for name in (
            name for name in shared if name not in self.pairs and self._numbers_rows(name)
        ):
            self.ignored[name] = ROW_NUMBERS
        outcomes = [name for name in shared if name not in self.pairs | self.ignored]
        self._check_names(outcomes, inputs)
        seen = observed.outcomes(outcomes)
        numeric = tuple(name for name in outcomes if seen[name].dtype != object)
        echoed = self._echoed(given, session)
        self.roles = Roles(tuple(outcomes), numeric, several, labels, echoed)
        if several and not session and not self.pairs:
            self._doubt_the_order()

    def _shared(self, inputs: dict[str, np.ndarray | None]) -> list[str]:
        """The observed columns that the simulations give too, in the simulations' order."""
        data, shared = self.observed.table, dict[str, str]()
        taken = {data.find(name) for name in self.observed.inputs}
        for name in (name for name in data.names if name not in taken):
            parameter = next((own for own in inputs if folded(own) == folded(name)), None)
            if NAMELESS.fullmatch(name):
                self.ignored[name] = ROW_NUMBERS
            elif folded(name) in (SIMULATION, "seed"):
                self.ignored[name] = "that name is kept for the simulations"
            elif (own := self.table.find(name)) is None:
                self.ignored[name] = "it is not simulated"
            elif parameter is not None and self._repeats(own, inputs[parameter]):
                self.ignored[name] = "the simulations have a parameter in that column"
            elif shared.setdefault(own, name) != name:
                raise ValueError(
                    f"The observed columns {shared[own]!r} and {name!r} both match {own!r} in "
                    f"{self.table.source}. Give them names that differ in a letter or digit."
                )
        return [shared[own] for own in self.table.names if own in shared]

    def _repeats(self, name: str, values: np.ndarray | None) -> bool:
        if values is None:
            return True
        own, values = self.table.read([name])[name], values[self._owners]
        digits = np.array(list(map(_last_digit, self.table.cells(name))))
        slack = digits / 2 + ECHO_ERROR * abs(values)
        return own.dtype != object and not (abs(own - values) > slack).any()

    def _numbers_rows(self, name: str) -> bool:
        labels = labels_in(self.table, name)
        within = self.sizes[-1] > 1 and all(
            labels[rows[0]] in (0, 1) if len(rows) == 1 else counts_up([labels[k] for k in rows])
            for rows in self._groups
        )
        return within or (len(labels) > 3 and counts_up(labels))

    def _check_names(self, outcomes: list[str], inputs: Iterable[str]) -> None:
        data, table = self.observed.table, self.table
        taken = set(map(folded, [SIMULATION, "seed", *self.observed.inputs, *inputs]))
        seen, given = ([n for n in t.names if folded(n) not in taken] for t in (data, table))
        spare = [name for name in given if not data.find(name) and name not in self.pairs.values()]
        unused = [name for name in seen if not table.find(name) and name not in self.pairs]
        hints = [f"It has no column {n!r}.{hint} " for n in unused if (hint := nearest(n, spare))]
        if hints or not outcomes:
            raise ValueError(
                f"{table.source} has the columns {given[:30]}, and {data.source} has {seen[:30]}. "
                f"{''.join(hints[:1])}Give the outcomes the same names in both, and remove other "
                "columns that look alike."
            )

    def _echoed(self, given: dict[str, list[str]], session: bool) -> tuple[str, ...]:
        """The conditions by which a session's rows are known. Others are only compared."""
        agreeing = list[str]()
        for name in (name for name in given if self.table.find(name)):
            wanted = {own: list(map(label_of, given[own])) for own in (*agreeing, name)}
            labels = RowLabels.of(wanted)
            if session:
                rows = labels.rows(self.table, self._owners, self._owners.max() + 1)
                whole = (rows >= 0).all(1).sum() >= (1 - BROKEN_SHARE) * len(self._groups)
                agrees = bool(whole) and self.sizes[-1] == len(labels.wanted)
            else:
                keys = labels.keys([labels_in(self.table, own) for own in wanted])
                agrees = keys == [labels.wanted[owner] for owner in self._owners]
            if agrees:
                agreeing.append(name)
            else:
                self.concerns.append(
                    f"The program writes other values of {name!r} than it was given. Its rows are "
                    "taken to be in the order of its input; check that they are."
                )
        return tuple(agreeing) if session else ()

    def _doubt_the_order(self) -> None:
        for name in self.ignored:
            labels = [(label,) for label in labels_in(self.observed.table, name)]
            falls = len(set(labels)) == len(labels) > 2 and labels == sorted_rows(labels)[::-1]
            timed = STEPS.fullmatch(name) or "date" in name.lower()
            if not self.observed.individual and (
                falls or (timed and labels != sorted_rows(labels))
            ):
                self.concerns.append(
                    f"The observed rows are not in ascending order of {name!r}, and are matched "
                    "with a simulation's by position. Let the simulations have that column too."
                )

    @cached_property
    def _spare(self) -> list[str]:
        """The simulations' columns that are not modelled, and repeat nothing that they got."""
        used = [SIMULATION, "seed", *self._inputs, *self.observed.inputs, *self.roles.outcomes]
        found = {self.table.find(name) for name in (*used, *self.pairs.values())}
        return [n for n in self.table.names if n not in found and not NAMELESS.fullmatch(n)]

    @cached_property
    def further_labels(self) -> tuple[str, ...]:
        """Those of them that vary within a simulation, and are the same in all."""

        def is_label(name: str) -> bool:
            cells = self.table.cells(name)
            each = {tuple(cells[row] for row in rows[: self.sizes[0]]) for rows in self._groups}
            return len(each) == 1 and len(set(each.pop())) > 1

        return tuple(filter(is_label, self._spare))

    @property
    def derived(self) -> tuple[str, ...]:
        """The rest of them."""
        return tuple(name for name in self._spare if name not in self.further_labels)

    def row_names(self, rows: np.ndarray) -> list[str]:
        """The observed columns that label these rows of one simulation, or else one that could."""
        if self.pairs or not self.roles.several:
            return list(self.pairs)
        for name, why in self.ignored.items():
            labels = [
                (label,) for label in np.array(labels_in(self.observed.table, name), object)[rows]
            ]
            if (
                why != ROW_NUMBERS
                and len(set(labels)) == len(rows)
                and labels == sorted_rows(labels)
            ):
                return [name]
        return []

    @cached_property
    def _observed_keys(self) -> list[Key]:
        assert self.roles.labels is not None
        return self.roles.labels.keys([labels_in(self.observed.table, name) for name in self.pairs])

    def order(self) -> np.ndarray:
        """The observed rows, in the order in which a simulation has them."""
        observed, labels = self.observed, self.roles.labels
        if labels is None or not self.pairs:
            return np.arange(len(observed.table))
        keys = self._observed_keys
        rows = places(keys, observed.owners, observed.owners.max() + 1, labels.wanted)
        for row in np.setdiff1d(np.arange(len(keys)), rows)[:1]:
            own = {name: observed.table.cells(name)[row] for name in self.pairs}
            known = {name: levels[:8] for name, levels in labels.levels.items()}
            raise ValueError(
                f"{observed.table.source}, line {observed.table.lines[row]}: a simulation has no "
                f"{'further ' * (keys[row] in labels.wanted)}row for {own}. Its labels begin "
                f"{known}. Simulate a row for each observed one, or name those columns as "
                'conditions with structure = "session".'
            )
        if ((rows < 0) != (rows[0] < 0)).any():
            raise ValueError(
                f"The individuals differ in their {list(self.pairs)}. Name those columns as "
                'conditions, with structure = "session".'
            )
        return rows[rows >= 0]

    def roles_for(self, order: np.ndarray) -> Roles:
        """The roles under which simulations have the observed rows, in this order."""
        if (labels := self.roles.labels) is None or not self.pairs:
            return self.roles
        self.order()  # This raises at a row that no simulation has.
        keys, owners = self._observed_keys, self.observed.owners
        wanted = [keys[row] for row in order if owners[row] == owners[order[0]]]
        return replace(self.roles, labels=replace(labels, wanted=wanted))
