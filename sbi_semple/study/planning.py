"""How a budget is spent, given what a checkpoint has already spent."""

import itertools
import math
from dataclasses import dataclass, replace
from os import PathLike

from sbi_semple.inputs import check_count, fewest_simulations
from sbi_semple.storage import STUDY, Checkpoint
from sbi_semple.study.loop import DEFAULT_ROUNDS, count_rounds, round_sizes
from sbi_semple.study.results import from_stored, stored_batches

# Enough batches to keep workers busy and to lose little in a crash, whatever their number.
BATCHES_PER_ROUND = 25
MAX_BATCH_SIZE = 1_000
# A call of a batched simulator can cost as much as all its rows, so it gets fewer. A seed's draws
# depend on the batches, so their number never follows the clock or the workers.
LARGE_BATCHES_PER_ROUND = 6
# Bounds on a large batch, whose intermediate arrays take memory too.
MAX_LARGE_BATCH, MAX_BATCH_VALUES = 10_000, 5_000_000
# New simulations test the result. This share of a budget costs a mean 2% of its precision, the
# most of them show a bias of 0.2 SD, and fewer than the fewest show nothing.
FRESH_SHARE, MAX_FRESH, MIN_FRESH = 0.04, 200, 8
FURTHER, BATCH_SIZE = "further-rounds", "simulation_batch_size"


@dataclass(frozen=True)
class Plan:
    """How `infer` was asked to spend its simulations; None leaves a choice to it.

    Attributes:
        compared: Whether it is one of several models, whose examples are inspected together.
        tested: Whether the result is to be tested on new simulations.
    """

    num_simulations: int
    num_rounds: int | None = None
    batched: bool | None = None
    simulation_batch_size: int | None = None
    num_workers: int | None = None
    checkpoint: str | PathLike[str] | None = None
    simulation_timeout: float | None = None
    compared: bool = False
    tested: bool = False


def fresh_size(plan: Plan, dim: int) -> int:
    """How many simulations are kept for a last round that tests the result; an even number."""
    count = min(MAX_FRESH, 2 * int(FRESH_SHARE * plan.num_simulations / 2))
    affords = count >= MIN_FRESH and plan.num_simulations >= 2 * fewest_simulations(dim)
    return count * (plan.tested and plan.num_rounds is None and affords)


def large_batch_size(study: dict[str, int], width: int) -> int:
    """The size for a simulator that takes batches, and gives so many values for each row."""
    size = math.ceil(study["num_simulations"] / study["num_rounds"] / LARGE_BATCHES_PER_ROUND)
    return max(study[BATCH_SIZE], min(size, MAX_LARGE_BATCH, MAX_BATCH_VALUES // max(1, width)))


def _checked(plan: Plan, dim: int) -> dict[str, int]:
    total = check_count(plan.num_simulations, "num_simulations")
    num_rounds, size = count_rounds(plan.num_rounds, total), plan.simulation_batch_size
    if size is None:
        size = min(MAX_BATCH_SIZE, math.ceil(total / num_rounds / BATCHES_PER_ROUND))
    if plan.num_workers is not None and plan.num_workers != -1:
        check_count(plan.num_workers, "num_workers (or -1 for all)")
    if (needed := fewest_simulations(dim) * num_rounds) > total:
        raise ValueError(f"{num_rounds} round(s) need at least {needed} simulations, not {total}.")
    size = check_count(size, "simulation_batch_size")
    sizes = {"num_simulations": total, "num_rounds": num_rounds, "simulation_batch_size": size}
    return sizes | {"paced": plan.num_rounds is None, "fresh": fresh_size(plan, dim)}


def first_budget(store: Checkpoint, plan: Plan, dim: int) -> tuple[dict[str, int], bool]:
    """The budget, rounds and batch size that the study begins with, and whether they are revised.

    A larger budget only adds rounds. A smaller one may replace a budget that is still in its
    first round, since that can have been a slip. Other rounds or batches apply to what is left.
    """
    asked, study = check_count(plan.num_simulations, "num_simulations"), store.get(STUDY)
    if study is None or not store.holds("round-*-batch-*"):
        return _checked(plan, dim), False
    begun = {key: study[key] for key in ("num_simulations", "num_rounds", BATCH_SIZE)}
    begun["paced"], started = study.get("paced", False), study["num_simulations"]
    begun["fresh"] = study.get("fresh", 0)
    # A larger budget has rounds of its own, which may be of any size.
    wanted = _checked(replace(plan, num_rounds=1) if asked > started else plan, dim)
    if asked >= started:
        count_rounds(plan.num_rounds, asked)
        return begun, False
    starts, drawn = stored_batches(store, "round-0", study[BATCH_SIZE]), store.get("round-0-theta")
    last = store.get(starts[max(starts)]) if starts else None
    ended = last is not None and max(starts) + len(from_stored(last).values) >= len(drawn)
    return wanted | {BATCH_SIZE: study[BATCH_SIZE]}, not ended


def further_rounds(
    store: Checkpoint, plan: Plan, study: dict[str, int], done: int, fresh: int
) -> list[int]:
    """The sizes that take a study from the `done` of its first budget to the plan's.

    A round without a simulation is planned anew, and one that passes the budget is cut short.
    If there is room, the last has `fresh` simulations.
    """
    stored, asked = store.get(FURTHER) or [], int(plan.num_simulations)
    if asked == (total := study["num_simulations"]) + sum(stored):
        return stored
    begun = (store.holds(f"round-{done + index}-batch-*") for index in range(len(stored)))
    sizes = stored[: len(list(itertools.takewhile(bool, begun)))]
    if (extra := asked - total - sum(sizes)) <= 0:
        starts = itertools.accumulate(sizes, initial=total)
        return [
            min(size, asked - at) for size, at in zip(sizes, starts, strict=False) if at < asked
        ]
    wanted = (plan.num_rounds or 0) - done - len(sizes)
    count = (
        wanted
        if wanted > 0
        else max(1, min(DEFAULT_ROUNDS, extra // (total // study["num_rounds"])))
    )
    last = [fresh] * (0 < 3 * fresh <= extra)
    store.put(FURTHER, sizes := sizes + round_sizes(extra - sum(last), min(count, extra)) + last)
    return sizes
