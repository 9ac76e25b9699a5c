"""Scoring stored draws against their reference, apart from running."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import torch
from joblib import Parallel, delayed
from torch import Tensor
from tqdm.auto import tqdm

from sbi_semple.benchmark import _results as results
from sbi_semple.benchmark._metrics import LABELS, METRICS
from sbi_semple.benchmark._transport import w2
from sbi_semple.inputs import check_choice


def _shuffled(path: Path) -> Tensor:
    draws = results.read_array(path)
    return draws[torch.randperm(len(draws), generator=torch.Generator().manual_seed(0))]


def _score_observation(folders: list[Path], metrics: Sequence[str], last_round_only: bool) -> None:
    reference = _shuffled(folders[0].parent / results.REFERENCE)
    digest = hashlib.sha256(reference.numpy().tobytes()).hexdigest()[:8]
    floors: dict[int, float] = {}
    for folder in folders:
        record = results.read_record(folder)
        if record["status"] != "done":
            continue
        if record.get("reference_digest") != digest:  # Scores against another reference are void.
            record["rounds"] = [
                {k: v for k, v in r.items() if k not in LABELS} for r in record["rounds"]
            ]
            record["reference_digest"] = digest
        for index, entry in list(enumerate(record["rounds"]))[-1 if last_round_only else 0 :]:
            if not results.samples_file(folder, index).exists():
                continue
            samples = _shuffled(results.samples_file(folder, index))
            size = entry["scored_draws"] = min(len(samples), len(reference))
            half = min(size, len(reference) // 2)
            for name in (name for name in metrics if name not in entry):
                entry[name] = METRICS[name](reference[:size], samples[:size])
                if name == "w2" and half not in floors:
                    floors[half] = w2(reference[:half], reference[-half:])
                if name == "w2":
                    entry["w2_floor"] = floors[half]
                results.write_record(folder, record)


def score(
    results_folder: str | PathLike[str],
    metrics: Sequence[str] = ("c2st", "w2", "mmd"),
    *,
    last_round_only: bool = False,
    jobs: int = 1,
    show_progress_bars: bool = True,
) -> None:
    """Add the missing scores to every finished run that has a reference, saving each at once.

    Args:
        results_folder: What `bench` wrote, or a folder inside it.
        metrics: Any of `c2st` (sbibm's), `quick_c2st`, `w2` (with its noise floor) and `mmd`.
        last_round_only: Skip the earlier rounds.
        jobs: Observations to score at once.
        show_progress_bars: Show a bar over the observations.
    """
    for name in metrics:
        check_choice(name, "A metric", METRICS)
    groups = defaultdict(list)
    for folder in results.run_folders(Path(results_folder)):
        if (folder.parent / results.REFERENCE).exists():
            groups[folder.parent].append(folder)
    calls = [
        delayed(_score_observation)(group, metrics, last_round_only) for group in groups.values()
    ]
    done = Parallel(jobs, return_as="generator_unordered", batch_size=1)(calls)
    list(tqdm(done, desc="Scoring", total=len(calls), disable=not show_progress_bars))
