"""Rounds of simulations in batches, each of which is kept as it finishes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sbi_semple.inputs import Labelled, derive_seed
from sbi_semple.simulation import NOISE_REMEDY, OUTPUT, REPEATED_NOISE, noise_repeats
from sbi_semple.storage import Checkpoint

Jobs = dict[int, tuple[Tensor, int]]

# If a call's simulations all fail where this many successes were due, the call is at fault.
MIN_DUE_SUCCESSES = 20


def _stored(x: Labelled) -> object:
    return (x.values, x.names, x.index) if x.names or x.index else x.values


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

    Attributes:
        finished: Every batch so far, as `(theta, x)`.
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
    ) -> None:
        self._run, self._store, self._size, self._seed = run, store, size, seed
        self._inspect, self._review, self._on_progress = inspect, review, on_progress
        self.finished: list[tuple[Tensor, Tensor]] = []
        self._first: Labelled | None = None

    def _parameters(self, theta: Tensor, index: int) -> Tensor:
        """As many rows as `theta`, starting with any that an earlier call drew for this round."""
        stored = self._store.remember(name := f"round-{index}-theta", theta.cpu)
        if len(stored) < len(theta):
            self._store.put(name, stored := torch.cat([stored, theta.cpu()[len(stored) :]]))
        return stored[: len(theta)]

    def __call__(self, theta: Tensor, index: int) -> tuple[Tensor, Labelled]:
        """The parameters of round `index`, which are the stored ones if any, and their results."""
        theta, name = self._parameters(theta, index), f"round-{index}-batch-"
        batches, earlier = theta.split(self._size), len(self.finished)
        results, fresh, jobs = dict[int, list[Labelled]](), list[int](), Jobs()

        def keep(number: int, x: Labelled) -> None:
            done = sum(len(part.values) for part in results.setdefault(number, []))
            self.finished.append((batches[number][done : done + len(x.values)], x.values))
            self._on_progress(len(x.values))
            results[number].append(self._accepted(x))

        def keep_and_save(number: int, x: Labelled) -> None:
            keep(number, x)
            self._store.put(f"{name}{number}", _stored(self._joined(results[number])))
            fresh.append(number)

        def discard_fresh() -> None:
            for number in fresh:
                self._store.discard(f"{name}{number}")

        for number, batch in enumerate(batches):
            done, seed = 0, derive_seed(self._seed, 2, index, number)
            if (stored := self._store.get(f"{name}{number}")) is not None:
                x = Labelled(stored) if isinstance(stored, Tensor) else Labelled(*stored)
                keep(number, x.holding(x.values[: len(batch)]))
                done, seed = len(x.values), derive_seed(seed, len(x.values))
            if done < len(batch):  # Another budget may have left this batch shorter.
                jobs[number] = (batch[done:], seed)
        before = len(self.finished)
        try:
            self._run(jobs, keep_and_save)
        finally:
            if broken := self._is_broken(before):
                discard_fresh()
        joined = self._joined([x for number in range(len(batches)) for x in results[number]])
        try:
            if broken:
                raise ValueError(
                    f"All {sum(len(x) for _, x in self.finished[before:]):,} new simulations "
                    "failed, so none is valid. Check the simulator, and any simulation_timeout."
                )
            if jobs and noise_repeats(theta, joined.values, self._size):
                raise ValueError(f"{REPEATED_NOISE} {NOISE_REMEDY}")
            self._review(theta, joined, index)
        except ValueError:
            discard_fresh()
            raise
        # Views of the joined round take the place of its batches, which would double the memory.
        self.finished[earlier:] = zip(batches, joined.values.split(self._size), strict=True)
        return theta, joined

    def _is_broken(self, before: int) -> bool:
        """Whether all but the first batches failed, and not as those would lead one to expect."""
        old, new = (
            [x for _, x in part] for part in (self.finished[:before], self.finished[before:])
        )
        if not new or any(map(_num_valid, new)):
            return False
        valid = sum(map(_num_valid, old))
        return not valid or valid / sum(map(len, old)) * sum(map(len, new)) >= MIN_DUE_SUCCESSES

    def _accepted(self, x: Labelled) -> Labelled:
        """A batch with its labels in the order of the first. Raises if it differs in any."""
        if not x.values.isfinite().any():
            return x
        if self._first is None:
            self._inspect(x)
            self._first = x
        if (shape := x.values.shape[1:]) != (first := self._first).values.shape[1:]:
            raise ValueError(
                f"The simulator returned shape {tuple(shape)} after "
                f"{tuple(first.values.shape[1:])}. Return one shape always; after changing the "
                "simulator, use a new checkpoint."
            )
        return first.holding(x.ordered(first.names, OUTPUT, first.index))

    def _joined(self, parts: list[Labelled]) -> Labelled:
        first = self._first or Labelled(parts[0].values.new_empty(0))
        values = [
            x.values
            if x.values.isfinite().any()
            else x.values.new_full((len(x.values), *first.values.shape[1:]), math.nan)
            for x in parts
        ]
        return first.holding(torch.cat(values))
