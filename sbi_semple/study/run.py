"""A whole study in one call, resumed from its checkpoint where there is one."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from joblib import effective_n_jobs
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.inputs import Labelled, derive_seed, draw_seed, warn
from sbi_semple.kernels import chance, own_settings
from sbi_semple.simulation import Simulator, Supervisor, check_timeout, code_differs, code_digest
from sbi_semple.storage import STUDY, Checkpoint, fingerprint, matches_fingerprint
from sbi_semple.study.caller import Caller
from sbi_semple.study.loop import run_rounds
from sbi_semple.study.planning import BATCH_SIZE, Plan, first_budget, large_batch_size
from sbi_semple.study.rounds import Rounds
from sbi_semple.study.schedule import USUAL_WORKERS, Schedule, StatedSchedule
from sbi_semple.study.simulating import Batches
from sbi_semple.study.trial_calls import TrialCalls


def _claim(store: Checkpoint, learner: Rounds, plan: Plan, code: str | None) -> dict[str, Any]:
    """The checkpoint's record of this study. Raises if it holds another."""
    trainer = learner.trainer
    prior, seed = learner.prior, trainer.state.seed
    # An emulator's rounds may be of any size.
    budget, revised = first_budget(
        store, replace(plan, num_rounds=1) if learner.stated else plan, prior.dim
    )
    study = {
        **learner.identity(),
        **budget,
        "seed": seed,
        "batched": plan.batched,
        "summary_fn": trainer.summary_fn is not None,
        **asdict(trainer.state.method),
    }
    # Only the budget tells one study from another. How it is spent may change.
    spending = {key: study.pop(key) for key in ("num_rounds", "paced", "fresh", BATCH_SIZE)}
    spending |= {"num_simulations": study.pop("num_simulations")} if revised else {}
    root = draw_seed() if seed is None else seed
    unchecked = spending | {"root": root, "prior": fingerprint(prior), "code": code}
    if learner.stated:  # Outputs without noise serve any data of their shape, and any settings.
        tied = {key: study.pop(key) for key in ("conditions", "batched")}
        study, unchecked = tied, study | unchecked
    saved = store.claim(study, unchecked)
    store.refuse([] if matches_fingerprint(prior, saved["prior"].to(prior.device)) else ["prior"])
    if revised:
        store.put(STUDY, saved := saved | spending)
    if code_differs(saved.get("code"), code):
        warn(
            f"The simulator's code has changed since {store.path} was begun, and the stored "
            "simulations are kept. If the change alters their results, pass a new checkpoint."
        )
    return saved


