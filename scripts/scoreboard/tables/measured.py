"""Tables of the measurements that have no rival in sbi: the paper's, EM, scaling and the waits."""

from statistics import median

from scoreboard.markdown import table
from scoreboard.records import Record
from scoreboard.tables.accuracy import Records, by
from scoreboard.tables.rivals import COMPARED

TITLES = COMPARED | {"twisted_prior": "Twisted prior"}
# The medians of ten runs that Häggström et al. (2024) give, on their own observations.
IN_THE_PAPER = {
    "two_moons": "0.54",
    "hyperboloid": "0.58",
    "bernoulli_glm": "0.77",
    "ornstein_uhlenbeck": "0.15",
}


def _by_problem(records: Records) -> dict[str, list[Record]]:
    return by(records, lambda r: r.problem)


def _by_method(records: Records) -> dict[str, Record]:
    return {record.method: record for record in records}


def _median(runs: Records, score: str) -> float:
    return median(run.scores[score] for run in runs)


def _yes(score: float) -> str:
    return "Yes" if score else "No"


def paper(records: Records) -> str:
    rows = []
    for name, runs in _by_problem(records).items():
        key, label = ("w2", "W₂") if "w2" in runs[0].scores else ("sbibm_c2st", "C2ST")
        scores = [run.scores[key] for run in runs]
        rows.append(
            [
                TITLES[name],
                f"{runs[0].budget:,} in {runs[0].details['rounds']}",
                str(len(runs)),
                f"{label} {median(scores):.2f}",
                f"{min(scores):.2f} to {max(scores):.2f}",
                f"{_median(runs, 'w2_floor'):.2f}" if key == "w2" else "0.50",
                IN_THE_PAPER.get(name, ""),
                f"{median(run.seconds for run in runs):.1f}",
            ]
        )
    header = ["Task", "Simulations in rounds", "Runs", "Median", "Range", "Floor", "In the paper"]
    return table([*header, "Seconds"], rows)


def em(records: Records) -> str:
    rows = []
    for name, runs in _by_problem(records).items():
        if ours := (of := _by_method(runs)).get("EM"):
            rivals = (f"{of[own].scores['over_ours']:.0f}×" for own in ("xllim", "scikit-learn"))
            floors = (f"{of[own].scores['over_floor']:.1f}×" for own in ("EM", "refinement"))
            rows.append([name, f"{ours.budget:,}", f"{1e3 * ours.seconds:.1f}", *rivals, *floors])
    header = ["As in", "Rows", "ms an iteration", "xllim takes", "scikit-learn takes"]
    return table([*header, "EM over its products", "The refinement over its products"], rows)


def scaling(records: Records) -> str:
    rows = []
    for name, runs in _by_problem(records).items():
        last = max(runs, key=lambda run: run.budget)
        memory = last.scores["peak_memory_mb"] - last.scores["import_memory_mb"]
        seconds = sum(run.seconds for run in runs), last.seconds
        rows.append([name, *(f"{own:.1f}" for own in seconds), f"{memory:,.0f}"])
    return table(
        ["Rounds × simulations", "Seconds", "In the last round", "MB beyond imports"], rows
    )


def calibration(records: Records) -> str:
    rows = [
        [
            f"`{r.problem}`",
            *(f"{r.scores[k]:.3f}" for k in ("sbc_least_p", "tarp_gap")),
            f"{r.seconds:.0f}",
        ]
        for r in records
    ]
    return table(["Task", "SBC's least p-value", "TARP's largest gap", "Seconds for SBC"], rows)


def validation(records: Records) -> str:
    of = _by_method(records)
    rows = [["100 calls of `infer`", f"{of.pop('infer').seconds:.0f}", "", "", ""]]
    for method, record in of.items():
        scores = record.scores
        figures = (
            f"{scores['over_infer']:.2f}×",
            _yes(scores["passes"]),
            f"{scores['least_coverage']:.0%}",
        )
        rows.append([f"`validate` on {method}", f"{record.seconds:.0f}", *figures])
    return table(
        ["Run", "Seconds", "Over `infer`", "Passes", "Least coverage of 90% intervals"], rows
    )


def costs(records: Records) -> str:
    titles = {
        "two_moons": "Two moons",
        "series_500": "A series of 500 values, with a hidden state",
        "series_5000": "The same with 5,000 values",
        "trials": "Choices with times: {}",
        "batched": "`sample_batched` on two moons: {} observations",
    }
    rows = [
        [
            titles[r.problem].format(r.method),
            f"{r.seconds:.1f}",
            f"{r.scores['check_share']:.0%}" if r.scores else "",
            f"{max(0, r.scores['mb_beyond_the_data']):,.0f}" if r.scores else "",
        ]
        for r in records
    ]
    return table(["Case", "CPU seconds", "The check adds", "MB beyond the data"], rows)


def waiting(records: Records) -> str:
    titles = {
        ("counts", "default"): "In a batched simulator of counts, over one call a round",
        ("diffusion", "default"): "The same for an SDE solver",
        ("start", "first"): "The first script after installing, over `import torch`",
        ("start", "later"): "A later script",
        (
            "start",
            "first, not prebuilt",
        ): "The first script, without the loops that installing compiles",
        ("file", "default"): "A study's file with its report, over a script that calls the program",
    }
    rows = []
    for key, runs in by(records, lambda r: (r.problem, r.method)).items():
        ratio = _median(runs, next(name for name in runs[0].scores if name.startswith("over")))
        rows.append([titles[key], f"{ratio:.1f}×", f"{median(run.seconds for run in runs):.1f}"])
    return table(["Wait", "Ratio", "Seconds"], rows)


def threads(records: Records) -> str:
    rows = []
    for name, runs in _by_problem(records).items():
        one, two = map(_by_method(runs).__getitem__, ("one thread", "two threads"))
        gain, same = f"{two.scores['speed_up']:.2f}×", _yes(two.scores["same_draws"])
        rows.append([TITLES[name], f"{one.seconds:.1f}", f"{two.seconds:.1f}", gain, same])
    return table(["Task", "Seconds on one thread", "On two", "Speed-up", "The same draws"], rows)
