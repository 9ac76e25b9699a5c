"""The tournament: first for each part of `x`, and then among whole likelihoods."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sbi_semple.likelihood import Table, contrast, grouped, missed, winner
from sbi_semple.methods.describing import sketch
from sbi_semple.methods.drafts import Draft, drafts_of
from sbi_semple.methods.finishing import Workshop
from sbi_semple.methods.parts import kind_of
from sbi_semple.methods.readings import (
    MAX_SCANNED_VALUES,
    MAX_SHORT_VALUES,
    MIN_POOLED_GAIN,
    Block,
    Items,
    Menu,
    Offer,
    Signal,
)
from sbi_semple.methods.screening import SCREEN_MARGIN, pilot_score
from sbi_semple.methods.signals import SignalFit

# A choice that won near the posterior stands for another proposal, and for the result too if it
# won on this many simulations.
SETTLING_ROWS = 8_000
# A model that picks a simulation's own parameters out of 32 this surely makes a good proposal.
PROPOSING_CONTRAST = -0.7


@dataclass(frozen=True)
class Entry:
    """Drafts whose product is a likelihood, and the best rivals that they have beaten.

    Attributes:
        missed: The nats that those rivals find and they do not.
    """

    drafts: tuple[Draft, ...]
    beaten: tuple[str, ...] = ()
    missed: float = 0.0

    @property
    def loses(self) -> bool:
        return any(draft.loses for draft in self.drafts)

    @property
    def only_laws(self) -> bool:
        return not any(draft.search for draft in self.drafts)

    @classmethod
    def product(cls, entries: Iterable["Entry"]) -> "Entry":
        entries = list(entries)
        drafts, beaten = sum((e.drafts for e in entries), ()), sum((e.beaten for e in entries), ())
        return cls(drafts, beaten, sum(entry.missed for entry in entries))


def _pilot_score(offer: Offer) -> float:
    reading, table = offer.reading, offer.simulations
    count = offer.read(table.order[:1], table.order[:1] * 0).shape[1]
    count -= reading.num_context + reading.num_conditions
    return pilot_score(offer.read, reading.items, list(range(count)), count, table)


class Chooser:
    """One round's choice.

    Args:
        workshop: Fits the experts, under the user's settings.
        table: The simulations.
        menu: Their readings.
        num_trials: How many an observation has.
        may_summarise: Whether summaries may take the place of values.
        moved: Whether the last choice was made far from these simulations.
    """

    def __init__(
        self,
        workshop: Workshop,
        table: Table,
        menu: Menu,
        num_trials: int,
        may_summarise: bool,
        moved: bool,
    ) -> None:
        self._workshop, self._table, self._menu = workshop, table, menu
        self._num_trials, self._may_summarise = num_trials, may_summarise
        before, self._interim = workshop.before, not workshop.effort.members
        self._kinds = {kind_of(part.reading) for part in before.parts} if before else set()
        self._settled = before is not None and before.guarded
        # More simulations favour a law for each column, which shares no weights.
        exact = before is not None and not before.experts and self._kinds == {"whole"}
        proven = before is not None and before.selection.num_simulations >= SETTLING_ROWS
        self._settled &= self._interim or exact or proven
        self._only_laws = self._interim and before is not None and not before.experts
        # For a proposal, a model of each value that has won once will do.
        self._settled |= (
            self._interim and bool(self._kinds) and not self._kinds & {"whole", "summaries"}
        )
        self._settled &= not (moved and before and before.guarded)
        # Whether one mixture of all parts' summaries has won for good.
        self._joined = self._settled and before is not None and len(before.parts) == 1
        self._joined &= len(menu.blocks) + bool(len(menu.loose)) > 1
        longest = max((len(block.columns) for block in menu.blocks), default=1)
        self._held, self._scores = grouped(table.held, longest), dict[Draft, Tensor]()

    def _wanted(self, kind: str) -> bool:
        return not self._settled or kind in self._kinds

    def _crossed(self, entry: Entry) -> Tensor:
        for draft in entry.drafts:
            if draft not in self._scores:
                self._scores[draft] = draft.crossed(self._held)
        return torch.stack([self._scores[draft] for draft in entry.drafts]).sum(0)

    def _contrast(self, entry: Entry) -> Tensor:
        return contrast(self._crossed(entry))

    def _missed(self, entry: Entry, rival: Entry) -> float:
        return missed(self._crossed(entry), self._crossed(rival))

    def _best(self, entries: list[Entry]) -> Entry:
        """Laws for all columns come first, which assume least, then other models of the values.

        Among the rest, the last round's kind does: where the simulations hardly vary a parameter,
        the contrast misses what is lost about it.
        """
        if len(entries) == 1:
            return entries[0]

        def rank(entry: Entry) -> tuple[bool, ...]:
            loses, first = entry.loses, entry.drafts[0]
            kinds = {kind_of(draft.offer.reading) for draft in entry.drafts}
            return loses, loses and kinds != self._kinds, kinds != {"whole"} or bool(first.search)

        entries = sorted(entries, key=rank)
        scores = list(map(self._contrast, entries))
        index = winner(scores)
        other = max({*range(len(scores))} - {index}, key=lambda k: float(scores[k].mean()))
        best, second = entries[index], entries[other]
        # Values' errors add up to a shift, while lost information only widens. So laws that
        # surely miss something must beat summaries as clearly as those had to beat them.
        doubted = best.only_laws and second.loses and self._missed(best, second) > 0
        if doubted and not winner([scores[other], scores[index]]):
            best, second = second, best
        # Experts are still drafts here, so only a model that is final, or loses, can be blamed.
        lost = self._missed(best, second) if best.loses or best.only_laws else 0.0
        beaten = (" and ".join(map(sketch, second.drafts)), *best.beaten)
        return Entry(best.drafts, beaten, max(lost, best.missed))

    def _entries(self, offer: Offer) -> list[Entry]:
        entries, shop = [], self._workshop
        for draft in drafts_of(offer, self._num_trials, shop.probe, shop.flexible):
            entries.append(Entry((draft,)))
            if self._only_laws and draft.search is None:  # For a proposal, proven laws will do.
                break
        return entries

    def _exact(self, offers: list[Offer]) -> list[Entry]:
        """Of readings of the same values, the best by a screen, and a favourite if it is close.

        That is the last round's kind, or else the first, which assumes least.
        """
        offers = [o for o in offers if self._workshop.flexible or isinstance(o.reading, Items)]
        signals = {o: SignalFit(o) for o in offers if isinstance(o.reading, Signal)}
        offers = [offer for offer in offers if offer not in signals or signals[offer].moves]
        if len(offers) > 1:
            scores = {
                o: signals[o].pilot_score() if o in signals else _pilot_score(o) for o in offers
            }
            best = max(offers, key=scores.__getitem__)
            favourite = max(offers, key=lambda offer: kind_of(offer.reading) in self._kinds)
            close = scores[best] - scores[favourite] < SCREEN_MARGIN * best.reading.cost
            offers = [best, favourite] if close and favourite is not best else [best]
        entries = list[Entry]()
        for offer in offers:
            if offer in signals:
                signals[offer].add_laws()
                entries.append(Entry((Draft(offer, offer.table, [signals[offer]]),)))
            else:
                entries += self._entries(offer)
        return entries

    def _polished(self, entry: Entry, thorough: bool) -> Entry:
        for draft in entry.drafts:
            self._scores.pop(draft, None)
            for fit in draft.laws:
                fit.polish(thorough)
        return replace(entry, missed=0.0)

    def _summaries(self, block: Block, favoured: bool, quick: bool = False) -> list[Entry]:
        menu = self._menu
        learned = menu.summarise(block, favoured, quick)
        return self._entries(menu.columns([block], menu.loose[:0])) if learned else []

    def _worth_laws(self, block: Block, favoured: bool) -> bool:
        """Whether models of each value could repay their cost, beside experts on all of them.

        They seldom do where linear features tell all, nor for a proposal from a short block.
        """
        size, won = block.columns.numel(), self._kinds - {"whole", "summaries", "columns"}
        if size > MAX_SCANNED_VALUES or won or self._menu.structure_of(block) == "sample":
            return True
        if self._interim and size <= MAX_SHORT_VALUES:
            return False
        return favoured or self._menu.gain(block) >= MIN_POOLED_GAIN

    def _part(self, block: Block, summaries: bool, favoured: bool) -> Entry | None:
        """The best model of one block."""
        tried = not self._may_summarise or self._worth_laws(block, favoured)
        entries = self._exact(list(self._menu.exact(block, self._wanted))) if tried else []
        if (
            tried and not entries and not summaries and self._settled
        ):  # The blocks are not the last round's.
            entries = self._exact(list(self._menu.exact(block, lambda _: True)))
        if not entries:
            quick = self._interim and block.columns.shape[1] > 1
            entries = self._summaries(block, favoured, quick) if summaries else []
            return self._best(entries) if entries else None
        # A law's error adds up over the values, so a draft of few rows would lose by it.
        if not self._interim:
            entries = [self._polished(entry, len(entries) == 1) for entry in entries]
        best = self._best(entries)
        best = best if self._interim or len(entries) == 1 else self._polished(best, True)
        # Beside a model of each value, so many columns are not worth a mixture of their own.
        wide = block.columns.numel() > MAX_SCANNED_VALUES
        if summaries and self._interim and wide:
            summaries = bool(self._contrast(best).mean() < PROPOSING_CONTRAST)
        if summaries:
            quick = block.columns.shape[1] > 1 and "summaries" not in self._kinds
            rivals = self._summaries(block, favoured or wide, quick)
            if quick and self._best([best, *rivals]).drafts != best.drafts:
                rivals = self._summaries(block, True)
            best = self._best([best, *rivals])
        block.decisive |= wide and not best.drafts[0].loses
        return best

    def _repeats(self) -> Entry | None:
        """The likelihood of like columns that lie anywhere in `x`, if no block holds them."""
        menu = self._menu
        if not self._wanted("items") or any(menu.structure_of(b) == "sample" for b in menu.blocks):
            return None
        parts = [self._best(self._entries(offer)) for offer in menu.repeats()]
        return Entry.product(parts) if parts else None

    def _suffices(self, items: Entry | None) -> bool:
        """Whether items leave nothing over, and features pooled along `x` find no more."""
        blocks = self._menu.blocks
        if items is None or len(items.drafts) > 1 or len(blocks) > 1 or len(self._menu.loose):
            return False
        if not (self._may_summarise and self._wanted("summaries")):
            return self._may_summarise and self._kinds == {"items"}
        return self._best([*self._summaries(blocks[0], False, True), items]).drafts == items.drafts

    def _by_parts(self) -> tuple[list[Entry], bool]:
        """Likelihoods that read the long parts, and whether the plain columns stand no chance."""
        menu, blocks, parts = self._menu, self._menu.blocks, list[Entry]()
        summaries = self._may_summarise and self._wanted("summaries")
        favoured = "summaries" in self._kinds or len(blocks) + len(menu.loose) > 1
        if self._joined and summaries and all(menu.summarise(block, True) for block in blocks):
            return self._entries(menu.columns(blocks, menu.loose)), True
        for block in blocks:
            if (part := self._part(block, summaries, favoured)) is None:
                return [], False
            parts.append(part)
        if len(menu.loose):
            parts.append(self._best(self._entries(menu.columns([], menu.loose))))
        entries = [Entry.product(parts)]
        if len(parts) > 1 and all(block.summary for block in blocks):
            # Parts may depend on each other beyond θ.
            entries += self._entries(menu.columns(blocks, menu.loose))
        return entries, any(block.decisive for block in blocks)

    def choose(self) -> Entry:
        """The best draft of a likelihood."""
        if offers := self._menu.steps():
            # Items that never vary have no model, and leave only their number.
            entries = [self._best(own) for offer in offers if (own := self._entries(offer))]
            return Entry.product(e if self._interim else self._polished(e, True) for e in entries)
        menu, entries, alone, items = self._menu, list[Entry](), False, self._repeats()
        wanted = not self._settled or self._kinds != {"whole"}
        if menu.blocks and wanted and not self._suffices(items):
            entries, alone = self._by_parts()
        entries = [items, *entries] if items else entries
        if not entries or (self._wanted("whole") and not alone):
            entries += self._entries(menu.whole())
        return self._best(entries)
