"""Finding the columns that label the rows of simulations."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from sbi_semple.cli.rowlabels import Label, RowLabels, codes_of, label_of, labels_in
from sbi_semple.files import ROW_NAMES, Columns

STEPS = re.compile(r"\[?(t|time|steps?|ticks?|days?)\]?", re.I)
# Labels recur in all simulations, but for this share that may have broken off.
BROKEN_SHARE = 0.25


def counts_up(labels: Sequence[Label]) -> bool:
    return len(labels) > 1 and any(list(labels) == list(range(k, k + len(labels))) for k in (0, 1))


def sorted_rows(rows: Iterable[tuple[Label, ...]]) -> list[tuple[Label, ...]]:
    return sorted(rows, key=lambda row: [(isinstance(label, str), label) for label in row])


def _are_words(labels: Sequence[Label]) -> bool:
    return all(isinstance(label, str) and label for label in labels)


class LabelSearch:
    """Looks at the observed `data`, and at a `table` with a group of rows for each simulation."""

    def __init__(self, data: Columns, table: Columns, groups: list[np.ndarray]) -> None:
        self._data, self._table, self._groups = data, table, groups

    def _recurring(self, names: list[str], in_order: bool) -> list[tuple[Label, ...]] | None:
        """The rows of these columns that nearly all simulations have."""
        columns = []
        for name in names:
            columns.append(labels := labels_in(self._table, name))
            if name == ROW_NAMES:  # R numbers the repeats of a name.
                levels = list(dict.fromkeys(labels[row] for row in self._groups[0]))
                codes = codes_of(labels, levels, numbered=True)
                columns[-1] = [
                    own if k < 0 else levels[k] for k, own in zip(codes, labels, strict=True)
                ]
        each = ([tuple(own[row] for own in columns) for row in rows] for rows in self._groups)
        found = Counter(tuple(rows if in_order else sorted_rows(rows)) for rows in each)
        rows, count = found.most_common(1)[0]
        common = count > max(1, (1 - BROKEN_SHARE) * len(self._groups) - 0.5)
        return list(rows) if common and len(set(rows)) > 1 else None

    def _candidates(self, shared: list[str], others: list[str]) -> dict[str, str]:
        """Pairs of columns that may label rows: of one name, or else of the same words."""
        data, table, pairs = self._data, self._table, {name: name for name in shared}
        spare = [ROW_NAMES] * table.has_row_names + [n for n in table.names if not data.find(n)]
        firsts = dict[str, set[Label]]()
        for name in spare:
            cells = table.cells(name)
            firsts[name] = {label_of(cells[row]) for row in self._groups[0]}
        for name in [ROW_NAMES] * data.has_row_names + others:
            if _are_words(labels := labels_in(data, name)):
                alike = [own for own, words in firsts.items() if set(labels) <= words]
                if name == ROW_NAMES and _are_words(list(firsts.get(name, [0.0]))):
                    alike = [name]
                if alike:
                    pairs[name] = alike[0]
        return pairs

    def find(
        self, shared: list[str], ignored: list[str]
    ) -> tuple[dict[str, str], RowLabels | None]:
        """The columns whose cells are the same in every simulation, and tell its rows apart.

        Returns their names in the simulations by their observed names, and their labels. Of the
        observed columns, those `shared` have a namesake there, and those `ignored` have none.
        """
        pairs, seen = self._candidates(shared, ignored), self._data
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
            renumbered = len(own) == len(data) and set(own) != set(data) and counts_up(own)
            if renumbered and not STEPS.fullmatch(name):
                return False
            # Where lengths vary, data that end early say something by that.
            if (
                len(set(map(len, self._groups))) > 1
                and len(data) < len(own)
                and data == own[: len(data)]
            ):
                return False
            if _are_words(own) or len(set(own)) == len(own) or Counter(own) == Counter(data):
                return True
            rest = [other for other in steady if other != name]
            return bool(rest) and len(set(rows_of(rest))) < len(set(rows_of(steady))) == len(own)

        found = {name: pairs[name] for name in steady if is_needed(name)}
        names, rows = list(found.values()), rows_of(list(found)) if found else []
        if not rows:  # A step's number puts rows in order, even if the data do not have it.
            found, names = {}, [name for name in self._table.names if STEPS.fullmatch(name)][:1]
            rows = (names and not seen.find(names[0]) and self._recurring(names, False)) or []
            if not rows or len(set(rows)) < len(rows) or self._recurring(names, True):
                return {}, None
        return found, RowLabels.of(
            dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))
        )
