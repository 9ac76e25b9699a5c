"""A whole study in one call, resumed from its checkpoint where there is one."""

import math
from dataclasses import asdict, dataclass
from os import PathLike
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.inputs import (
    Layout,
    as_tensor,
    check_count,
    check_finite,
    check_size,
    derive_seed,
    draw_seed,
    seeded,
    summarise,
)
from sbi_semple.simulation import Convention, Probe, Simulator, run_batches
from sbi_semple.storage import Checkpoint, fingerprint, matches_fingerprint
from sbi_semple.study.loop import count_rounds, round_sizes, run_rounds
from sbi_semple.study.posterior import Posterior
from sbi_semple.study.trainer import Rounds, Trainer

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


def run_study(simulator: Simulator, trainer: Trainer, x_o: Any, plan: Plan) -> Posterior:
    """Check the plan against its checkpoint, and run the rounds."""
    seed, num_workers, checkpoint = trainer.state.seed, plan.num_workers, plan.checkpoint
    batched, simulation_batch_size = plan.batched, plan.simulation_batch_size
    total = check_count(plan.num_simulations, "num_simulations")
    num_rounds = count_rounds(plan.num_rounds, total)
    if simulation_batch_size is None:
        simulation_batch_size = min(
            MAX_BATCH_SIZE, math.ceil(total / num_rounds / BATCHES_PER_ROUND)
        )
    batch_size = check_count(simulation_batch_size, "simulation_batch_size")
    if num_workers is not None and num_workers != -1:
        num_workers = check_count(num_workers, "num_workers (or -1 for all)")
    values = as_tensor(x_o, "x_o")
    check_finite(values, "x_o", "Leave missing values out of both x_o and the simulator.")
    if (needed := (2 * trainer.prior.dim + 20) * num_rounds) > total:
        raise ValueError(f"{num_rounds} round(s) need at least {needed} simulations, not {total}.")

    store = Checkpoint(checkpoint)
    study = {
        "x_o": values.flatten(),
        "num_simulations": total,
        "num_rounds": num_rounds,
        "seed": trainer.state.seed,
        "simulation_batch_size": batch_size,
        "batched": batched,
        "summary_fn": trainer.summary_fn is not None,
        **asdict(trainer.state.method),
    }
    root = draw_seed() if seed is None else trainer.state.seed
    saved = store.claim(study, {"root": root, "prior": fingerprint(trainer.prior)})
    same_prior = matches_fingerprint(trainer.prior, saved["prior"].to(trainer.prior.device))
    store.refuse([] if same_prior else ["prior"])
    trainer.state.seed = saved["root"]

    run = _Run(simulator, trainer, x_o, store, batch_size, num_workers)
    try:
        posterior = run.rounds(total, num_rounds, batched)
    except BaseException as error:
        error.simulations = run.finished  # type: ignore[attr-defined]
        if run.finished:
            count = sum(len(theta) for theta, _ in run.finished)
            place = "this exception's `simulations`" if checkpoint is None else str(checkpoint)
            error.add_note(f"{count:,} finished simulations are kept in {place}.")
        raise
    if seed is None:
        posterior.state.seed = None
    return posterior


class _Run:
    """One pass through a study, which takes from the checkpoint whatever is already there."""

    def __init__(
        self,
        simulator: Simulator,
        trainer: Trainer,
        x_o: Any,
        store: Checkpoint,
        batch_size: int,
        num_workers: int | None,
    ) -> None:
        self.simulator, self.trainer, self.x_o, self.store = simulator, trainer, x_o, store
        self.batch_size, self.num_workers = batch_size, num_workers
        self.seed = derive_seed(trainer.state.seed or 0, 2)
        self.finished: list[tuple[Tensor, Tensor]] = []
        self.shape: torch.Size | None = None

    def _prior_draws(self, count: int, stream: int) -> Tensor:
        with seeded(derive_seed(self.seed, stream)):
            return self.trainer.prior.sample(count).float().cpu()

    def _probe(self, total: int, batched: bool | None) -> dict[str, Any]:
        probe = Probe(self.simulator, self._prior_draws(4, 0), total // 2)
        return {"convention": asdict(probe.convention(batched)), "spent": probe.spent}

    def rounds(self, total: int, num_rounds: int, batched: bool | None) -> Posterior:
        probed = self.store.remember("probe", lambda: self._probe(total, batched))
        convention, left = Convention(**probed["convention"]), total - probed["spent"]
        first, *later = round_sizes(left, num_rounds)
        hidden = not self.trainer.state.show_progress_bars
        with tqdm(total=left, desc="Simulating", disable=hidden, delay=1) as bar:

            def simulate(theta: Tensor, index: int) -> tuple[Tensor, Tensor]:
                theta = self.store.remember(f"round-{index}-theta", theta.cpu)
                return theta, self._simulate(convention, theta, index, bar)

            learner = Rounds(self.trainer, self.x_o)
            for _ in run_rounds(learner, simulate, self._prior_draws(first, 1), later):
                pass
        return learner.posterior

    def _simulate(self, convention: Convention, theta: Tensor, index: int, bar: tqdm) -> Tensor:
        batches = dict(enumerate(theta.split(self.batch_size)))
        results: dict[int, Tensor] = {}

        def keep(number: int, x: Tensor) -> None:
            results[number] = x
            self.finished.append((batches[number], x))
            bar.update(len(x))
            if x.isfinite().any() and x.shape[1:] != self.shape:
                self._check_first(x)

        def save_and_keep(number: int, x: Tensor) -> None:
            self.store.put(f"round-{index}-batch-{number}", x)
            keep(number, x)

        jobs = {}
        for number, batch in batches.items():
            if (x := self.store.get(f"round-{index}-batch-{number}")) is not None:
                keep(number, x)
            else:
                jobs[number] = (batch, derive_seed(self.seed, 2, index, number))
        run_batches(self.simulator, convention, jobs, self.num_workers, save_and_keep)
        shape = self.shape or ()
        parts = [results[number] for number in batches]
        return torch.cat(
            [x if x.shape[1:] == shape else x.new_full((len(x), *shape), math.nan) for x in parts]
        )

    def _check_first(self, x: Tensor) -> None:
        """Stop after one batch, not after a round, if the data can never be used."""
        if self.shape is not None:
            raise ValueError(
                f"The simulator returned shape {tuple(x.shape[1:])} after {tuple(self.shape)}. "
                "Return one shape always; after changing the simulator, use a new checkpoint."
            )
        self.shape, summary_fn = x.shape[1:], self.trainer.summary_fn
        Layout(tuple(self.shape), None, None).read(self.x_o, "x_o", "cpu")
        check_size(1, summarise(x.to(self.trainer.prior.device), summary_fn).shape[1])
