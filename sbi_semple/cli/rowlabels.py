"""Rows that are known by their labels, such as a time or a group, wherever they stand."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sbi_semple.files import ROW_NAMES, TRUTHS, Columns, plain

# A number still names a label if it was rounded by this share of the distance to the next label,
# or to five digits.
GAP_SHARE, ROUNDING = 0.05, 1e-5

Label = float | str
Key = tuple[int, ...]


def label_of(cell: str) -> Label:
    """A cell as what it says, so that `1.0` is `1` and `TRUE`."""
    with suppress(ValueError):
        if not math.isnan(number := float(cell)):
            return number
    text = plain(cell)
    return float(TRUTHS[text.lower()]) if text.lower() in TRUTHS else text


def labels_in(table: Columns, name: str) -> list[Label]:
    """Those of a column, under the file's decimal mark."""
    with suppress(ValueError):
        if (values := table.read([name])[name]).dtype != object and np.isfinite(values).all():
            return values.tolist()
    cells = table.cells(name)
    return list(map({cell: label_of(cell) for cell in set(cells)}.__getitem__, cells))


def codes_of(labels: Sequence[Label], levels: Sequence[Label], numbered: bool = False) -> list[int]:
    """The level that each label names, or −1. R makes row names distinct by `numbered` endings."""
    codes = {level: code for code, level in enumerate(levels)}
    words = {level.casefold(): code for level, code in codes.items() if isinstance(level, str)}
    numbers = np.sort([v for v in levels if isinstance(v, float) and math.isfinite(v)])
    steps = np.diff(numbers)
    gaps = np.minimum(np.r_[steps[:1], steps], np.r_[steps, steps[-1:]]) if len(steps) else [0.0]

    def code_of(label: Label) -> int:
        if isinstance(label, str):
            text = label.casefold()
            stem = len(re.sub(r"[.\d]*$", "", text) if numbered else text)
            starts = (text[:end] for end in range(len(text), stem - 1, -1))
            return next((words[start] for start in starts if start in words), -1)
        if not len(numbers):
            return -1
        level = numbers[place := abs(numbers - label).argmin()]
        slack = max(
            GAP_SHARE * gaps[place], min(ROUNDING * abs(level), gaps[place] / 4 or math.inf)
        )
        return codes[level] if abs(level - label) <= slack else -1

    found = {label: codes[label] if label in codes else code_of(label) for label in set(labels)}
    return [found[label] for label in labels]


def places(
    keys: Sequence[Key], owners: np.ndarray, count: int, wanted: Sequence[Key]
) -> np.ndarray:
    """For each of `count` owners, its row for each wanted key, or −1. Repeats keep their order."""
    columns = dict[Key, list[int]]()
    for place, key in enumerate(wanted):
        columns.setdefault(key, []).append(place)
    rows, seen = np.full((count, len(wanted)), -1), Counter[tuple[int, Key]]()
    for row, pair in enumerate(zip(owners.tolist(), keys, strict=True)):
        if seen[pair] < len(own := columns.get(pair[1], ())):
            rows[pair[0], own[seen[pair]]] = row
        seen[pair] += 1
    return rows


@dataclass(frozen=True)
class RowLabels:
    """Some columns of simulations that label their rows.

    Attributes:
        levels: By column, the labels that it has.
        wanted: The rows to take of each simulation, as codes of those.
    """

    levels: dict[str, list[Label]]
    wanted: list[Key]

    @classmethod
    def of(cls, columns: dict[str, list[Label]]) -> "RowLabels":
        """From the labels of the wanted rows."""
        levels = {name: list(dict.fromkeys(own)) for name, own in columns.items()}
        return cls(levels, cls(levels, []).keys(list(columns.values())))

    def keys(self, columns: Sequence[Sequence[Label]]) -> list[Key]:
        """Those of rows with these labels."""
        pairs = zip(columns, self.levels.items(), strict=True)
        codes = [codes_of(own, levels, name == ROW_NAMES) for own, (name, levels) in pairs]
        return list(zip(*codes, strict=True))

    def rows(self, table: Columns, owners: np.ndarray, count: int) -> np.ndarray:
        """The `places` of the wanted rows in a table of simulations."""
        keys = self.keys([labels_in(table, name) for name in self.levels])
        return places(keys, owners, count, self.wanted)
