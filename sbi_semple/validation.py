"""Whether a study finds parameters that are known."""

import copy
import shutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.checks import Report, learning, ranks_of
from sbi_semple.inference import infer, rounds_for
from sbi_semple.inputs import (
    Labelled,
    Population,
    check_count,
    derive_seed,
    draw_seed,
    unspoken,
    warn,
)
from sbi_semple.kernels import chance, own_settings
from sbi_semple.posterior import SeMPLEPosterior
from sbi_semple.simulation import Simulator, code_differs, code_digest, run_jobs
from sbi_semple.storage import DATASETS, Checkpoint, fingerprint, matches_fingerprint
from sbi_semple.study import (
    MIN_DATASETS,
    Caller,
    Plan,
    Recovery,
    Rounds,
    draw_datasets,
    first_budget,
    from_stored,
    to_stored,
    warn_of,
)

# These know a rank to 0.016, and a mean to 0.03 SD.
NUM_DRAWS = 1_000


class Validation:
    """The result of `validate`. Its tensors have shape `(num_datasets, L)`.

    A data set on which inference failed has NaN in all but `truths`.

    Attributes:
        truths: The parameters that each data set was simulated at.
        means: The posterior's means.
        sds: Its SDs.
        ranks: The share of its draws below the truth, which is uniform if it is calibrated.
        unidentified: By name, the parameters that this design cannot identify, with the reason.
    """

    def __init__(self, engine: Recovery) -> None:
        self.engine, self.truths = engine, engine.truths.clone()
        self.means, self.sds, self.ranks = map(engine.figure, ("means", "sds", "ranks"))
        self.unidentified = dict(engine.unidentified)

    def __repr__(self) -> str:
        return self.summary()

    def check(self) -> Report:
        """Test whether the posteriors are biased, too narrow or too wide."""
        return copy.deepcopy(self.engine.report)

    def summary(self) -> str:
        """A table of how well each parameter was recovered, and which are not identified."""
        return self.engine.summary()

    def plot(self) -> Any:
        """A Matplotlib figure of truth against estimate, and of the ranks with their band."""
        from matplotlib import pyplot

        from sbi_semple.report import draw_recovery

        draw_recovery(figure := pyplot.figure(layout="constrained"), self.engine)
        return figure

    def save_report(self, path: str | PathLike[str]) -> None:
        """Write one HTML page with the verdict, the table and the plot. It loads nothing else."""
        from sbi_semple.report import write_validation

        write_validation(path, self.engine)


def _figures(posterior: SeMPLEPosterior, truth: Tensor) -> dict[str, Any]:
    draws, prior = posterior.sample((NUM_DRAWS,)).cpu().double(), posterior.engine.prior
    heights = posterior.potential(torch.cat([truth[None].double(), draws])).cpu()[:, None]
    ends = draws.quantile(draws.new_tensor([0.05, 0.5, 0.95]), 0, interpolation="nearest")
    learned = learning(draws, prior.coordinates.snapped(prior.probes).cpu())
    return {
        "means": draws.mean(0),
        "sds": draws.std(0),
        "ranks": ranks_of(truth.double(), draws),
        "height": float(ranks_of(heights[0], heights[1:])),
        "doubted": not posterior.check().ok,
        **dict(zip(("lows", "medians", "highs"), ends, strict=True)),
        **dict(zip(("contractions", "explained"), learned, strict=True)),
    }


@dataclass(frozen=True)
class _Job:
    """`infer` on one data set, given `run(x_o, seed=, checkpoint=)`."""

    run: Callable[..., SeMPLEPosterior]
    truth: Tensor
    x: Labelled
    seed: int
    folder: Path | None

    def __call__(self) -> dict[str, Any]:
        with unspoken():
            try:
                posterior = self.run(self.x, seed=self.seed, checkpoint=self.folder)
            except ValueError as error:  # Some data, such as a rare level, can defeat a study.
                return {"error": str(error)}
            with chance.stream(self.seed), own_settings():
                return _figures(posterior, self.truth)


def _claim(store: Checkpoint, rounds: Rounds, plan: Plan, simulator: Simulator) -> int:
    """The root of all seeds. Raises if the checkpoint holds another study."""
    state, prior = rounds.trainer.state, rounds.trainer.prior
    study = {
        **rounds.identity(),
        **{key: getattr(plan, key) for key in ("num_simulations", "num_rounds", "batched")},
        **{key: getattr(state, key) for key in ("seed", "robust", "allow_missing", "check")},
        **asdict(state.method),
        "noise": rounds.stated,
        "summary_fn": rounds.trainer.summary_fn is not None,
    }
    code = code_digest(simulator) if store.path else None
    root = draw_seed() if state.seed is None else state.seed
    saved = store.claim(study, {"root": root, "prior": fingerprint(prior), "code": code}, DATASETS)
    store.refuse([] if matches_fingerprint(prior, saved["prior"].to(prior.device)) else ["prior"])
    if code_differs(saved["code"], code):
        warn(
            f"The simulator's code has changed since {store.path} was begun, and its results are "
            "kept. If the change alters any simulation, pass a new checkpoint."
        )
    return saved["root"]


