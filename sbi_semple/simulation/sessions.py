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
# Counts use varying randomness, which shifts that of later rows and can add up to the same amount
# by chance. So calls at this many other inputs must all use the same amount, and the change must
# show again under one of this many other seeds.
CONFIRMATIONS, OTHER_SEEDS = 4, 2


def _rows(theta: Tensor, known: Tensor) -> Tensor:
    return torch.cat([theta[: -known.shape[1]].expand(len(known), -1), known], 1)


def _same(first: Traced | None, second: Traced | None, rows: slice) -> bool:
    if first is None or second is None:
        return False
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

    def call(theta: Tensor, known: Tensor, seed: int = 0) -> Traced | None:
        return probe.attempt(convention, _rows(theta, known), seed)

    def changed(known: Tensor, rows: slice) -> Tensor:
        # The most distant conditions, since a draw could be the same again.
        other, distances = known.clone(), torch.cdist(known[rows], some := design.draw(size))
        other[rows] = some[distances.argmax(1)]
        return other

    def differ(first: Traced | None, second: Traced | None, rows: slice) -> bool:
        alike = first is not None and second is not None and first.position == second.position
        return alike and not _same(first, second, rows)

    for theta in probe.theta[:tries]:
        if not probe.affords((4 + CONFIRMATIONS + 2 * OTHER_SEEDS) * (1 if session else size)):
            break
        if (base := call(theta, known := design.draw(size))) is None:
            return
        seen.append((known, base.x.values - base.x.values.nanmean(0)))
        if not differ(base, call(theta, other := changed(known, early)), late):
            continue
        others = (call(each, design.draw(size)) for each in probe.theta[-CONFIRMATIONS:])
        seeds = range(1, 1 + OTHER_SEEDS)
        if (
            all(each is not None and each.position == base.position for each in others)
            and _same(base, call(theta, known), slice(None))
            and any(differ(call(theta, known, s), call(theta, other, s), late) for s in seeds)
            # Code for one trial can mix a table by accident, but not in time's direction alone.
            and (not session or _same(base, call(theta, changed(known, late)), early))
        ):
            raise ValueError(DEPENDENT_ROWS)
    if session and seen:
        known, values = map(torch.cat, zip(*seen, strict=True))
        if rows_depend(known, values, len(seen)):
            raise ValueError(DEPENDENT_ROWS)


def takes_only_sessions(probe: Probe, design: Design) -> bool:
    """Whether a simulator that failed on single trials gives a row for each row of the table."""
    conventions = [
        replace(each, session=True) for mode in ("vector", "row") for each in probe.variants(mode)
    ]
    rows = _rows(probe.theta[0], design.rows)
    return len(rows) > 1 and any(probe.affords(1) and probe.attempt(c, rows) for c in conventions)
