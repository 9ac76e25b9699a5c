"""The sizes of a study's rounds: small ones while it closes in, and large ones once it has."""

import itertools
import math
from collections.abc import Iterator

from joblib import effective_n_jobs

from sbi_semple.inputs import check_count, fewest_simulations
from sbi_semple.methods import enough_rows
from sbi_semple.storage import Checkpoint
from sbi_semple.study.loop import DEFAULT_ROUNDS, round_sizes
from sbi_semple.study.planning import Plan, fresh_size, further_rounds
from sbi_semple.study.rounds import Rounds

# Shares of the budget: of a round that needs no fit, of one after a posterior that has moved, and
# what such rounds must leave for the last. So a study has at most some 20 rounds.
ABC_SHARE, CLOSING_SHARE, LAST_SHARE = 0.025, 0.07, 0.25
# A smaller round hardly changes a fit.
MIN_ROUND = 10
# An emulator learns most from runs that are chosen few at a time. Its first round has this share
# of the budget, and each later one adds the second share to the runs so far, or the third share of
# the budget. So a study has at most 20 rounds.
EXPLORING_SHARE, GROWTH, LEAST_SHARE = 1 / 8, 0.12, 0.04
# Those rounds are multiples of this, so that up to 8 workers are all busy, and change no result.
USUAL_WORKERS = 8


def first_size(total: int, dim: int) -> int:
    """That of the round from the prior."""
    size = max(math.ceil(total / DEFAULT_ROUNDS), fewest_simulations(dim))
    return total if total - size < MIN_ROUND else size


def next_size(total: int, left: int, wild: bool, change: float, dim: int) -> int:
    """That of the round after one that was `wild`, or whose fit led to this `change`."""
    # A fit rests mostly on the latest round, so that must hold enough for one if it can.
    enough = min(enough_rows(dim), total // (2 * DEFAULT_ROUNDS)) * (not wild)
    small = max(MIN_ROUND + dim, enough, round(total * (ABC_SHARE if wild else CLOSING_SHARE)))
    # With fewer simulations than that in all, a posterior that stays put has not settled for good.
    early = total - left < enough_rows(dim)
    if (wild or early or change > 1) and left - small >= max(MIN_ROUND, LAST_SHARE * total):
        return small
    count = max(1, min(left // MIN_ROUND, int(DEFAULT_ROUNDS * left / total + 0.25)))
    return math.ceil(left / count)


class Schedule:
    """The rounds of a study whose record is `study`, after trial calls that `spent` some of it.

    Attributes:
        first: The size of the first round.
    """

    def __init__(
        self, learner: Rounds, plan: Plan, store: Checkpoint, study: dict[str, int], spent: int
    ) -> None:
        self._learner, self._plan, self._store, self._study = learner, plan, store, study
        self._fresh, dim = study.get("fresh", 0), learner.trainer.prior.dim
        self._total = study["num_simulations"] - spent - self._fresh
        self._goes_on = plan.num_simulations > study["num_simulations"]
        # The first round is as the study began it. The others follow the latest call.
        rounds = None if study.get("paced") else study["num_rounds"]
        self.first = round_sizes(self._total, rounds)[0] if rounds else first_size(self._total, dim)
        stored = store.get("round-0-theta") if store.holds("round-1-batch-*") else None
        self.first = self.first if stored is None else len(stored)
        self._rounds = plan.num_rounds
        if self._goes_on:  # The rounds that were asked for include those of the further budget.
            self._rounds = rounds and min(rounds, plan.num_rounds or rounds)
        learner.goes_on = self.first < self._total or self._goes_on
        # A rough proposal needs a later one to correct it, which two rounds do not have.
        learner.rough = learner.goes_on and (self._rounds or 0) + self._goes_on != 2

    def _size(self, left: int, index: int) -> int:
        begun = self._store.holds(f"round-{index}-batch-*")
        if begun and (drawn := self._store.get(f"round-{index}-theta")) is not None:
            return min(left, len(drawn))  # A round that has begun keeps its size.
        if self._rounds:
            return round_sizes(left, max(1, min(left, self._rounds - index)))[0]
        learner = self._learner
        # After wild rounds, two fits can agree because both rest on a plateau beside a thin
        # posterior. Each small round is another chance to leave it, so they are not believed.
        change = math.inf if learner.abc.was_wild else learner.change
        return next_size(self._total, left, learner.abc.wild, change, learner.trainer.prior.dim)

    def later(self) -> Iterator[int]:
        """Each further size, once the round before it is fitted."""
        learner, left = self._learner, self._total - self.first
        for index in itertools.count(1):
            if not left:
                break
            left -= (size := self._size(left, index))
            learner.rough = learner.goes_on = bool(left) or self._goes_on
            yield size
        if self._fresh:  # Under a larger budget, that round is fitted like any other.
            learner.testing, index = not self._goes_on, index + 1
            yield self._fresh
        fresh = fresh_size(self._plan, learner.trainer.prior.dim)
        sizes = further_rounds(self._store, self._plan, self._study, index, fresh)
        fitted = len(sizes) - (len(sizes) > 1 and sizes[-1] == fresh)
        for number, size in enumerate(sizes, 1):
            learner.rough = learner.goes_on = number < fitted
            learner.testing = number > fitted
            yield size


class StatedSchedule:
    """The rounds under a stated noise. Stored ones come first, whatever they were made for.

    Attributes:
        first: The size of the first round.
        batch_size: That at which each worker has a job in the smallest round.
    """

    def __init__(self, learner: Rounds, plan: Plan, store: Checkpoint, spent: int) -> None:
        self._learner, self._store, self._total = learner, store, plan.num_simulations - spent
        self._rounds = plan.num_rounds and check_count(plan.num_rounds, "num_rounds")
        workers = effective_n_jobs(plan.num_workers)
        self._step = math.ceil(USUAL_WORKERS / workers) * workers
        self.batch_size = max(1, self._wanted(0, 1) // workers)
        self.first = self._size(0, 0)
        learner.goes_on = learner.rough = self.first < self._total

    def _wanted(self, done: int, index: int) -> int:
        learner, left = self._learner, self._total - done
        if self._rounds:
            return math.ceil(left / max(1, self._rounds - index))
        if not learner.emulates:
            wild, dim = learner.abc.wild, learner.trainer.prior.dim
            return next_size(self._total, left, wild, learner.change, dim)
        size = max(GROWTH * done, LEAST_SHARE * self._total)
        if not index:
            size = max(EXPLORING_SHARE * self._total, 2 * learner.prior.dim + 4)
        return self._step * max(1, round(size / self._step))

    def _size(self, done: int, index: int) -> int:
        begun = self._store.holds(f"round-{index}-batch-*")
        drawn = self._store.get(f"round-{index}-theta") if begun else None
        return min(self._total - done, self._wanted(done, index) if drawn is None else len(drawn))

    def later(self) -> Iterator[int]:
        """Each further size, once the round before it is fitted."""
        done = self.first
        for index in itertools.count(1):
            if done == self._total:
                return
            done += (size := self._size(done, index))
            self._learner.rough = self._learner.goes_on = done < self._total
            yield size
