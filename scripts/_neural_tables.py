"""The docs' tables and figure of the runs of `benchmark_neural.py`."""

import math
from statistics import mean
from typing import NamedTuple

from matplotlib.figure import Figure

from sbi_semple.benchmark._results import Record
from sbi_semple.benchmark._tables import METHOD_NAMES, grouped, seconds, table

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


class Amount(NamedTuple):
    """A measured value, or a lower bound on one."""

    value: float
    bound: bool = False

    def __str__(self) -> str:
        if self.bound:
            return f"> {math.floor(self.value):,}"
        return f"{self.value:,.0f}" if self.value >= 10 else f"{self.value:.1f}"


class Runs:
    """One task's runs that finished or were stopped at their limit."""

    def __init__(self, records: list[Record]) -> None:
        ended = (r for r in records if r["status"] in ("done", "timeout"))
        self.of = grouped(sorted(ended, key=lambda r: r["seed"]), lambda r: r["method"])
        self._simulating = max(seconds(r["rounds"], ("simulate",)) for r in records)

    def times(self, method: str, phases: tuple[str, ...] = ("fit", "sample")) -> list[Amount]:
        """A stopped run's limit includes simulating, so the longest time for that is taken off."""
        return [
            Amount(run["time_limit"] - self._simulating, True)
            if run["status"] == "timeout"
            else Amount(seconds(run["rounds"], phases))
            for run in self.of[method]
        ]

    def fastest(self, *methods: str) -> Amount:
        """The least of the methods' mean times."""
        return min(
            Amount(mean(t.value for t in times), any(t.bound for t in times))
            for times in map(self.times, methods)
        )

    def speed_up(self, rival: Amount) -> str:
        return f"{Amount(rival.value / self.fastest('semple').value, rival.bound)}×"

    def scores(self, method: str, metric: str = "quick_c2st") -> list[float]:
        done = [run["rounds"][-1] for run in self.of.get(method, []) if run["status"] == "done"]
        return [last[metric] for last in done if metric in last]


def by_task(records: list[Record]) -> dict[str, Runs]:
    tasks = grouped(records, lambda r: r["task"])
    return {title: Runs(tasks[name]) for name, title in COMPARED.items()}


def speed(records: list[Record]) -> str:
    rows = []
    for title, runs in by_task(records).items():
        training, sampling = (runs.times("snl", (phase,))[0] for phase in ("fit", "sample"))
        snl = runs.of["snl"][0]
        rows.append(
            [
                title,
                f"{snl['num_simulations']:,} in {snl['num_rounds']}",
                ", ".join(map(str, runs.times("semple"))),
                str(runs.fastest("published")),
                f"{training} + {sampling}",
                f"{runs.fastest('snpe')}, {len(runs.of['snpe'][0]['rounds'])} done",
                *map(runs.speed_up, (runs.fastest("snl"), training, runs.fastest(*NEURAL))),
            ]
        )
    times = ["Default s", "Published s", "SNL s, training + sampling"]
    ratios = ["Speed-up on SNL", "On its training", "On the faster"]
    return table(["Task", "Simulations in rounds", *times, "SNPE-C s, rounds", *ratios], rows)


def compared_accuracy(records: list[Record]) -> str:
    def cell(runs: Runs, method: str, metric: str) -> str:
        scores = runs.scores(method, metric)
        shown = sorted(scores)[:1] if method == "smc_abc" else scores
        return ", ".join(f"{score:.3f}" for score in shown)

    methods = ("semple", "published", "snl", "smc_abc")
    rows = [
        [title, label, *(cell(runs, method, metric) for method in methods)]
        for title, runs in by_task(records).items()
        for metric, label in (("quick_c2st", "Quick C2ST"), ("w2", "W₂"))
        if runs.scores("semple", metric)
    ]
    return table(["Task", "Score", "Default", "Published", "SNL", "SMC-ABC"], rows)


def memory(records: list[Record]) -> str:
    def largest(runs: list[Record]) -> str:
        run = max(runs, key=lambda run: run["peak_memory_mb"])
        imports = round(run["import_memory_mb"])
        return f"{imports} + {round(run['peak_memory_mb']) - imports}"

    rows = [
        [title, *(largest(runs.of[method]) for method in ("semple", "published", "snl"))]
        for title, runs in by_task(records).items()
    ]
    return table(["Task", "Default", "Published", "SNL"], rows)


def headline(records: list[Record]) -> str:
    rows = [
        [
            title,
            str(runs.fastest("semple")),
            str(runs.fastest("snl")),
            runs.speed_up(runs.fastest("snl")),
            *(f"{mean(runs.scores(method)):.2f}" for method in ("semple", "snl")),
        ]
        for title, runs in by_task(records).items()
    ]
    header = ["Task", "SeMPLE s", "SNL s", "Speed-up"]
    return table([*header, "SeMPLE's C2ST", "SNL's C2ST"], rows)


def accuracy_figure(records: list[Record]) -> Figure:
    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    axis, colours = figure.subplots(), {"semple": "C0", "snl": "C3"}
    for (title, runs), marker in zip(by_task(records).items(), "os^vDP", strict=True):
        times = [runs.fastest(method).value for method in colours]
        scores = [mean(runs.scores(method)) for method in colours]
        axis.plot(times, scores, color="0.85", zorder=0)
        axis.scatter(times, scores, c=list(colours.values()), marker=marker)
        axis.plot([], [], marker, color="0.4", label=title)
    for place, (method, colour) in zip((0.12, 0.88), colours.items(), strict=True):
        style = {"color": colour, "weight": "bold", "ha": "center"}
        axis.text(place, 1.02, METHOD_NAMES[method], transform=axis.transAxes, **style)  # type: ignore[arg-type]
    axis.axhline(0.5, color="0.5", linestyle=":")
    axis.set(xscale="log", xlabel="seconds to fit and sample, on one thread")
    axis.set_ylabel("quick C2ST; 0.5 is perfect")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure
