"""Trial calls that reveal how a simulator wants to be called, without a silent mistake."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sbi_semple.inputs import Labelled, Ragged, warn
from sbi_semple.kernels import users_settings
from sbi_semple.simulation.calling import Callee, Convention, RowsError, Traced
from sbi_semple.simulation.child import progress
from sbi_semple.simulation.conditions import Conditioned
from sbi_semple.simulation.mixing import far_apart, laws_differ
from sbi_semple.simulation.timeout import Supervisor

# Trial calls move on to other parameters while they fail, up to this many sets.
NUM_TRIAL_SETS = 12
# Comparing laws takes four groups of simulations. They get this share of the probe's budget each,
# within bounds: the least can just show that two groups do not overlap.
GROUP_SHARE, MIN_GROUP, MAX_GROUP = 0.01, 12, 50
# The two sets that are compared are the most different of this many, by two simulations each.
CANDIDATE_SETS = 6
# Batches whose counts are like these can use the same amount of randomness by chance, but not all.
USAGE_TRIES = 3


class Probe:
    """Trial calls at rows of `theta`. `spent` counts their parameter sets.

    A simulator written for one parameter set often accepts a batch by broadcasting, and then
    gives all rows the same noise or mixes them. So batches are used only once they have shown
    neither fault; calling one set at a time is slower, but always right.

    Attributes:
        thrifty: Whether the simulator is expected to be deterministic, and each run to be dear.
        example: The latest result that was no failure; `theta[0]` led to it.
        labels: A batch of such results, with its labels.
    """

    def __init__(
        self, simulator: Callee, theta: Tensor, budget: int, thrifty: bool = False
    ) -> None:
        self.simulator, self.theta, self.budget = simulator, theta, budget
        self.spent, self.thrifty, self._repeats = 0, thrifty, False
        self.example: Tensor | None = None
        self.labels: Labelled | None = None
        self._errors: list[Exception] = []
        self._positions = set[object]()

    def affords(self, count: int) -> bool:
        return self.spent + count <= self.budget

    def attempt(self, convention: Convention, theta: Tensor, seed: int = 0) -> Traced | None:
        """One trial call, or None if it raises."""
        if not self.affords(cost := 1 if convention.session else len(theta)):
            raise ValueError(
                "num_simulations is too small to find out how the simulator wants to be called. "
                "Raise it, or pass batched=True or batched=False."
            )
        self.spent += cost
        try:
            with users_settings():
                result = convention.traced(self.simulator, theta, seed)
        except Exception as error:
            self._errors += [error] * (not convention.session)
            return None
        if not convention.session and result.x.values.isfinite().any():
            self.labels = result.x
        return result

    def _try(self, convention: Convention, theta: Tensor, seed: int = 0) -> Tensor | None:
        if (made := self.attempt(convention, theta, seed)) is None:
            return None
        self._positions.add(made.position)
        # The arrays in a list may have any lengths, so their lengths and sums are compared.
        varies = made.x.listed and convention.mode == "batch" and made.x.values.ndim > 1
        return (Ragged.of(made.x) if varies else made.x).values

    def variants(self, mode: str) -> list[Convention]:
        """The types of argument to try, the most faithful first."""
        callee = self.simulator
        callee = callee.simulator if isinstance(callee, Supervisor) else callee
        if not isinstance(callee, Conditioned):
            return [Convention(mode, numpy) for numpy in (False, True)]
        kinds = [
            Convention(mode, numpy, plain) for numpy in (False, True) for plain in (False, True)
        ]
        return kinds + [Convention(mode, False, arrays=True)] * callee.design.coding.by_name

    def _first_working(
        self, mode: str, size: int = 1, among: Sequence[Convention] = ()
    ) -> tuple[Convention, Tensor] | None:
        """The first types that raise nothing, and their result for `size` equal rows."""
        for convention in among or self.variants(mode):
            # A failed run may end before it reaches the code that needs the other type.
            for _ in self.theta:
                x = self._try(convention, self.theta[:1].repeat(size, 1))
                if x is None or x.isfinite().any() or self.spent > self.budget / 2:
                    break
                self.theta = self.theta.roll(-1, 0)
            if x is not None:
                self.example = x[0] if x.isfinite().any() else self.example
                return convention, x
        return None

    def find_example(self, convention: Convention) -> None:
        """Look for a result that is no failure, under a known convention."""
        self._first_working(convention.mode, 2 if convention.mode == "batch" else 1, [convention])

    def repeats_itself(self, convention: Convention, size: int = 2) -> bool:
        """Whether the example comes again under another seed, and among other rows of a batch."""
        if not self._repeats and self.example is not None:
            rows = self.theta[:size].roll(1, 0) if convention.mode == "batch" else self.theta[:1]
            x, example = self._try(convention, rows, seed=1), self.example
            if x is not None and x.shape[1:] == example.shape:
                self._repeats = torch.allclose(x[:2][-1], example, 1e-4, 0, equal_nan=True)
        return self._repeats

    def _fail(self) -> Convention:
        """Raise the error of the call that got furthest, which is the least likely to be ours."""
        error = max(
            self._errors[::-1], key=lambda e: [] if isinstance(e, RowsError) else progress(e)
        )
        others = {repr(other) for other in self._errors} - {repr(error)}
        error.add_note("The simulator failed on every trial call.")
        if others:
            error.add_note(
                f"Called with other shapes or types, it gave: {'; '.join(sorted(others))}"
            )
        raise error

    def singly(self, fits: Callable[[Labelled], bool]) -> Convention:
        """A way to pass one set at a time, which needs no test but that its result `fits`."""
        found = None
        for convention in (*self.variants("vector"), *self.variants("row")):
            if (made := self.attempt(convention, self.theta[:1])) is None:
                self.spent -= 1  # Nothing was simulated.
            elif fits(made.x):
                return convention
            else:
                found = found or convention
        return found or self._fail()

    def convention(self, batched: bool | None) -> Convention:
        """The convention to use; `batched` is what the user said, if anything."""
        if batched is not None:
            found = self._first_working("batch", 2) if batched else self._first_working("vector")
            return found[0] if found else self._fail()

        # Two sizes, neither that of θ, so that no other axis can pass for the batch.
        sizes = [n for n in (3, 4, 5) if n != self.theta.shape[1]]
        found = self._first_working("batch", sizes[0])
        if found and self.thrifty and self.repeats_itself(found[0], sizes[1]):
            return found[0]
        same, more = (self.theta[:1].repeat(size, 1) for size in sizes[:2])
        second = found and self._try(found[0], more, seed=1)
        if found is None or second is None or found[1].shape[1:] != second.shape[1:]:
            found = self._first_working("vector") or self._first_working("row")
            return found[0] if found else self._fail()
        (batch, first), listed = found, self.labels is not None and self.labels.listed
        if self._keeps_rows_apart(batch, same, first, second):
            return batch
        vector = self._first_working("vector")
        if vector is not None and (listed or vector[1][0].numel() == first[0].numel()):
            return vector[0]
        warn(
            "Could not confirm that the simulator treats the rows of a batch independently, so it "
            "gets one row at a time. If it does, pass batched=True for speed. If each trial "
            "depends on the previous ones, pass structure='session'."
        )
        return replace(batch, mode="row")

    def _keeps_rows_apart(
        self, batch: Convention, same: Tensor, first: Tensor, second: Tensor
    ) -> bool:
        """Whether each row has its own noise and parameters. Equal rows gave the two results."""
        one, other = (x.reshape(len(x), -1).nan_to_num() for x in (first, second))
        alike = (one == one[0]).all(0) & (other == other[0]).all(0)
        whole = (one[0] == one[0].round()) & (other[0] == other[0].round())
        if (alike & ~whole & (one[0] != other[0])).any():
            return False
        # Counts can be equal by chance, so they are suspect only when all of them are.
        suspect = bool((alike & whole).all())
        self._positions.clear()
        if not self._changes_with_neighbours(batch, same, first):
            # Counts can also stay the same by chance.
            agree = self._laws_agree(batch) if suspect or whole.all() else None
            return not suspect if agree is None else agree
        if (again := self._try(batch, same)) is None:
            return False
        if again.shape != first.shape or not torch.allclose(again, first, equal_nan=True):
            # No seed reaches its noise, so only laws can be compared.
            agree = self._laws_agree(batch)
            return not suspect if agree is None else agree
        # Counts use a varying amount of randomness, which shifts that of the other rows.
        for shift in range(1, 1 + USAGE_TRIES):
            if len(self._positions) == 1 and self._group():
                self._try(batch, self.theta.roll(-shift * len(same), 0)[: len(same)])
        return len(self._positions) > 1 and bool(self._laws_agree(batch))

    def _changes_with_neighbours(self, batch: Convention, same: Tensor, first: Tensor) -> bool:
        """Whether a row's result does, under the same seed."""
        later_changed = self.theta[: len(same)]
        # Earlier rows move only a little, so that they still use up the same random numbers.
        earlier_changed = torch.lerp(same, later_changed.flip(0), 0.02)
        for theta, row in ((later_changed, 0), (earlier_changed, -1)):
            x = self._try(batch, theta)
            if x is None or x.shape != first.shape:
                return True
            if not torch.allclose(x[row], first[row], rtol=1e-4, equal_nan=True):
                return True
        return False

    def _group(self) -> int:
        """The size of a group of simulations, or 0 if four would be over a tenth of the budget."""
        size = min(MAX_GROUP, max(MIN_GROUP, round(GROUP_SHARE * self.budget)))
        return size * (40 * size <= self.budget)

    def _laws_agree(self, batch: Convention) -> bool | None:
        """Whether two sets' results vary, and are the same alone as in one batch; None if untested.

        The shared batch alternates between the sets, so that each row's neighbours are the other.
        """
        if not (size := self._group()):
            return None
        pairs = [self._try(batch, row.repeat(2, 1)) for row in self.theta[:CANDIDATE_SETS]]
        if not (seen := _alike(pairs)):
            return False
        sets = self.theta[far_apart(torch.stack(seen))]
        batches = [*(row.repeat(size, 1) for row in sets), sets.repeat(size, 1)]
        results = [self._try(batch, theta, seed) for seed, theta in enumerate(batches, 2)]
        if not (made := _alike(results)):
            return False
        *alone, both = made
        varies = any((x.nan_to_num() != x[0].nan_to_num()).any() for x in alone)
        return varies and not any(laws_differ(x, both[k::2]) for k, x in enumerate(alone))


def _alike(results: list[Tensor | None]) -> list[Tensor]:
    """These results, or none unless all calls gave rows of one shape."""
    made = [x for x in results if x is not None]
    return made if len(made) == len(results) and len({x.shape[1:] for x in made}) == 1 else []
