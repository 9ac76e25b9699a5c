"""The docs' tables, from the records of `benchmark_accuracy.py` and `benchmark_neural.py`."""

import math
from statistics import mean, median
from typing import NamedTuple

from sbi_semple.benchmark._results import Record
from sbi_semple.benchmark._tables import grouped, seconds, table

# The aim and the record. A star marks TSNPE's figure; the others are from sbibm's results.
ACCURACY_AIMS = {
    "two_moons": (0.525, "0.528"),
    "gaussian_linear": (0.515, "0.536"),
    "gaussian_linear_uniform": (0.52, "0.527"),
    "gaussian_mixture": (0.53, "0.551"),
    "bernoulli_glm": (0.54, "0.553"),
    "bernoulli_glm_raw": (0.60, "0.658"),
    "sir": (0.53, "0.532*"),
    "lotka_volterra": (0.70, "0.738"),
    "slcp": (0.71, "0.713"),
    "slcp_distractors": (0.90, "0.931"),
}
COMPARED = {
    "two_moons": "Two moons",
    "bernoulli_glm": "Bernoulli GLM",
    "hyperboloid": "Hyperboloid",
    "ornstein_uhlenbeck": "Ornstein-Uhlenbeck",
    "lotka_volterra_mjp": "Jump process",
    "mrna": "mRNA",
}
NEURAL = ("snl", "snpe")
SEQUENTIAL = ("semple", "published", *NEURAL)
SPEED_AIMS = {"semple": 20, "published": 100}


class Amount(NamedTuple):
    """A measured value, or a lower bound on one."""

    value: float
    bound: bool

    def __str__(self) -> str:
        if self.bound:
            return f"> {math.floor(self.value):,}"
        return f"{self.value:,.0f}" if self.value >= 10 else f"{self.value:.1f}"


def _own_seconds(run: Record, clock: str = "wall") -> float:
    return seconds(run["rounds"], ("fit", "sample"), clock)


def by_task(records: list[Record]) -> dict[str, list[Record]]:
    """The runs that finished or were stopped at their limit."""
    return grouped((r for r in records if r["status"] in ("done", "timeout")), lambda r: r["task"])


def mean_seconds(runs: list[Record], methods: tuple[str, ...]) -> Amount:
    """The mean over observations of the time of the fastest of `methods`, simulation aside."""
    # A stopped run's limit includes simulating, so the longest simulation time is taken off.
    simulating = max(seconds(run["rounds"], ("simulate",)) for run in runs)

    def time(run: Record) -> Amount:
        stopped = run["status"] == "timeout"
        return Amount(run["time_limit"] - simulating if stopped else _own_seconds(run), stopped)

    groups = grouped((r for r in runs if r["method"] in methods), lambda r: r["observation"])
    if not groups or any(len(group) != len(methods) for group in groups.values()):
        raise ValueError(f"{runs[0]['task']} needs one run of each of {methods} per observation.")
    fastest = [min(map(time, group)) for group in groups.values()]
    return Amount(mean(t.value for t in fastest), any(t.bound for t in fastest))


def _speed_up(runs: list[Record], method: str) -> str:
    neural = mean_seconds(runs, NEURAL)
    ratio = Amount(neural.value / mean_seconds(runs, (method,)).value, neural.bound)
    if ratio.value >= SPEED_AIMS[method]:
        return f"{ratio}×"
    return f"**{ratio}×, {'not shown' if ratio.bound else 'a miss'}**"


def speed(records: list[Record]) -> str:
    tasks, rows = by_task(records), []
    for name, title in COMPARED.items():
        runs = tasks[name]
        rows.append(
            [
                title,
                f"{runs[0]['num_simulations']:,} in {runs[0]['num_rounds']}",
                *(str(mean_seconds(runs, (method,))) for method in SEQUENTIAL),
                *(_speed_up(runs, method) for method in SPEED_AIMS),
            ]
        )
    times = ["Default s", "Published s", "SNL s", "SNPE-C s"]
    ratios = ["Default's speed-up", "Published's speed-up"]
    return table(["Task", "Simulations in rounds", *times, *ratios], rows)


