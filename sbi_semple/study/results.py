"""A simulator's batches: how they are stored, matched with each other and handed back."""

import math
import re
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs import Labelled, Ragged, finite, join_ragged, with_words, words_of
from sbi_semple.simulation import OUTPUT
from sbi_semple.storage import Checkpoint

# Fewer simulations than this may have one length by chance, though lengths vary.
MIN_EQUAL_LENGTHS = 8


def to_stored(x: Labelled) -> object:
    """A batch as plain values."""
    if isinstance(x, Ragged):
        arrays = x.each(x.names, OUTPUT)
        items = torch.cat([a for a in arrays if a is not None] or [x.values[:0, 0]])
        lengths = [None if array is None else len(array) for array in arrays]
        labels = {"names": x.names, "words": sorted(x.words), "units": dict(x.units)}
        return {"items": items, "lengths": lengths, **labels}
    if x.words or x.listed or x.units:
        return x.values, x.names, x.index, sorted(x.words), x.listed, dict(x.units)
    return (x.values, x.names, x.index) if x.names or x.index else x.values


def from_stored(stored: Any) -> Labelled:
    """The batch behind `to_stored`."""
    if isinstance(stored, dict):
        parts = stored["items"].split([length or 0 for length in stored["lengths"]])
        arrays = [None if n is None else a for n, a in zip(stored["lengths"], parts, strict=True)]
        ragged = Ragged.listing(arrays, stored["names"], frozenset(stored["words"]))
        return replace(ragged, units=stored.get("units", {}))
    x = Labelled(stored) if isinstance(stored, Tensor) else Labelled(*stored)
    return replace(x, words=frozenset(x.words))


def batch_name(round: str, start: int, unit: int) -> str:
    """That of a round's batch from this row on. The `unit` is the study's first batch size."""
    number, beyond = divmod(start, unit)
    return f"{round}-batch-{number}" + f"+{beyond}" * bool(beyond)


def stored_batches(store: Checkpoint, round: str, unit: int) -> dict[int, str]:
    """The names of a round's finished batches, by their first rows."""
    names = store.names(f"{round}-batch-*")
    found = (re.fullmatch(r".*-batch-(\d+)(\+\d+)?", name) for name in names)
    return {int(each[1]) * unit + int(each[2] or 0): each[0] for each in found if each}


def as_given(x: Labelled) -> Any:
    """A batch as a tensor, an array if it holds text, or a list if its lengths vary."""
    if isinstance(x, Ragged):
        return [a if a is None else with_words(a, x.words) for a in x.each(x.names, OUTPUT)]
    return with_words(x.values, x.words)


class Matcher:
    """Holds batches against the first that has a result.

    Args:
        varies: Whether their lengths are known to differ.
    """

    def __init__(self, varies: bool) -> None:
        self.first: Labelled | None = None
        self._varies = varies

    def accepted(self, x: Labelled) -> Labelled:
        """A batch with its labels in the order of the first. Raises if it differs in any."""
        if not finite(x.values).any():
            return x
        self.first = first = self.first or x
        x = x.in_units(first.units, OUTPUT)
        shape, usual = x.values.shape[1:], first.values.shape[1:]
        few = min(len(x.values), len(first.values)) < MIN_EQUAL_LENGTHS
        self._varies |= isinstance(x, Ragged) or (few and x.listed and shape[:1] != usual[:1])
        if self._varies:
            return x
        if shape != usual:
            raise ValueError(
                f"The simulator returned shape {tuple(shape)} after {tuple(usual)}. Return one "
                "shape always, or a list of arrays if their lengths vary; after changing the "
                "simulator, use a new checkpoint."
            )
        return replace(first, values=x.ordered(first.names, OUTPUT, first.index), words=x.words)

    def together(self, parts: list[Labelled]) -> Labelled:
        """Batches that have yet to be accepted, one after another."""
        return self.joined(list(map(self.accepted, parts)))

    def joined(self, parts: list[Labelled]) -> Labelled:
        """Accepted batches one after another."""
        if self._varies:
            return join_ragged(parts, OUTPUT)
        first = self.first or Labelled(parts[0].values.new_empty(0))
        values = [
            x.values
            if finite(x.values).any()
            else x.values.new_full((len(x.values), *first.values.shape[1:]), math.nan)
            for x in parts
        ]
        return replace(first, values=torch.cat(values), words=words_of(parts))
