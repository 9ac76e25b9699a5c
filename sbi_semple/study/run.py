"""A whole study in one call, resumed from its checkpoint where there is one."""

from contextlib import ExitStack, closing
from dataclasses import asdict
from functools import partial
from typing import Any

from tqdm.auto import tqdm

from sbi_semple.inputs import derive_seed, draw_seed
from sbi_semple.kernels import chance, own_settings
from sbi_semple.simulation import Simulator, Supervisor, check_timeout
from sbi_semple.storage import STUDY, Checkpoint, fingerprint, matches_fingerprint
from sbi_semple.study.loop import run_rounds
from sbi_semple.study.planning import Plan, first_budget
from sbi_semple.study.rounds import Rounds
from sbi_semple.study.schedule import Schedule
from sbi_semple.study.simulating import Batches
from sbi_semple.study.vetting import Vetted


def _claim(store: Checkpoint, learner: Rounds, plan: Plan) -> dict[str, Any]:
    """The checkpoint's record of this study. Raises if it holds another."""
    trainer = learner.trainer
    prior, seed = trainer.prior, trainer.state.seed
    budget, revised = first_budget(store, plan, prior.dim)
    study = {
        **learner.identity(),
        **budget,
        "seed": seed,
        "batched": plan.batched,
        "summary_fn": trainer.summary_fn is not None,
        **asdict(trainer.state.method),
    }
    revisions = {
        key: study.pop(key) for key in ("num_simulations", "num_rounds", "paced") if revised
    }
    unchecked = {"root": draw_seed() if seed is None else seed, "prior": fingerprint(prior)}
    saved = store.claim(study, unchecked)
    store.refuse([] if matches_fingerprint(prior, saved["prior"].to(prior.device)) else ["prior"])
    if revised:
        store.put(STUDY, saved := saved | revisions)
    return saved


@own_settings()
def run_study(simulator: Simulator, learner: Rounds, plan: Plan) -> None:
    """Check the plan against its checkpoint, and run the rounds."""
    trainer, store = learner.trainer, Checkpoint(plan.checkpoint)
    timeout, callee, seed = (
        check_timeout(plan.simulation_timeout),
        learner.simulator(simulator),
        trainer.state.seed,
    )
    saved = _claim(store, learner, plan)
    trainer.state.seed, root = saved["root"], derive_seed(saved["root"], 2)
    with ExitStack() as stack:
        if timeout is not None:
            callee = stack.enter_context(closing(Supervisor(callee, timeout)))
        vetted = Vetted(callee, learner, plan, store, root, saved["num_simulations"] // 2)
        schedule = Schedule(learner, plan, store, saved, vetted.spent)
        hidden = not trainer.state.show_progress_bars
        bar = tqdm(
            total=plan.num_simulations - vetted.spent, desc="Simulating", disable=hidden, delay=1
        )
        inspect = partial(learner.inspect, num_simulations=int(plan.num_simulations))
        size = saved["simulation_batch_size"]
        batches = Batches(
            vetted.run, store, size, root, inspect, vetted.review, bar.update, learner.varies
        )
        with chance.stream(derive_seed(root, 1)):
            theta = learner.first(schedule.first).cpu()
        try:
            with bar:
                for _ in run_rounds(learner, batches, theta, schedule.later()):
                    pass
        except BaseException as error:
            error.simulations = finished = batches.finished  # type: ignore[attr-defined]
            if count := sum(len(theta) for theta, _ in finished):
                place = plan.checkpoint or "this exception's `simulations`"
                error.add_note(f"{count:,} finished simulations are kept in {place}.")
            raise
    if seed is None:
        learner.posterior.state.seed = None
