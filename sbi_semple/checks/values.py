"""Single values of an observation that mean something else than the fit takes them for."""

import math

import numpy as np
import torch
from torch import Tensor

from sbi_semple.checks.report import Finding
from sbi_semple.inputs import (
    Layout,
    Observation,
    TrainingData,
    count_undefined,
    finite_rows,
    sorted_columns,
    unpack,
)
from sbi_semple.methods import latest_rows

# A tail's length is the gap between its most extreme simulation and the one of this rank. A value
# this many lengths further out is rarer than one in five budgets even under a Cauchy law.
TAIL_RANK = 20
TAIL_LENGTHS = 4.0
MAX_COMPARED_VALUES = 2_000_000
# With a larger share of odd values, the whole observation is out of place, and is told so.
MAX_ODD_SHARE = 0.8
MAX_NAMED = 3
# Fewer failures than this share would hardly be a reason for a value to be missing.
MIN_FAILED_SHARE = 0.002


def _place(index: list[int], shape: tuple[int, ...], names: tuple[str, ...] | None) -> str:
    """Where a value is in the user's table; `shape` is that of all trials."""
    trial, *within = map(
        int, np.unravel_index(index[0] * np.prod(shape[1:], dtype=int) + index[1], shape)
    )
    *rows, column = [trial, *within] if within else [trial, 0]
    if len(rows) > 1 and shape[0] == 1:
        rows = rows[1:]
    return f"row {', '.join(map(str, rows))}, column {repr(names[column]) if names else column}"


def unseen_values(
    simulated: Tensor, observed: Tensor, names: tuple[str, ...] | None
) -> list[Finding]:
    """A finding if trials `(T, ...)` hold values that simulations `(n, ...)` come nowhere near."""
    x, seen = simulated.reshape(len(simulated), -1), observed.reshape(len(observed), -1)
    x = x[finite_rows(x)][-max(10 * TAIL_RANK, MAX_COMPARED_VALUES // x.shape[1]) :]
    if len(x) < 2 * TAIL_RANK:
        return []
    ordered = sorted_columns(x)
    low, near_low, near_high, high = ordered[[0, TAIL_RANK - 1, -TAIL_RANK, -1]]
    # Where a tail is one repeated value, as among counts, its length is the usual step.
    gaps = ordered.diff(dim=0)
    step = torch.where(gaps > 0, gaps, high - low).amin(0)
    below, above = (TAIL_LENGTHS * gap.maximum(step) for gap in (near_low - low, high - near_high))
    odd = (seen < low - below) | (seen > high + above)
    # A code just outside the range gives itself away by recurring, where no simulation recurs.
    outside = ((seen < low) | (seen > high)) & ((gaps > 0).double().mean(0) > 0.5)
    codes, counts = seen[outside].unique(return_counts=True)
    odd |= outside & torch.isin(seen, codes[counts >= MAX_NAMED])
    odd &= high > low
    if not 0 < odd.double().mean() <= MAX_ODD_SHARE:
        return []
    places = odd.nonzero()
    places = places[(seen - x.median(0).values).abs()[odd].argsort(descending=True, stable=True)]
    named = [
        f"{float(seen[*index]):.12g} in {_place(index, tuple(observed.shape), names)}"
        for index in places[:MAX_NAMED].tolist()
    ]
    more = f", and {len(places) - len(named)} more" * (len(places) > len(named))
    text = (
        f"The observation holds values that the simulator never gives: {'; '.join(named)}{more}. "
        "If they are codes, write them as the simulator does, or mark what is missing at random by "
        "NaN and pass allow_missing=True. If they are errors, pass robust=True. If they are real, "
        "the model or prior cannot give them."
    )
    return [Finding(text, "model")]


def value_findings(
    data: TrainingData, layout: Layout, observation: Observation, robust: bool
) -> list[Finding]:
    """Findings on an observation as the user gave it. A `robust` fit has left odd values out."""
    found, values, latest = [], observation.values, latest_rows(data)
    failed = 1 - float(data.valid[latest].double().mean())
    at_random = int(values.isnan().sum())
    if at_random and layout.example is None:
        at_random -= count_undefined(layout.rows(observation, None), data)
    if at_random and failed > MIN_FAILED_SHARE:
        text = (
            f"The observation's NaN are taken as missing at random, but {failed:.1%} of the latest "
            "simulations hold NaN too. If both have one cause, such as a deadline, the gaps tell "
            "something about the parameters that this posterior ignores. Then put the limit in "
            "place of NaN, in the data and in the simulator, and leave allow_missing out."
        )
        found.append(Finding(text, "model"))
    if robust:
        return found
    if layout.packed:
        size, items = math.prod(data.shape), unpack(values)
        steps = data.x[latest, :size].unflatten(1, data.shape)[..., : math.prod(layout.shape[1:])]
        present = torch.arange(data.shape[0]).to(steps) < data.x[latest, size, None]
        if len(seen := torch.cat(items)) and present.any():
            found += unseen_values(steps[present], seen, layout.columns)
    elif layout.example is None or layout.keeps_raw:
        found += unseen_values(data.x[latest, : values[0].numel()], values, layout.columns)
    return found
