"""Holding some simulations against the observed table, to learn what each column is."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from sbi_semple.cli.observed import Observed
from sbi_semple.cli.outcomes import SIMULATION, Roles
from sbi_semple.cli.rowlabels import Label, RowLabels, codes_of, label_of, labels_in, places
from sbi_semple.files import ROW_NAMES, Columns, folded, nearest

# What R's and pandas' readers call a column of row numbers that had no name.
NAMELESS = re.compile(r"\.\.\.\d+|Unnamed: \d+")
STEPS = re.compile(r"\[?(t|time|steps?|ticks?|days?)\]?", re.I)
# Labels are those that recur in so many simulations, but for this share that may have broken off.
MAX_COMPARED, BROKEN_SHARE = 50, 0.25
# A program that repeats a parameter may round it by this share of its largest value.
ECHO_ERROR = 0.01


def _counts_up(labels: Sequence[Label]) -> bool:
    return len(labels) > 1 and any(list(labels) == list(range(k, k + len(labels))) for k in (0, 1))


def _sorted(rows: Iterable[tuple[Label, ...]]) -> list[tuple[Label, ...]]:
    return sorted(rows, key=lambda row: [(isinstance(label, str), label) for label in row])


def _are_words(labels: Sequence[Label]) -> bool:
    return all(isinstance(label, str) and label for label in labels)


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
        self.observed, self.table, self._owners = observed, table, owners
        ends = np.cumsum(np.bincount(owners))[:-1]
        groups = [rows for rows in np.split(np.argsort(owners, kind="stable"), ends) if len(rows)]
        self.sizes, self._groups = sorted({len(rows) for rows in groups}), groups[:MAX_COMPARED]
        self.pairs, self.ignored, self.concerns = dict[str, str](), dict[str, str](), list[str]()
        shared, several = self._shared(inputs), session or self.sizes[-1] > 1
        labels = self._labels(shared) if several and not session else None
        for name in (
            name for name in shared if name not in self.pairs and self._numbers_rows(name)
        ):
            self.ignored[name] = "it holds row numbers"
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
                self.ignored[name] = "it holds row numbers"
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
        return (
            own.dtype != object and not (abs(own - values) > ECHO_ERROR * abs(values).max()).any()
        )

    def _numbers_rows(self, name: str) -> bool:
        labels = labels_in(self.table, name)
        within = self.sizes[-1] > 1 and all(
            labels[rows[0]] in (0, 1) if len(rows) == 1 else _counts_up([labels[k] for k in rows])
            for rows in self._groups
        )
        return within or (len(labels) > 3 and _counts_up(labels))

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

    def _recurring(self, names: list[str], in_order: bool) -> list[tuple[Label, ...]] | None:
        """The rows of these columns that nearly all simulations have."""
        columns = []
        for name in names:
            columns.append(labels := labels_in(self.table, name))
            if name == ROW_NAMES:  # R numbers the repeats of a name.
                levels = list(dict.fromkeys(labels[row] for row in self._groups[0]))
                codes = codes_of(labels, levels, numbered=True)
                columns[-1] = [
                    own if k < 0 else levels[k] for k, own in zip(codes, labels, strict=True)
                ]
        each = ([tuple(own[row] for own in columns) for row in rows] for rows in self._groups)
        found = Counter(tuple(rows if in_order else _sorted(rows)) for rows in each)
        rows, count = found.most_common(1)[0]
        common = count > max(1, (1 - BROKEN_SHARE) * len(self._groups) - 0.5)
        return list(rows) if common and len(set(rows)) > 1 else None

    def _candidates(self, shared: list[str]) -> dict[str, str]:
        """Pairs of columns that may label rows: of one name, or else of the same words."""
        data, table, pairs = self.observed.table, self.table, {name: name for name in shared}
        spare = [ROW_NAMES] * table.has_row_names + [n for n in table.names if not data.find(n)]
        firsts = dict[str, set[Label]]()
        for name in spare:
            cells = table.cells(name)
            firsts[name] = {label_of(cells[row]) for row in self._groups[0]}
        for name in [ROW_NAMES] * data.has_row_names + list(self.ignored):
            if _are_words(labels := labels_in(data, name)):
                alike = [own for own, words in firsts.items() if set(labels) <= words]
                if name == ROW_NAMES and _are_words(list(firsts.get(name, [0.0]))):
                    alike = [name]
                if alike:
                    pairs[name] = alike[0]
        return pairs

    def _labels(self, shared: list[str]) -> RowLabels | None:
        """The columns whose cells are the same in every simulation, and tell its rows apart."""
        pairs, seen = self._candidates(shared), self.observed.table
        steady = [name for name, own in pairs.items() if self._recurring([own], True)]
        if not steady:  # The rows may come in any order. Words are likelier to label them.
            for name in sorted(pairs, key=lambda name: not _are_words(labels_in(seen, name))):
                others = set(shared) - {*steady, name}
                if others and self._recurring([pairs[n] for n in (*steady, name)], False):
                    steady += [name] * bool(self._recurring([pairs[name]], False))

        def rows_of(names: list[str]) -> list[tuple[Label, ...]]:
            own = [pairs[name] for name in names]
            return self._recurring(own, True) or self._recurring(own, False) or []

        def is_needed(name: str) -> bool:
            """Whether it labels rows, and is no row number or outcome that happened not to vary."""
            own, data = [label for (label,) in rows_of([name])], labels_in(seen, name)
            renumbered = len(own) == len(data) and set(own) != set(data) and _counts_up(own)
            if renumbered and not STEPS.fullmatch(name):
                return False
            # Where lengths vary, data that end early say something by that.
            if len(self.sizes) > 1 and len(data) < len(own) and data == own[: len(data)]:
                return False
            if _are_words(own) or len(set(own)) == len(own) or Counter(own) == Counter(data):
                return True
            rest = [other for other in steady if other != name]
            return bool(rest) and len(set(rows_of(rest))) < len(set(rows_of(steady))) == len(own)

        self.pairs = {name: pairs[name] for name in steady if is_needed(name)}
        names, rows = list(self.pairs.values()), rows_of(list(self.pairs)) if self.pairs else []
        if not rows:  # A step's number puts rows in order, even if the data do not have it.
            self.pairs, names = {}, [name for name in self.table.names if STEPS.fullmatch(name)][:1]
            rows = (names and not seen.find(names[0]) and self._recurring(names, False)) or []
            if not rows or len(set(rows)) < len(rows) or self._recurring(names, True):
                return None
        for name in self.pairs:
            self.ignored.pop(name, None)
        return RowLabels.of(dict(zip(names, map(list, zip(*rows, strict=True)), strict=True)))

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
            falls = len(set(labels)) == len(labels) > 2 and labels == _sorted(labels)[::-1]
            timed = STEPS.fullmatch(name) or "date" in name.lower()
            if not self.observed.individual and (falls or (timed and labels != _sorted(labels))):
                self.concerns.append(
                    f"The observed rows are not in ascending order of {name!r}, and are matched "
                    "with a simulation's by position. Let the simulations have that column too."
                )

    def order(self) -> np.ndarray:
        """The observed rows, in the order in which a simulation has them."""
        observed, labels = self.observed, self.roles.labels
        if labels is None or not self.pairs:
            return np.arange(len(observed.table))
        keys = labels.keys([labels_in(observed.table, name) for name in self.pairs])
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
        keys = labels.keys([labels_in(self.observed.table, name) for name in self.pairs])
        owners = self.observed.owners
        wanted = [keys[row] for row in order if owners[row] == owners[order[0]]]
        return replace(self.roles, labels=replace(labels, wanted=wanted))