def _scores(runs: list[Record], method: str, metric: str) -> str:
    chosen = sorted((r for r in runs if r["method"] == method), key=lambda r: r["observation"])
    if any(run["status"] == "done" and metric not in run["rounds"][-1] for run in chosen):
        return "not scored"
    if method == "smc_abc" and chosen:
        return f"{min(run['rounds'][-1][metric] for run in chosen):.3f}"
    if not any(run["status"] == "done" for run in chosen):
        return "stopped" if chosen else ""
    return ", ".join(
        f"{run['rounds'][-1][metric]:.3f}" if run["status"] == "done" else "stopped"
        for run in chosen
    )


def compared_accuracy(records: list[Record]) -> str:
    tasks = by_task(records)
    rows = [
        [
            title,
            label,
            *(_scores(tasks[name], method, metric) for method in (*SEQUENTIAL, "smc_abc")),
        ]
        for name, title in COMPARED.items()
        for metric, label in (("c2st", "C2ST"), ("w2", "W₂"))
        if any(metric in entry for run in tasks[name] for entry in run["rounds"])
    ]
    return table(["Task", "Score", "Default", "Published", "SNL", "SNPE-C", "SMC-ABC"], rows)


def memory(records: list[Record]) -> str:
    def largest(runs: list[Record], method: str) -> str:
        done = [run for run in runs if run["method"] == method and run["status"] == "done"]
        if not done:
            return "stopped"
        run = max(done, key=lambda run: run["peak_memory_mb"])
        imports = round(run["import_memory_mb"])
        return f"{imports} + {round(run['peak_memory_mb']) - imports}"

    tasks = by_task(records)
    rows = [[title, *(largest(tasks[n], m) for m in SEQUENTIAL)] for n, title in COMPARED.items()]
    return table(["Task", "Default", "Published", "SNL", "SNPE-C"], rows)


def headline(records: list[Record]) -> str:
    def c2st(runs: list[Record], method: str) -> str:
        chosen = [run for run in runs if run["method"] == method]
        if any(run["status"] != "done" for run in chosen):
            return "stopped"
        if any("c2st" not in run["rounds"][-1] for run in chosen):
            return "not scored"
        return f"{mean(run['rounds'][-1]['c2st'] for run in chosen):.2f}"

    tasks, rows = by_task(records), []
    for name, title in COMPARED.items():
        runs = tasks[name]
        times = [str(mean_seconds(runs, methods)) for methods in (("semple",), NEURAL)]
        scores = [c2st(runs, method) for method in ("semple", "snl")]
        rows.append([title, *times, _speed_up(runs, "semple"), *scores])
    header = ["Task", "SeMPLE s", "Faster of SNL and SNPE-C s", "Speed-up"]
    return table([*header, "SeMPLE's C2ST", "SNL's C2ST"], rows)


def accuracy(records: list[Record]) -> str:
    tasks, rows = by_task(records), []
    for name, (aim, record) in ACCURACY_AIMS.items():
        last = [run["rounds"][-1] for run in tasks[name]]
        scores = [entry["c2st"] for entry in last]
        times = [_own_seconds(run, "cpu") for run in tasks[name]]
        score = f"{mean(scores):.3f}" if mean(scores) <= aim else f"**{mean(scores):.3f}, a miss**"
        rows.append(
            [
                f"`{name}`",
                f"{score} ({min(scores):.3f} to {max(scores):.3f})",
                str(aim),
                record,
                f"{min(entry['distinct_share'] for entry in last):.1%}",
                f"{median(times):.0f}, {max(times):.0f}",
            ]
        )
    header = ["Task", "Mean C2ST (range)", "Aim", "Record", "Fewest distinct draws"]
    return table([*header, "CPU seconds, median and most"], rows)
