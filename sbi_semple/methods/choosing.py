"""The tournament: first for each part of `x`, and then among whole likelihoods."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from sbi_semple.likelihood import Table, contrast, grouped, winner
from sbi_semple.methods.describing import sketch
from sbi_semple.methods.drafts import Draft, drafts_of
from sbi_semple.methods.finishing import Workshop
from sbi_semple.methods.parts import kind_of
from sbi_semple.methods.readings import Menu, Offer

# A choice that won near the posterior stands for another proposal, and for the result too if it
# won on this many simulations.
SETTLING_ROWS = 8_000


@dataclass(frozen=True)
class Entry:
    """Drafts whose product is a likelihood, and the best rivals that they have beaten."""

    drafts: tuple[Draft, ...]
    beaten: tuple[str, ...] = ()

    @classmethod
    def product(cls, entries: Iterable["Entry"]) -> "Entry":
        entries = list(entries)
        return cls(sum((e.drafts for e in entries), ()), sum((e.beaten for e in entries), ()))


class Chooser:
    """One round's choice.

    Args:
        workshop: Fits the experts, under the user's settings.
        table: The simulations.
        menu: Their readings.
        num_trials: How many an observation has.
        may_summarise: Whether summaries may take the place of values.
    """

    def __init__(
        self, workshop: Workshop, table: Table, menu: Menu, num_trials: int, may_summarise: bool
    ) -> None:
        self._workshop, self._table, self._menu = workshop, table, menu
        self._num_trials, self._may_summarise = num_trials, may_summarise
        before, self._interim = workshop.before, not workshop.effort.members
        self._kinds = {kind_of(part.reading) for part in before.parts} if before else set()
        self._settled = before is not None and before.guarded
        self._settled &= self._interim or bool(
            before and before.selection.num_simulations >= SETTLING_ROWS
        )
        self._only_laws = self._interim and before is not None and not before.experts
        longest = max((len(block.columns) for block in menu.blocks), default=1)
        self._held, self._scores = grouped(table.held, longest), dict[Draft, Tensor]()

    def _wanted(self, kind: str) -> bool:
        return not self._settled or kind in self._kinds

    def _contrast(self, entry: Entry) -> Tensor:
        for draft in entry.drafts:
            if draft not in self._scores:
                self._scores[draft] = draft.crossed(self._held)
        return contrast(torch.stack([self._scores[draft] for draft in entry.drafts]).sum(0))

    def _best(self, entries: list[Entry]) -> Entry:
        """Laws for all columns come first, which assume least, then other models of the values.

        Among the rest, the last round's kind does: where the simulations hardly vary a parameter,
        the contrast misses what is lost about it.
        """
        if len(entries) == 1:
            return entries[0]

        def rank(entry: Entry) -> tuple[bool, ...]:
            loses, first = any(draft.loses for draft in entry.drafts), entry.drafts[0]
            kinds = {kind_of(draft.offer.reading) for draft in entry.drafts}
            return loses, loses and kinds != self._kinds, kinds != {"whole"} or bool(first.search)

        entries = sorted(entries, key=rank)
        scores = list(map(self._contrast, entries))
        best = entries.pop(index := winner(scores))
        del scores[index]
        second = max(zip(scores, entries, strict=True), key=lambda pair: float(pair[0].mean()))[1]
        return Entry(best.drafts, (" and ".join(map(sketch, second.drafts)), *best.beaten))

    def _entries(self, offer: Offer) -> list[Entry]:
        entries, shop = [], self._workshop
        for draft in drafts_of(offer, self._num_trials, shop.probe, shop.flexible):
            entries.append(Entry((draft,)))
            if self._only_laws and draft.search is None:  # For a proposal, proven laws will do.
                break
        return entries

    def _by_parts(self) -> tuple[list[Entry], bool]:
        """Likelihoods that read the long parts, and whether the plain columns stand no chance."""
        menu, blocks, parts = self._menu, self._menu.blocks, list[Entry]()
        summaries = self._may_summarise and self._wanted("summaries")
        favoured = "summaries" in self._kinds or len(blocks) + len(menu.loose) > 1
        for block in blocks:
            offers = [offer for offer in menu.exact(block) if self._wanted(kind_of(offer.reading))]
            if summaries and menu.summarise(block, favoured):
                offers.append(menu.columns([block], menu.loose[:0]))
            if not (entries := [entry for offer in offers for entry in self._entries(offer)]):
                return [], False
            parts.append(self._best(entries))
        if len(menu.loose):
            parts.append(self._best(self._entries(menu.columns([], menu.loose))))
        entries = [Entry.product(parts)]
        if summaries and len(parts) > 1:  # Parts may depend on each other beyond θ.
            entries += self._entries(menu.columns(blocks, menu.loose))
        return entries, any(block.decisive for block in blocks)

    def choose(self) -> Entry:
        """The best draft of a likelihood."""
        menu, entries, alone = self._menu, list[Entry](), False
        if menu.blocks and (not self._settled or self._kinds != {"whole"}):
            entries, alone = self._by_parts()
        has_items = any(kind_of(d.offer.reading) == "items" for e in entries for d in e.drafts)
        if not (alone or has_items) and self._wanted("items") and (offers := menu.repeats()):
            entries.insert(0, Entry.product(self._best(self._entries(offer)) for offer in offers))
        if not entries or (self._wanted("whole") and not alone):
            entries += self._entries(menu.whole())
        return self._best(entries)
