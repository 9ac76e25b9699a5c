"""The whole loop in one call."""

import math
from dataclasses import asdict
from os import PathLike
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple import _checks as checks
from sbi_semple import _prior_io
from sbi_semple._data import Layout, summarise
from sbi_semple._random import derive_seed, draw_seed, seeded
from sbi_semple.inference import SeMPLE
from sbi_semple.posterior import SeMPLEPosterior
from sbi_semple.simulation.calling import Convention, Probe, Simulator
from sbi_semple.simulation.checkpoint import Checkpoint
from sbi_semple.simulation.workers import run_batches

DEFAULT_ROUNDS = 4
MIN_ROUND_SIMULATIONS = 250
# Enough batches to keep workers busy and to lose little in a crash, whatever their number.
BATCHES_PER_ROUND = 25
MAX_BATCH_SIZE = 1_000


def count_rounds(num_rounds: int | None, num_simulations: int) -> int:
    """The checked number of rounds, or the default for this budget."""
    if num_rounds is None:
        return max(1, min(DEFAULT_ROUNDS, num_simulations // MIN_ROUND_SIMULATIONS))
    return checks.check_count(num_rounds, "num_rounds")


def infer(
    simulator: Simulator,
    prior: Any,
    x_o: Any,
    num_simulations: int,
    *,
    num_rounds: int | None = None,
    seed: int | None = None,
    batched: bool | None = None,
    simulation_batch_size: int | None = None,
    num_workers: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    **options: Any,
) -> SeMPLEPosterior:
    """Simulate, fit and propose in rounds, and return the posterior of `x_o`.

    Args:
        simulator: Maps parameters to data, as torch tensors or NumPy arrays.
        prior: Any prior that `SeMPLE` takes.
        x_o: The observation. Several rows are independent trials.
        num_simulations: The total, never exceeded. A few go to trial calls of the simulator.
        num_rounds: By default 4, or fewer when a round would get under 250 simulations.
        seed: Fixes the whole run. By default it follows `torch.manual_seed`.
        batched: Whether the simulator takes `(n, L)` or one `(L,)`. By default it is tested.
        simulation_batch_size: Simulations per job, and per file of the checkpoint.
        num_workers: Parallel jobs, run by joblib's active backend; -1 uses all it has.
        checkpoint: A folder for finished batches. Repeating the call resumes from it.
        **options: Further arguments of `SeMPLE`.

    If the run raises, the exception's attribute `simulations` holds the finished batches, as a
    list of `(theta, x)`.

    Example:
        >>> prior = torch.distributions.Normal(torch.zeros(2), 1.0)
        >>> def simulator(theta):
        ...     return theta + 0.3 * torch.randn_like(theta)
        >>> infer(simulator, prior, [0.5, 0.0], 1000, seed=0).sample((100,)).shape
        torch.Size([100, 2])
    """
    if not callable(simulator):
        raise TypeError("simulator must be callable. The order is infer(simulator, prior, x_o, n).")
    total = checks.check_count(num_simulations, "num_simulations")
    num_rounds = count_rounds(num_rounds, total)
    if simulation_batch_size is None:
        simulation_batch_size = min(
            MAX_BATCH_SIZE, math.ceil(total / num_rounds / BATCHES_PER_ROUND)
        )
    batch_size = checks.check_count(simulation_batch_size, "simulation_batch_size")
    if num_workers is not None and num_workers != -1:
        num_workers = checks.check_count(num_workers, "num_workers (or -1 for all)")
    inference = SeMPLE(prior, seed=seed, **options)
    values = checks.as_tensor(x_o, "x_o")
    checks.check_finite(values, "x_o", "Leave missing values out of both x_o and the simulator.")
    if (needed := (2 * inference._prior.dim + 20) * num_rounds) > total:
        raise ValueError(f"{num_rounds} round(s) need at least {needed} simulations, not {total}.")

    store = Checkpoint(checkpoint)
    study = {
        "x_o": values.flatten(),
        "num_simulations": total,
        "num_rounds": num_rounds,
        "seed": inference._state.seed,
        "simulation_batch_size": batch_size,
        "batched": batched,
        "summary_fn": inference._summary_fn is not None,
        **asdict(inference._state.method),
    }
    root = draw_seed() if seed is None else inference._state.seed
    saved = store.claim(study, {"root": root, "prior": _prior_io.fingerprint(inference._prior)})
    same_prior = _prior_io.matches(inference._prior, saved["prior"].to(inference._prior.device))
    store.refuse([] if same_prior else ["prior"])
    inference._state.seed = saved["root"]

    run = _Run(simulator, inference, x_o, store, batch_size, num_workers)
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
        posterior._state.seed = None
    return posterior


class _Run:
    """One pass through a study, which takes from the checkpoint whatever is already there."""

    def __init__(
        self,
        simulator: Simulator,
        inference: SeMPLE,
        x_o: Any,
        store: Checkpoint,
        batch_size: int,
        num_workers: int | None,
    ) -> None:
        self.simulator, self.inference, self.x_o, self.store = simulator, inference, x_o, store
        self.batch_size, self.num_workers = batch_size, num_workers
        self.seed = derive_seed(inference._state.seed or 0, 2)
        self.finished: list[tuple[Tensor, Tensor]] = []
        self.shape: torch.Size | None = None

    def _prior_draws(self, count: int, stream: int) -> Tensor:
        with seeded(derive_seed(self.seed, stream)):
            return self.inference._prior.sample(count).float().cpu()

    def _probe(self, total: int, batched: bool | None) -> dict[str, Any]:
        probe = Probe(self.simulator, self._prior_draws(4, 0), total // 2)
        return {"convention": asdict(probe.convention(batched)), "spent": probe.spent}

    def rounds(self, total: int, num_rounds: int, batched: bool | None) -> SeMPLEPosterior:
        probed = self.store.remember("probe", lambda: self._probe(total, batched))
        convention, left = Convention(**probed["convention"]), total - probed["spent"]
        theta = self._prior_draws(left // num_rounds + left % num_rounds, 1)
        hidden = not self.inference._state.show_progress_bars
        with tqdm(total=left, desc="Simulating", disable=hidden, delay=1) as bar:
            for index in range(num_rounds):
                theta = self.store.remember(f"round-{index}-theta", theta.cpu)
                x = self._simulate(convention, theta, index, bar)
                self.inference.append_simulations(theta, x, from_round=index).train()
                posterior = self.inference.build_posterior().set_default_x(self.x_o)
                if index + 1 < num_rounds:
                    theta = posterior._propose(left // num_rounds)
        return posterior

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
        self.shape, summary_fn = x.shape[1:], self.inference._summary_fn
        Layout(tuple(self.shape), None, None).read(self.x_o, "x_o", "cpu")
        checks.check_size(1, summarise(x.to(self.inference._prior.device), summary_fn).shape[1])
