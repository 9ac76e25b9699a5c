"""Rounds of simulations in batches, each of which is kept as it finishes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs import ImpossibleError, Labelled, Ragged, derive_seed
from sbi_semple.simulation import NOISE_REMEDY, REPEATED_NOISE, noise_repeats
from sbi_semple.storage import Checkpoint
from sbi_semple.study.results import Matcher, as_given, from_stored, to_stored

Jobs = dict[int, tuple[Tensor, int]]

# If a call's simulations all fail where this many successes were due, the call is at fault.
MIN_DUE_SUCCESSES = 20


def _num_valid(x: Tensor) -> int:
    return int(x.reshape(len(x), -1).isfinite().all(1).sum())


class Batches:
    """Runs a simulator, and takes from the checkpoint whatever is already there.

    Args:
        run: Simulates jobs `{number: (theta, seed)}`, and reports each result to a callback.
        store: The checkpoint. Results that are refused stay out of it.
        size: Simulations in a batch.
        seed: The root of the batches' seeds.
        inspect: Sees the first batch with a result, and raises if such data can never be used.
        review: Sees each whole round and its index, and raises likewise.
        on_progress: Called with the size of each finished batch.
        varies: Whether results are known to differ in length.
    """

    def __init__(
        self,
        run: Callable[[Jobs, Callable[[int, Labelled], None]], None],
        store: Checkpoint,
        size: int,
        seed: int,
        inspect: Callable[[Labelled], None],
        review: Callable[[Tensor, Labelled, int], None],
        on_progress: Callable[[int], object],
        varies: bool = False,
    ) -> None:
        self._run, self._store, self._size, self._seed = run, store, size, seed
        self._inspect, self._review, self._on_progress = inspect, review, on_progress
        self._finished, self._matcher = list[tuple[Tensor, Labelled]](), Matcher(varies)

    def _parameters(self, theta: Tensor, name: str) -> Tensor:
        """As many rows as `theta`, starting with any that an earlier call drew for this round."""
        stored = self._store.remember(name, theta.cpu)
        if len(stored) < len(theta):
            self._store.put(name, stored := torch.cat([stored, theta.cpu()[len(stored) :]]))
        return stored[: len(theta)]

    def __call__(self, theta: Tensor, index: int, kind: str = "round") -> tuple[Tensor, Labelled]:
        """The parameters of round `index`, which are the stored ones if any, and their results."""
        theta, name = self._parameters(theta, f"{kind}-{index}-theta"), f"{kind}-{index}-batch-"
        batches, earlier = theta.split(self._size), len(self._finished)
        results, fresh, jobs = dict[int, list[Labelled]](), list[int](), Jobs()

        def keep(number: int, x: Labelled) -> None:
            done = sum(len(part.values) for part in results.setdefault(number, []))
            self._finished.append((batches[number][done : done + len(x.values)], x))
            self._on_progress(len(x.values))
            results[number].append(self._accepted(x))

        def keep_and_save(number: int, x: Labelled) -> None:
            keep(number, x)
            self._store.put(f"{name}{number}", to_stored(self._matcher.joined(results[number])))
            fresh.append(number)

        def discard_fresh() -> None:
            for number in fresh:
                self._store.discard(f"{name}{number}")

        for number, batch in enumerate(batches):
            done, seed = 0, derive_seed(self._seed, 2, index, number)
            if (stored := self._store.get(f"{name}{number}")) is not None:
                x = from_stored(stored)
                keep(number, x.holding(x.values[: len(batch)]))
                done, seed = len(x.values), derive_seed(seed, len(x.values))
            if done < len(batch):  # Another budget may have left this batch shorter.
                jobs[number] = (batch[done:], seed)
        before = len(self._finished)
        try:
            self._run(jobs, keep_and_save)
        finally:
            if broken := self._is_broken(before):
                discard_fresh()
        joined = self._matcher.joined(
            [x for number in range(len(batches)) for x in results[number]]
        )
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
            self._finished[earlier:] = zip(batches, views, strict=True)
        return theta, joined

    def _is_broken(self, before: int) -> bool:
        """Whether all but the first batches failed, and not as those would lead one to expect."""
        old, new = (
            [x.values for _, x in part]
            for part in (self._finished[:before], self._finished[before:])
        )
        if not new or any(map(_num_valid, new)):
            return False
        valid = sum(map(_num_valid, old))
        return not valid or valid / sum(map(len, old)) * sum(map(len, new)) >= MIN_DUE_SUCCESSES

    def _accepted(self, x: Labelled) -> Labelled:
        if self._matcher.first is None and x.values.isfinite().any():
            self._inspect(x)
        return self._matcher.accepted(x)

    @property
    def finished(self) -> list[tuple[Tensor, Any]]:
        """Every batch so far, as `(theta, x)`."""
        return [(theta, as_given(x)) for theta, x in self._finished]
