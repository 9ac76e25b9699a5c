"""A whole study in one call, resumed from its checkpoint where there is one."""

import itertools
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from os import PathLike
from typing import Any

from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.inputs import (
    Labelled,
    check_count,
    derive_seed,
    draw_seed,
    outside_inference_mode,
    seeded,
)
from sbi_semple.simulation import (
    NUM_TRIAL_SETS,
    Convention,
    Probe,
    Simulator,
    check_noise,
    check_timeout,
    run_batches,
)
from sbi_semple.storage import STUDY, Checkpoint, fingerprint, matches_fingerprint
from sbi_semple.study.loop import DEFAULT_ROUNDS, count_rounds, round_sizes, run_rounds
from sbi_semple.study.rounds import Rounds
from sbi_semple.study.simulating import Batches

# Enough batches to keep workers busy and to lose little in a crash, whatever their number.
BATCHES_PER_ROUND = 25
MAX_BATCH_SIZE = 1_000


@dataclass(frozen=True)
class Plan:
    """How `infer` was asked to spend its simulations; None leaves a choice to it."""

    num_simulations: int
    num_rounds: int | None = None
    batched: bool | None = None
    simulation_batch_size: int | None = None
    num_workers: int | None = None
    checkpoint: str | PathLike[str] | None = None
    simulation_timeout: float | None = None


def _checked(plan: Plan, dim: int) -> tuple[int, int, int]:
    """The budget, the number of rounds and the batch size."""
    total = check_count(plan.num_simulations, "num_simulations")
    num_rounds, size = count_rounds(plan.num_rounds, total), plan.simulation_batch_size
    if size is None:
        size = min(MAX_BATCH_SIZE, math.ceil(total / num_rounds / BATCHES_PER_ROUND))
    if plan.num_workers is not None and plan.num_workers != -1:
        check_count(plan.num_workers, "num_workers (or -1 for all)")
    if (needed := (2 * dim + 20) * num_rounds) > total:
        raise ValueError(f"{num_rounds} round(s) need at least {needed} simulations, not {total}.")
    return total, num_rounds, check_count(size, "simulation_batch_size")


def _as_started(plan: Plan, asked: int, study: dict[str, Any] | None) -> Plan:
    """The plan with which a study began, if this one only adds simulations to it."""
    if study is None or asked <= study["num_simulations"]:
        return plan
    rounds = min(study["num_rounds"], plan.num_rounds or study["num_rounds"])
    size = plan.simulation_batch_size or study["simulation_batch_size"]
    return replace(
        plan,
        num_simulations=study["num_simulations"],
        num_rounds=rounds,
        simulation_batch_size=size,
    )


def _further_rounds(store: Checkpoint, plan: Plan, total: int, num_rounds: int) -> list[int]:
    """The sizes of the rounds that take a study from its first budget to the plan's."""
    sizes, asked, usual = (
        store.get("further-rounds") or [],
        int(plan.num_simulations),
        total // num_rounds,
    )
    ends = list(itertools.accumulate(sizes, initial=total))
    if asked > ends[-1]:
        extra, wanted = asked - ends[-1], (plan.num_rounds or 0) - num_rounds - len(sizes)
        count = wanted if wanted > 0 else max(1, min(DEFAULT_ROUNDS, extra // usual))
        store.put("further-rounds", sizes := sizes + round_sizes(extra, min(count, extra)))
        return sizes
    store.refuse([] if asked in ends else ["num_simulations"])
    return sizes[: ends.index(asked)]


@outside_inference_mode
def run_study(simulator: Simulator, learner: Rounds, plan: Plan) -> None:
    """Check the plan against its checkpoint, and run the rounds."""
    trainer, store = learner.trainer, Checkpoint(plan.checkpoint)
    prior, seed = trainer.prior, trainer.state.seed
    timeout, simulator = check_timeout(plan.simulation_timeout), learner.simulator(simulator)
    asked = check_count(plan.num_simulations, "num_simulations")
    total, num_rounds, batch_size = _checked(_as_started(plan, asked, store.get(STUDY)), prior.dim)
    study = {
        **learner.identity(),
        "num_simulations": total,
        "num_rounds": num_rounds,
        "seed": seed,
        "simulation_batch_size": batch_size,
        "batched": plan.batched,
        "summary_fn": trainer.summary_fn is not None,
        **asdict(trainer.state.method),
    }
    saved = store.claim(
        study, {"root": draw_seed() if seed is None else seed, "prior": fingerprint(prior)}
    )
    store.refuse([] if matches_fingerprint(prior, saved["prior"].to(prior.device)) else ["prior"])
    trainer.state.seed, root = saved["root"], derive_seed(saved["root"], 2)

    def first_draws(count: int, stream: int) -> Tensor:
        with seeded(derive_seed(root, stream)):
            return learner.first(count, alike=stream == 0).cpu()

    def probe() -> dict[str, Any]:
        trials = Probe(simulator, first_draws(NUM_TRIAL_SETS, 0), total // 2, timeout)
        found = trials.convention(plan.batched)
        check_noise(trials, found, plan.num_workers)
        return {"convention": {"mode": found.mode, "numpy": found.numpy}, "spent": trials.spent}

    probed = store.remember("probe", probe)
    convention = Convention(**probed["convention"], timeout=timeout)
    if timeout is not None and convention.mode == "batch" and plan.simulation_batch_size is None:
        convention = replace(convention, mode="row")  # One slow row must not fail its neighbours.

    def run(
        jobs: dict[int, tuple[Tensor, int]], on_result: Callable[[int, Labelled], None]
    ) -> None:
        run_batches(simulator, convention, jobs, plan.num_workers, on_result)

    first, *later = round_sizes(total - probed["spent"], num_rounds)
    later += _further_rounds(store, plan, total, num_rounds)
    learner.num_rounds = 1 + len(later)
    hidden = not trainer.state.show_progress_bars
    with tqdm(total=first + sum(later), desc="Simulating", disable=hidden, delay=1) as bar:
        batches = Batches(run, store, batch_size, root, learner.inspect, bar.update)
        try:
            for _ in run_rounds(learner, batches, first_draws(first, 1), later):
                pass
        except BaseException as error:
            error.simulations = batches.finished  # type: ignore[attr-defined]
            if count := sum(len(theta) for theta, _ in batches.finished):
                place = plan.checkpoint or "this exception's `simulations`"
                error.add_note(f"{count:,} finished simulations are kept in {place}.")
            raise
    if seed is None:
        learner.posterior.state.seed = None
