"""Trial calls that tell a simulator of whole sessions from one of independent trials."""

from dataclasses import replace

import torch
from torch import Tensor

from sbi_semple.inputs import Design
from sbi_semple.simulation.calling import Convention, Traced
from sbi_semple.simulation.dependence import DEPENDENT_ROWS, rows_depend
from sbi_semple.simulation.probe import Probe

# A change in the first half of this many trials alters a learner's later choices more often than
# not, and these tries are each at other parameters.
SESSION_ROWS, SESSION_TRIES = 32, 5
# A batch pays for each of its rows, and its first round is tested as well.
BATCH_ROWS, BATCH_TRIES = 4, 1
# Counts use varying randomness, and can use the same amount twice by chance. So it takes this
# many calls that all use the same.
CONFIRMATIONS = 3


def _rows(theta: Tensor, known: Tensor) -> Tensor:
    return torch.cat([theta[: -known.shape[1]].expand(len(known), -1), known], 1)


def _same(first: Traced, second: Traced, rows: slice) -> bool:
    one, other = first.x.values[rows], second.x.values[rows]
    return one.shape == other.shape and torch.allclose(one, other, rtol=1e-4, equal_nan=True)


def refuse_sessions(probe: Probe, convention: Convention, design: Design) -> None:
    """Raise if, with the same random numbers, earlier conditions change later results."""
    session, shape = convention.mode != "batch", design.layout.shape
    # One trial's own conditions may be a course in time, for which a table would pass.
    if (
        convention.mode == "vector"
        and shape
        and getattr(probe.example, "shape", ())[:1] == shape[:1]
    ):
        return
    size, tries = (SESSION_ROWS, SESSION_TRIES) if session else (BATCH_ROWS, BATCH_TRIES)
    convention, early, late = (
        replace(convention, session=session),
        slice(size // 2),
        slice(size // 2, None),
    )
    seen = list[tuple[Tensor, Tensor]]()

    def changed(theta: Tensor, known: Tensor, rows: slice) -> Traced | None:
        # The most distant conditions, since a draw could be the same again.
        other, distances = known.clone(), torch.cdist(known[rows], some := design.draw(size))
        other[rows] = some[distances.argmax(1)]
        return probe.attempt(convention, _rows(theta, other))

    for theta in probe.theta[:tries]:
        if not probe.affords((3 + CONFIRMATIONS) * (1 if session else size)):
            break
        if (base := probe.attempt(convention, _rows(theta, known := design.draw(size)))) is None:
            return
        seen.append((known, base.x.values - base.x.values.nanmean(0)))
        if (first := changed(theta, known, early)) is None or _same(base, first, late):
            continue
        again = probe.attempt(convention, _rows(theta, known))
        others = [first, *(changed(theta, known, early) for _ in range(CONFIRMATIONS - 1))]
        comparable = all(each and each.position == base.position for each in others)
        if not (comparable and again and _same(base, again, slice(None))):
            continue
        # Code for one trial can mix a table by accident, but not in the direction of time alone.
        if not session or ((after := changed(theta, known, late)) and _same(base, after, early)):
            raise ValueError(DEPENDENT_ROWS)
    if session and seen and rows_depend(*map(torch.cat, zip(*seen, strict=True))):
        raise ValueError(DEPENDENT_ROWS)


def takes_only_sessions(probe: Probe, design: Design) -> bool:
    """Whether a simulator that failed on single trials gives a row for each row of the table."""
    conventions = [
        replace(each, session=True) for mode in ("vector", "row") for each in probe.variants(mode)
    ]
    rows = _rows(probe.theta[0], design.rows)
    return len(rows) > 1 and any(probe.affords(1) and probe.attempt(c, rows) for c in conventions)
