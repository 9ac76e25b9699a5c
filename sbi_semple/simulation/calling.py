"""Calling a simulator in the way that it wants."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from sbi_semple.inputs import (
    Labelled,
    Ragged,
    Sessions,
    derive_seed,
    join_ragged,
    marks_of,
    read_labelled,
    stack_results,
)
from sbi_semple.simulation.conditions import Conditioned
from sbi_semple.simulation.streams import own_generators, own_streams, position
from sbi_semple.simulation.timeout import Supervisor

Simulator = Callable[..., Any]
Callee = Simulator | Conditioned | Supervisor
OUTPUT = "The simulator's output"


class RowsError(ValueError):
    """A simulator did not return one row for each set of parameters."""


class Traced(NamedTuple):
    """A call's result, and where that call left the random streams, if that was asked for."""

    x: Labelled
    position: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Convention:
    """How to call a simulator.

    Attributes:
        mode: `"batch"` for `(n, L)`, `"row"` for `(1, L)` or `"vector"` for `(L,)`.
        numpy: Whether it takes arrays, and not tensors.
        plain: Whether it needs conditions as integers or as floats like `θ`, whatever their type.
        session: Whether the first row's parameters go with the conditions of all rows.
        arrays: Whether it needs conditions as arrays, though it takes `θ` as a tensor.
    """

    mode: str
    numpy: bool
    plain: bool = False
    session: bool = False
    arrays: bool = False

    def _call(self, simulator: Simulator | Conditioned, rows: Tensor) -> Labelled:
        if not isinstance(simulator, Conditioned):
            theta = rows.double().numpy().copy() if self.numpy else rows.clone()
            return self._read(simulator(theta[0] if self.mode == "vector" else theta), len(rows))
        whole = isinstance(simulator.design, Sessions)
        if whole and len(runs := rows[:, -1].unique_consecutive(return_counts=True)[1]) > 1:
            parts = rows.split(runs.tolist())
            return join_ragged(
                [_with_rows(self._call(simulator, p), len(p)) for p in parts], OUTPUT
            )
        theta, known = simulator.arguments(rows, self.numpy, self.plain, self.arrays)
        if self.mode == "vector" and not (whole or self.session):
            known = {k: c[0] for k, c in known.items()} if isinstance(known, dict) else known[0]
        theta = theta[0] if self.mode == "vector" else theta[:1] if self.session else theta
        return simulator.outcomes(self._read(simulator.simulator(theta, known), len(rows)), rows)

    def _read(self, result: Any, count: int) -> Labelled:
        # A frame that was sorted or grouped still numbers its rows as it got them.
        marks = marks_of(getattr(result, "index", None)) if self.mode == "batch" else None
        if marks and set(marks) == set(range(count)) and len(marks) == count:
            result = result.sort_index()
        x = read_labelled(result, OUTPUT, self.mode != "vector", text=True)
        if self.mode == "vector" and isinstance(x, Ragged):
            raise RowsError(
                "One simulation holds arrays of different lengths. Return one array, or a dict "
                "with a name for each."
            )
        return x.holding(x.values.clone())

    def _pieces(self, theta: Tensor) -> tuple[Tensor, ...]:
        return (theta,) if self.mode == "batch" or self.session else theta.split(1)

    def calls(self, simulator: Any, theta: Tensor, seed: int, trace: bool) -> Iterator[Any]:
        """None once all is ready, and then each call's `Traced` result in turn."""
        with own_streams(generators := own_generators(simulator), seed):
            yield None
            for rows in self._pieces(theta):
                x = self._call(simulator, rows)
                yield Traced(x, position(generators) if trace else None)

    def _results(self, simulator: Callee, theta: Tensor, seed: int, trace: bool) -> list[Traced]:
        if not isinstance(simulator, Supervisor):
            return list(self.calls(simulator, theta, seed, trace))[1:]
        results, count = list[Traced](), len(self._pieces(theta))
        while len(results) < count:  # Each pass settles at least one call.
            # A stopped call takes its streams with it, so the next one starts others.
            start = derive_seed(seed, len(results)) if results else seed
            calls = (self.calls, theta[len(results) :], start, trace)
            results += simulator.run(*calls, calls_worth=len(theta) if trace else 1)
            if len(results) == count:
                break
            if count == 1 < len(theta) and not trace:  # One slow row must not fail its neighbours.
                return [Traced(replace(self, mode="row").run(simulator, theta, derive_seed(seed)))]
            results.append(Traced(read_labelled(None, OUTPUT, False)))
        return results

    def run(self, simulator: Callee, theta: Tensor, seed: int) -> Labelled:
        """Simulate rows of `theta` with the random numbers of `seed`; one result a row."""
        return self._joined(self._results(simulator, theta, seed, False), len(theta))

    def traced(self, simulator: Callee, theta: Tensor, seed: int) -> Traced:
        """`run` as a trial call, in which a timeout is for each row."""
        results = self._results(simulator, theta, seed, True)
        return Traced(self._joined(results, len(theta)), results[-1].position)

    def _joined(self, run: list[Traced], num_rows: int) -> Labelled:
        results = [each.x for each in run]
        if self.session:
            x = results[0]
            return _with_rows(x.holding(x.values[0]) if x.values.shape[:1] == (1,) else x, num_rows)
        if self.mode == "batch":
            return _with_rows(results[0], num_rows)
        if self.mode == "row":
            if any(isinstance(x, Ragged) for x in results):
                return join_ragged([_with_rows(x, 1) for x in results], OUTPUT)
            results = [x.holding(_with_rows(x, 1).values[0]) for x in results]
        return stack_results(results, OUTPUT)


def _with_rows(x: Labelled, num_rows: int) -> Labelled:
    if x.values.ndim == 0 and x.values.isnan():
        return Labelled(x.values.repeat(num_rows))
    if x.values.shape[:1] != (num_rows,) or (x.names and x.values.ndim < 2):
        raise RowsError(
            f"The simulator turned {num_rows} parameter set(s) into shape {tuple(x.values.shape)}. "
            "Return one row per set, or pass batched=False if it takes one set at a time."
        )
    return x
