"""Rounds of simulations in batches, each of which is kept as it finishes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs import ImpossibleError, Labelled, Ragged, derive_seed, finite
from sbi_semple.simulation import NOISE_REMEDY, REPEATED_NOISE, noise_repeats
from sbi_semple.storage import Checkpoint
from sbi_semple.study.results import (
    Matcher,
    as_given,
    batch_name,
    from_stored,
    stored_batches,
    to_stored,
)

Jobs = dict[int, tuple[Tensor, int]]

# If a call's simulations all fail where this many successes were due, the call is at fault.
MIN_DUE_SUCCESSES = 20


class Batches:
    """Runs a simulator, and takes from the checkpoint whatever is already there.

    Args:
        run: Simulates jobs `{first row: (theta, seed)}`, and reports each result to a callback.
        store: The checkpoint. Results that are refused stay out of it.
        size: Simulations in a new batch.
        unit: That size when the study began, by which batches are named and seeded.
        seed: The root of the batches' seeds.
        inspect: Sees the first batch with a result, and raises if such data can never be used.
        review: Sees each whole round and its index, and raises likewise.
        on_progress: Called with the size of each finished batch.
        varies: Whether results are known to differ in length.
        partial: Whether a result may be of use though some of it is NaN.
    """

    def __init__(
        self,
        run: Callable[[Jobs, Callable[[int, Labelled], None]], None],
        store: Checkpoint,
        size: int,
        unit: int,
        seed: int,
        inspect: Callable[[Labelled], None],
        review: Callable[[Tensor, Labelled, int], None],
        on_progress: Callable[[int], object],
        varies: bool = False,
        partial: bool = False,
    ) -> None:
        self._run, self._store, self._size, self._seed = run, store, size, seed
        self._unit, self._partial = unit, partial
        self._inspect, self._review, self._on_progress = inspect, review, on_progress
        self._finished, self._matcher = list[tuple[Tensor, Labelled]](), Matcher(varies)

    def _parameters(self, theta: Tensor, round: str) -> Tensor:
        """As many rows as `theta`, starting with any that an earlier call drew for this round."""
        if not self._store.holds(name := f"{round}-theta"):
            self._store.discard(f"{round}-batch-*")  # Results mean nothing without parameters.
        stored = self._store.remember(name, theta.cpu)
        if len(stored) < len(theta):
            self._store.put(name, stored := torch.cat([stored, theta.cpu()[len(stored) :]]))
        return stored[: len(theta)]

    def _jobs(self, theta: Tensor, index: int, results: dict[int, Labelled]) -> Jobs:
        """Batches for the rows that have no result, by their first rows."""
        jobs, done = Jobs(), 0
        for start in [*sorted(results), len(theta)]:
            while done < start:
                end = min(start, done - done % self._size + self._size)
                number, beyond = divmod(done, self._unit)
                seed = derive_seed(self._seed, 2, index, number)
                jobs[done] = theta[done:end], derive_seed(seed, beyond) if beyond else seed
                done = end
            done = start + (len(results[start].values) if start in results else 0)
        return jobs

    def __call__(self, theta: Tensor, index: int, kind: str = "round") -> tuple[Tensor, Labelled]:
        """The parameters of round `index`, which are the stored ones if any, and their results."""
        theta, earlier = self._parameters(theta, round := f"{kind}-{index}"), len(self._finished)
        results, fresh = dict[int, Labelled](), list[str]()

        def keep(start: int, x: Labelled) -> None:
            self._finished.append((theta[start : start + len(x.values)], x))
            self._on_progress(len(x.values))
            results[start] = self._accepted(x)

        def keep_and_save(start: int, x: Labelled) -> None:
            keep(start, x)
            fresh.append(batch_name(round, start, self._unit))
            self._store.put(fresh[-1], to_stored(self._matcher.joined([results[start]])))

        def discard_fresh() -> None:
            for name in fresh:
                self._store.discard(name)

        for start, name in sorted(stored_batches(self._store, round, self._unit).items()):
            if start < len(theta) and (stored := self._store.get(name)) is not None:
                x = from_stored(stored)
                keep(start, x.holding(x.values[: len(theta) - start]))
        jobs = self._jobs(theta, index, results)
        before = len(self._finished)
        try:
            self._run(jobs, keep_and_save)
        finally:
            if broken := self._is_broken(before):
                discard_fresh()
        joined = self._matcher.joined([results[start] for start in sorted(results)])
        try:
            if broken:
                raise ImpossibleError(
                    f"All {sum(len(t) for t, _ in self._finished[before:]):,} new simulations "
                    "failed, so none is valid. Check the simulator, and any simulation_timeout."
                )
            if jobs and noise_repeats(theta, joined.values, self._size):
                raise ValueError(f"{REPEATED_NOISE} {NOISE_REMEDY}")
            self._review(theta, joined, index)
        except ValueError:
            discard_fresh()
            raise
        # Views of the joined round take the place of its batches, which would double the memory.
        if not isinstance(joined, Ragged):
            views = map(joined.holding, joined.values.split(self._size))
            self._finished[earlier:] = zip(theta.split(self._size), views, strict=True)
        return theta, joined

    def _num_valid(self, x: Tensor) -> int:
        made = finite(x.reshape(len(x), -1))
        return int((made.any(1) if self._partial else made.all(1)).sum())

    def _is_broken(self, before: int) -> bool:
        """Whether all but the first batches failed, and not as those would lead one to expect."""
        old, new = (
            [x.values for _, x in part]
            for part in (self._finished[:before], self._finished[before:])
        )
        if not new or any(map(self._num_valid, new)):
            return False
        valid = sum(map(self._num_valid, old))
        return not valid or valid / sum(map(len, old)) * sum(map(len, new)) >= MIN_DUE_SUCCESSES

    def _accepted(self, x: Labelled) -> Labelled:
        if self._matcher.first is None and x.values.isfinite().any():
            self._inspect(x)
        return self._matcher.accepted(x)

    @property
    def finished(self) -> list[tuple[Tensor, Any]]:
        """Every batch so far, as `(theta, x)`."""
        return [(theta, as_given(x)) for theta, x in self._finished]