class Study:
    """A plan that has been checked against its checkpoint, and a simulator after its trial calls.

    Args:
        stack: Closes whatever the simulator runs in.
        label: That of the progress bar.
    """

    def __init__(
        self,
        simulator: Simulator,
        learner: Rounds,
        plan: Plan,
        stack: ExitStack,
        label: str = "Simulating",
    ) -> None:
        self.learner, self._plan, self._label = learner, plan, label
        learner.compared = plan.compared
        self._store, state = Checkpoint(plan.checkpoint), learner.trainer.state
        stack.enter_context(self._store.locked())
        timeout, callee = check_timeout(plan.simulation_timeout), learner.simulator(simulator)
        code = code_digest(simulator) if plan.checkpoint else None
        self._saved, self._seeded = _claim(self._store, learner, plan, code), state.seed is not None
        state.seed, self._root = self._saved["root"], derive_seed(self._saved["root"], 2)
        if timeout is not None:
            callee = stack.enter_context(closing(Supervisor(callee, timeout)))
        budget = self._saved["num_simulations"] // 2
        self._trial_calls = TrialCalls(callee, learner, plan, self._store, self._root, budget)
        if (width := self._trial_calls.width) is not None and not learner.stated:
            self._saved[BATCH_SIZE] = size = large_batch_size(self._saved, width)
            self._store.put(STUDY, self._saved)
            count = math.ceil(self._saved["num_simulations"] / self._saved["num_rounds"] / size)
            if (workers := effective_n_jobs(plan.num_workers)) > count:
                warn(
                    f"A round has {count} batches, so some of the {workers} workers stay idle. If "
                    f"the simulator is slow, pass a simulation_batch_size below {size}."
                )
        self._caller = Caller(
            simulator,
            self._trial_calls.convention,
            num_workers=plan.num_workers,
            batch_size=plan.simulation_batch_size,
            timeout=timeout,
        )
        self._used, self._size = list[Batches](), plan.simulation_batch_size

    @property
    def finished(self) -> list[tuple[Tensor, Any]]:
        """Every batch so far, as `(theta, x)`."""
        return [pair for batches in self._used for pair in batches.finished]

    @contextmanager
    def _batches(self, total: int, inspect: Callable[[Labelled], None]) -> Iterator[Batches]:
        trial_calls, hidden = self._trial_calls, not self.learner.trainer.state.show_progress_bars
        unit, varies = self._saved[BATCH_SIZE], self.learner.varies
        with tqdm(total=total, desc=self._label, disable=hidden, delay=1) as bar:
            self._used.append(
                Batches(
                    trial_calls.run,
                    self._store,
                    int(self._size or unit),
                    unit,
                    self._root,
                    inspect,
                    trial_calls.review,
                    bar.update,
                    varies,
                    self.learner.trainer.state.allow_missing,
                )
            )
            yield self._used[-1]

    def extend(self, count: int) -> None:
        """Add to the budget, in a further round."""
        self._plan = replace(self._plan, num_simulations=self._plan.num_simulations + count)

    def run(self) -> None:
        """Run the rounds."""
        learner, plan, spent = self.learner, self._plan, self._trial_calls.spent
        schedule: Schedule | StatedSchedule
        if learner.stated:
            schedule = StatedSchedule(learner, plan, self._store, spent)
            # A solver that takes one set at a time loses nothing by small jobs.
            share = 1 if self._trial_calls.takes_batches else USUAL_WORKERS
            self._size = self._size or math.ceil(schedule.batch_size / share)
        else:
            schedule = Schedule(learner, plan, self._store, self._saved, spent)
        with chance.stream(derive_seed(self._root, 1)):
            theta = learner.first(schedule.first).cpu()
        inspect = partial(learner.inspect, num_simulations=int(plan.num_simulations))
        with self._batches(plan.num_simulations - spent, inspect) as batches:
            for _ in run_rounds(learner, batches, theta, schedule.later()):
                pass
        learner.posterior.caller = self._caller
        if not self._seeded:
            learner.posterior.state.seed = None

    def aside(self, draw: Callable[[], Tensor], key: int) -> Labelled:
        """Simulations that no fit sees, at parameters from `draw`, and stored under `key`."""
        with chance.stream(derive_seed(self._root, 3, key)):
            theta = self.learner.with_conditions(draw()).cpu()
        with self._batches(len(theta), lambda _: None) as batches:
            return batches(theta, key, "aside")[1]


@contextmanager
def keeping(studies: Iterable[Study], checkpoint: object) -> Iterator[None]:
    """Hand these studies' finished simulations to any exception."""
    try:
        yield
    except BaseException as error:
        finished = [pair for study in studies for pair in study.finished]
        error.simulations = finished  # type: ignore[attr-defined]
        if count := sum(len(theta) for theta, _ in finished):
            place = checkpoint or "this exception's `simulations`"
            error.add_note(f"{count:,} finished simulations are kept in {place}.")
        raise


@own_settings()
def run_study(simulator: Simulator, learner: Rounds, plan: Plan) -> None:
    """Check the plan against its checkpoint, and run the rounds."""
    with (
        ExitStack() as stack,
        keeping([study := Study(simulator, learner, plan, stack)], plan.checkpoint),
    ):
        study.run()
