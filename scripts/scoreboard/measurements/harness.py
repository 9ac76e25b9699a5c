"""Records from the runs of `sbi-semple bench`."""

from pathlib import Path
from typing import Any

from sbi_semple.benchmark._resources import PHASES
from sbi_semple.benchmark._results import read_record, run_folders
from sbi_semple.benchmark._tables import seconds
from scoreboard.records import DEFAULT, Record

# The harness's names for scores, and ours.
SCORES = {"quick_c2st": "c2st", "c2st": "sbibm_c2st", "w2": "w2", "w2_floor": "w2_floor"}


def converted(runs: list[dict[str, Any]]) -> list[Record]:
    """One task's runs that finished or were stopped. Their seconds are of the clock.

    A stopped run's limit includes simulating, so the longest time for that is taken off.
    """
    simulating, records = max(seconds(run["rounds"], PHASES[:1]) for run in runs), []
    for run in (run for run in runs if run["status"] in ("done", "timeout")):
        rounds, stopped = run["rounds"], run["status"] == "timeout"
        last = {} if stopped else rounds[-1]
        scores = {ours: last[theirs] for theirs, ours in SCORES.items() if theirs in last}
        scores |= {f"{phase}_seconds": seconds(rounds, (phase,)) for phase in PHASES[1:]}
        scores |= {key: run[key] for key in ("peak_memory_mb", "import_memory_mb") if run.get(key)}
        details = {"stopped": stopped, "rounds": run["num_rounds"], "rounds_done": len(rounds)}
        records.append(
            Record(
                run["task"],
                DEFAULT if run["method"] == "semple" else run["method"],
                run["num_simulations"],
                int(run["observation"]) - 1,
                run["seed"],
                scores,
                run["time_limit"] - simulating if stopped else seconds(rounds, PHASES[1:]),
                details=details | run["options"],
            )
        )
    return records


def records_in(folder: Path) -> list[Record]:
    return converted([read_record(run) for run in run_folders(folder)])
