"""Trial calls that reveal how a simulator wants to be called, without a silent mistake."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from sbi_semple.inputs import Labelled, Ragged, warn
from sbi_semple.kernels import users_settings
from sbi_semple.simulation.calling import Callee, Convention, RowsError, Traced
from sbi_semple.simulation.child import progress
from sbi_semple.simulation.conditions import Conditioned
from sbi_semple.simulation.timeout import Supervisor

# Trial calls move on to other parameters while they fail, up to this many sets.
NUM_TRIAL_SETS = 12


class Probe:
    """Trial calls at rows of `theta`. `spent` counts their parameter sets.

    A simulator written for one parameter set often accepts a batch by broadcasting, and then
    gives all rows the same noise or mixes them. So batches are used only once they have shown
    neither fault; calling one set at a time is slower, but always right.

    Attributes:
        example: The latest result that was no failure; `theta[0]` led to it.
        labels: A batch of such results, with its labels.
    """

    def __init__(self, simulator: Callee, theta: Tensor, budget: int) -> None:
        self.simulator, self.theta, self.budget = simulator, theta, budget
        self.spent = 0
        self.example: Tensor | None = None
        self.labels: Labelled | None = None
        self._errors: list[Exception] = []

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

    def convention(self, batched: bool | None) -> Convention:
        """The convention to use; `batched` is what the user said, if anything."""
        if batched is not None:
            found = self._first_working("batch", 2) if batched else self._first_working("vector")
            return found[0] if found else self._fail()

        # Two sizes, neither that of θ, so that no other axis can pass for the batch.
        sizes = [n for n in (3, 4, 5) if n != self.theta.shape[1]]
        found = self._first_working("batch", sizes[0])
        same, more = (self.theta[:1].repeat(size, 1) for size in sizes[:2])
        second = found and self._try(found[0], more, seed=1)
        if found is None or second is None or found[1].shape[1:] != second.shape[1:]:
            found = self._first_working("vector") or self._first_working("row")
            return found[0] if found else self._fail()
        (batch, first), listed = found, self.labels is not None and self.labels.listed
        if not _shares_noise(first, second) and not self._mixes_rows(batch, same, first):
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

    def _mixes_rows(self, batch: Convention, same: Tensor, first: Tensor) -> bool:
        """Whether, with the same random numbers, a row's result changes with its neighbours."""
        later_changed = self.theta[: len(same)]
        # Earlier rows move only a little, so that they still use up the same random numbers.
        earlier_changed = torch.lerp(same, later_changed.flip(0), 0.02)
        for theta, row in ((later_changed, 0), (earlier_changed, -1)):
            x = self._try(batch, theta)
            if x is None or x.shape != first.shape:
                return True
            if not torch.allclose(x[row], first[row], rtol=1e-4, equal_nan=True):
                # A simulator whose noise no seed reaches cannot be tested in this way.
                again = self._try(batch, same)
                return again is None or torch.allclose(again, first, equal_nan=True)
        return False


def _shares_noise(first: Tensor, second: Tensor) -> bool:
    """Whether results for equal parameters are equal within a batch, yet differ between seeds."""
    first, second = (x.reshape(len(x), -1).nan_to_num() for x in (first, second))
    alike = (first == first[0]).all(0) & (second == second[0]).all(0)
    whole = (first[0] == first[0].round()) & (second[0] == second[0].round())
    # Counts can be equal by chance, so they are suspect only when all of them are.
    return bool((alike & ~whole & (first[0] != second[0])).any() or (alike & whole).all())
