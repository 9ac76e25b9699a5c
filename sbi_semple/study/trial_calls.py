"""Finding out how to call a study's simulator, and whether its results can be used."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from joblib import effective_n_jobs
from torch import Tensor

from sbi_semple.inputs import ImpossibleError, Labelled, Sessions, derive_seed, warn
from sbi_semple.kernels import chance
from sbi_semple.simulation import (
    DEPENDENT_ROWS,
    NUM_TRIAL_SETS,
    Callee,
    Convention,
    Probe,
    Supervisor,
    check_noise,
    refuse_sessions,
    rows_depend,
    run_batches,
    takes_only_sessions,
)
from sbi_semple.storage import Checkpoint
from sbi_semple.study.planning import Plan
from sbi_semple.study.rounds import Rounds
from sbi_semple.study.simulating import Jobs

PROBE = "probe"


class TrialCalls:
    """A simulator that gets trial calls before its first batch, and again in a resumed study.

    Args:
        simulator: What is called.
        learner: The study.
        plan: What the user asked for.
        store: Remembers what was found.
        seed: Fixes the trial calls.
        budget: The most that they may spend.

    Attributes:
        convention: How to call the simulator.
        spent: What the study's first trial calls cost.
        width: That of a result, if those calls have just shown that large batches suit it.
    """

    def __init__(
        self,
        simulator: Callee,
        learner: Rounds,
        plan: Plan,
        store: Checkpoint,
        seed: int,
        budget: int,
    ) -> None:
        self._simulator, self._learner, self._plan = simulator, learner, plan
        self._store, self._seed, self._budget = store, seed, budget
        self._in_copies = (
            isinstance(simulator, Supervisor) or effective_n_jobs(plan.num_workers) > 1
        )
        self.width: int | None = None
        self._record = store.remember(PROBE, self._first_trials)
        self.spent = self._record["spent"]
        # Earlier releases always gave conditions in their plain form.
        self.convention = Convention(**{"plain": True} | self._record["convention"])

    @property
    def takes_batches(self) -> bool:
        return self.convention.mode == "batch"

    def _probe(self) -> Probe:
        with chance.stream(derive_seed(self._seed, 0)):
            theta = self._learner.first(NUM_TRIAL_SETS, alike=True).cpu()
        return Probe(self._simulator, theta, self._budget, self._learner.stated)

    def _guard(self, probe: Probe, convention: Convention) -> None:
        if probe.labels is not None:
            self._learner.check_size(probe.labels, int(self._plan.num_simulations))
        learner, plan, design = self._learner, self._plan, self._learner.design
        if learner.stated and probe.labels is not None:
            learner.inspect(probe.labels, int(plan.num_simulations))
        is_random = check_noise(probe, convention, plan.num_workers)
        if is_random is False and not learner.stated and (plan.tested or plan.compared):
            warn(
                "The simulator seems deterministic: it gave the same result at each trial call. If "
                "the data have measurement noise, state it, as in noise=lambda level: "
                "torch.distributions.Normal(level, 0.1), or under [noise] in a study's file. A few "
                "hundred simulations may then do, and those in a checkpoint are kept."
            )
        if design is not None and len(design.rows) > 1 and not isinstance(design, Sessions):
            with chance.stream(derive_seed(self._seed, 0, 0)):
                refuse_sessions(probe, convention, design)

    def _first_trials(self) -> dict[str, Any]:
        probe, design = self._probe(), self._learner.design
        try:
            found = probe.convention(self._plan.batched)
        except Exception as error:
            if design and not isinstance(design, Sessions) and takes_only_sessions(probe, design):
                raise ValueError(
                    "The simulator fails on single trials, and runs on the whole table of "
                    "conditions. If its trials are independent, let it simulate one for each row "
                    f"of parameters. If not: {DEPENDENT_ROWS}"
                ) from error
            raise
        self._guard(probe, found)
        if found.mode == "batch" and self._plan.simulation_batch_size is None:
            # A first batch that is large would be spent before the data are seen not to fit.
            if probe.labels is not None and not (probe.labels.listed or self._plan.compared):
                with suppress(ImpossibleError):
                    self._learner.inspect(probe.labels, int(self._plan.num_simulations))
            self.width = 1 if probe.example is None else probe.example.numel()
        convention = {key: getattr(found, key) for key in ("mode", "numpy", "plain", "arrays")}
        return {"convention": convention, "spent": probe.spent, "in_copies": self._in_copies}

    def run(self, jobs: Jobs, on_result: Callable[[int, Labelled], None]) -> None:
        """Simulate. Noise that was never tested in copies of the simulator is tested first."""
        if jobs and self._in_copies and not self._record.get("in_copies"):
            (probe := self._probe()).find_example(self.convention)
            self._guard(probe, self.convention)
            self._record = self._record | {"in_copies": True}
            self._store.put(PROBE, self._record)
        run_batches(self._simulator, self.convention, jobs, self._plan.num_workers, on_result)

    def review(self, theta: Tensor, x: Labelled, index: int) -> None:
        """Test the first round, whose parameters are independent, for rows that are not."""
        if index or not rows_depend(theta, x.values):
            return
        if self._learner.num_trials > 1:
            raise ValueError(DEPENDENT_ROWS)
        warn(
            "Each simulation depends on the previous ones, so the fit takes their leftovers for "
            "noise. Start every simulation from a fresh state."
        )
