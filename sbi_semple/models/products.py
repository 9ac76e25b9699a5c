"""Shares of `x` that are independent given `θ`, each with a search of its own.

q(x | θ) = Πₖ q(xₖ | θ)
"""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from sbi_semple.factorisations import Block
from sbi_semple.likelihood import MAX_FULL_DIM, subsample
from sbi_semple.search import Candidate, Choice, Entry, Fit, Simulations, choose, entries_of
from sbi_semple.summaries import find_repeats

# The simulations in which like columns are sought. With fewer than the first, any would pass.
MIN_SCANNED_ROWS, SCANNED_ROWS = 70, 2_000


class Product(Candidate):
    """Each share's model is chosen in the first fit, and goes on in later ones."""

    def __init__(self, shares: dict[Simulations, list[Entry]]) -> None:
        self._shares, self._choices = shares, list[Choice]()

    def cost(self, rows: int) -> float:
        return sum(min(e.candidate.cost(rows) for e in own) for own in self._shares.values())

    def fit(self, rows: int) -> bool:
        if self._choices:
            return all(choice.fit(rows) for choice in self._choices)
        choices = [choose(entries, share, rows) for share, entries in self._shares.items()]
        self._choices = list(filter(None, choices))
        return all(choices)

    def crossed(self, rows: Tensor) -> Tensor:
        return torch.stack([each.entry.candidate.crossed(rows) for each in self._choices]).sum(0)

    def finish(self) -> Fit:
        fits = [choice.finish() for choice in self._choices]
        return Fit(
            sum((fit.parts for fit in fits), ()),
            "; ".join(fit.description for fit in fits),
            sum(fit.score for fit in fits),
            winners=sum((fit.winners for fit in fits), ()),
            beaten=sum((fit.beaten for fit in fits), ()),
            missed=sum(fit.missed for fit in fits),
        )

    @property
    def description(self) -> str:
        return " and ".join(each.entry.candidate.description for each in self._choices)

    @property
    def loses(self) -> bool:
        return any(each.entry.candidate.loses for each in self._choices)


def _product(simulations: Simulations, blocks: list[Block], loose: Tensor) -> Iterator[Entry]:
    shares = [simulations.share([block], loose[:0]) for block in blocks]
    shares = [simulations.share([], loose)] * bool(len(loose)) + shares
    if len(shares) == 1:
        yield from entries_of(shares[0])
        return
    shares = [replace(share, budget=simulations.budget / len(shares)) for share in shares]
    entries = {share: entries_of(share) for share in shares}
    # A length is all that can be learned where nearly all outputs are empty.
    entries = {s: own for s, own in entries.items() if own or not s.block or not s.block.length}
    if all(entries.values()):
        yield Entry((), Product(entries))


def of_parts(simulations: Simulations) -> Iterator[Entry]:
    """Each long part by itself, and the loose columns."""
    if simulations.whole and len(simulations.blocks) + bool(len(simulations.loose)) > 1:
        yield from _product(simulations, simulations.blocks, simulations.loose)


def of_repeats(simulations: Simulations) -> Iterator[Entry]:
    """Like columns that lie anywhere in `x` as a sample, and the others that tell anything."""
    table, data, width = simulations.table, simulations.data, len(simulations.table.modelled)
    unnamed = simulations.options.structure in ("auto", "vector") and data.num_given is None
    if not (simulations.whole and unnamed and 1 < width <= MAX_FULL_DIM):
        return
    rows = subsample(data.valid.nonzero()[:, 0], SCANNED_ROWS)
    if len(rows) < MIN_SCANNED_ROWS or not all(b.placed and b.ordered for b in simulations.blocks):
        return
    inputs = torch.cat([table.theta[rows], table.values[rows][:, table.conditions]], 1)
    inputs = (inputs - inputs.mean(0)) / inputs.std(0).clamp_min(1e-12)
    if (found := find_repeats(table.values[rows, :width], inputs)) is not None:
        repeats, rest = found
        simulations = replace(simulations, skips_columns=repeats.numel() + len(rest) < width)
        yield from _product(simulations, [Block(table, repeats, rest[:0], "sample")], rest)
