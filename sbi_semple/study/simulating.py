"""Rounds of simulations in batches, each of which is kept as it finishes."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sbi_semple.inputs import Labelled, derive_seed
from sbi_semple.simulation import OUTPUT
from sbi_semple.storage import Checkpoint


class Batches:
    """Runs a simulator, and takes from the checkpoint whatever is already there.

    Args:
        run: Simulates jobs `{number: (theta, seed)}`, and reports each result to a callback.
        store: The checkpoint.
        size: Simulations in a batch.
        seed: The root of the batches' seeds.
        inspect: Sees the first batch with a result, and raises if such data can never be used.
        on_progress: Called with the size of each finished batch.

    Attributes:
        finished: Every batch so far, as `(theta, x)`.
    """

    def __init__(
        self,
        run: Callable[[dict[int, tuple[Tensor, int]], Callable[[int, Labelled], None]], None],
        store: Checkpoint,
        size: int,
        seed: int,
        inspect: Callable[[Labelled], None],
        on_progress: Callable[[int], object],
    ) -> None:
        self._run, self._store, self._size, self._seed = run, store, size, seed
        self._inspect, self._on_progress = inspect, on_progress
        self.finished: list[tuple[Tensor, Tensor]] = []
        self._shape: torch.Size | None = None

    def __call__(self, theta: Tensor, index: int) -> tuple[Tensor, Labelled]:
        """The parameters of round `index`, which are the stored ones if any, and their results."""
        theta = self._store.remember(f"round-{index}-theta", theta.cpu)
        batches, results = theta.split(self._size), {}

        def keep(number: int, x: Labelled) -> None:
            results[number] = x
            self.finished.append((batches[number], x.values))
            self._on_progress(len(x.values))
            if x.values.isfinite().any() and x.values.shape[1:] != self._shape:
                self._check_first(x)

        def save_and_keep(number: int, x: Labelled) -> None:
            self._store.put(f"round-{index}-batch-{number}", tuple(x) if x.names else x.values)
            keep(number, x)

        jobs = {}
        for number, batch in enumerate(batches):
            if (x := self._store.get(f"round-{index}-batch-{number}")) is None:
                jobs[number] = (batch, derive_seed(self._seed, 2, index, number))
            else:
                keep(number, Labelled(x) if isinstance(x, Tensor) else Labelled(*x))
        self._run(jobs, save_and_keep)
        joined = self._joined([results[number] for number in range(len(batches))])
        # Views of the joined round take the place of its batches, which would double the memory.
        self.finished[-len(batches) :] = zip(batches, joined.values.split(self._size), strict=True)
        return theta, joined

    def _joined(self, parts: list[Labelled]) -> Labelled:
        names = next((x.names for x in parts if x.names and x.values.isfinite().any()), None)
        values = [
            x.ordered(names, OUTPUT)
            if x.values.isfinite().any()
            else x.values.new_full((len(x.values), *(self._shape or ())), math.nan)
            for x in parts
        ]
        return Labelled(torch.cat(values), names)

    def _check_first(self, x: Labelled) -> None:
        if self._shape is not None:
            raise ValueError(
                f"The simulator returned shape {tuple(x.values.shape[1:])} after "
                f"{tuple(self._shape)}. Return one shape always; after changing the simulator, "
                "use a new checkpoint."
            )
        self._shape = x.values.shape[1:]
        self._inspect(x)