def _datasets(
    store: Checkpoint, count: int, root: int, draw: Callable[[int], tuple[Tensor, list[Labelled]]]
) -> tuple[Tensor, list[Labelled]]:
    """The stored ones, and as many new ones as are wanted beyond them."""
    stored = store.get(DATASETS) or {"truths": [], "data": []}
    if (done := len(stored["data"])) < count:
        with chance.stream(derive_seed(root, 0, done)), own_settings():
            truths, data = draw(count - done)
        stored["truths"].append(truths)
        stored["data"] += map(to_stored, data)
        store.put(DATASETS, stored)
    return torch.cat(stored["truths"])[:count], list(map(from_stored, stored["data"][:count]))


def validate(
    simulator: Simulator,
    prior: Any,
    x_o: Any,
    num_simulations: int,
    *,
    num_datasets: int = 100,
    seed: int | None = None,
    num_rounds: int | None = None,
    batched: bool | None = None,
    simulation_batch_size: int | None = None,
    num_workers: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    simulation_timeout: float | None = None,
    conditions: Any = None,
    noise: Callable[..., Any] | None = None,
    noise_prior: Any = None,
    **options: Any,
) -> Validation:
    """Draw parameters from the prior, simulate data from them, and run `infer` on each data set.

    It warns if the result fails its check. Arguments are as for `infer`, except:

    Args:
        x_o: Only its layout counts: its trials, conditions and gaps.
        num_simulations: The budget for each data set.
        num_datasets: A hundred show a posterior that is too narrow by a third.
        num_workers: Data sets that are inferred at once; -1 uses all that joblib's backend has.
        checkpoint: A folder for the data sets and their results. Repeating the call resumes from
            it, and a larger `num_datasets` adds to it.
    """
    if not callable(simulator):
        raise TypeError("simulator must be callable. The order is that of infer.")
    if isinstance(prior, Population):
        raise TypeError(
            "validate repeats infer, and takes no Population. Pass one subject's prior."
        )
    count = check_count(num_datasets, "num_datasets", MIN_DATASETS)
    plan = Plan(num_simulations, num_rounds, batched, simulation_batch_size, num_workers)
    rounds = rounds_for(prior, x_o, conditions, noise, noise_prior, seed=seed, **options)
    # This raises at a mistake in the plan. An emulator's rounds may be of any size.
    first_budget(Checkpoint(None), replace(plan, num_rounds=1) if noise else plan, rounds.prior.dim)
    bars, joint = rounds.trainer.state.show_progress_bars, rounds.trainer.prior
    calls: dict[str, Any] = {"batched": batched, "simulation_batch_size": simulation_batch_size}
    calls |= {"simulation_timeout": simulation_timeout, "num_workers": 1, "num_rounds": num_rounds}
    stated = {"conditions": rounds.design, "noise": noise, "noise_prior": noise_prior}
    options |= calls | stated | {"num_simulations": num_simulations, "show_progress_bars": False}
    run = partial(infer, simulator, prior, **options)
    # The data sets are a small share of all simulations, and need no workers.
    caller = Caller(
        simulator, None, batched, 1, simulation_batch_size, simulation_timeout, rounds.stated
    )
    with ExitStack() as stack:
        stack.enter_context((store := Checkpoint(checkpoint)).locked())
        root = _claim(store, rounds, plan, simulator)
        draw = partial(draw_datasets, caller, rounds, num_simulations=num_simulations, bars=bars)
        truths, data = _datasets(store, count, root, draw)
        runs, jobs = [store.get(f"result-{index}") for index in range(count)], dict[int, _Job]()
        for index in (index for index in range(count) if runs[index] is None):
            folder = store.path and store.path / f"dataset-{index}"
            jobs[index] = _Job(run, truths[index], data[index], derive_seed(root, 1, index), folder)
        bar = tqdm(
            desc="Data sets", total=count, initial=count - len(jobs), disable=not bars, delay=1
        )
        stack.enter_context(bar)

        def keep(index: int, figures: dict[str, Any]) -> None:
            runs[index] = figures
            bar.update()
            # A run that failed keeps its simulations, and is tried again.
            if "error" not in figures:
                store.put(f"result-{index}", figures)
                if (folder := jobs[index].folder) is not None:
                    shutil.rmtree(folder, ignore_errors=True)

        run_jobs(jobs, num_workers, keep)
    names = list(joint.names or (f"theta_{index + 1}" for index in range(joint.dim)))
    free = (joint.bounds[0] < joint.bounds[1]).nonzero()[:, 0].tolist()
    engine = Recovery(names, free, truths, runs, int(num_simulations))
    if len(engine.done) < MIN_DATASETS:
        error = next(run["error"] for run in runs if "error" in run)
        raise ValueError(
            f"Inference failed on {count - len(engine.done)} of {count} data sets: {error}"
        )
    if rounds.trainer.state.check:
        warn_of(engine.report.findings)
    return Validation(engine)
