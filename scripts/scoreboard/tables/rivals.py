"""Tables of the default beside other methods."""

import math
from statistics import geometric_mean, mean
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from scoreboard.markdown import table
from scoreboard.records import DEFAULT, Record
from scoreboard.tables.accuracy import by

COMPARED = {
    "two_moons": "Two moons",
    "bernoulli_glm": "Bernoulli GLM",
    "hyperboloid": "Hyperboloid",
    "ornstein_uhlenbeck": "Ornstein-Uhlenbeck",
    "lotka_volterra_mjp": "Jump process",
    "mrna": "mRNA",
}
NEURAL = ("snl", "snpe")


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
        self.of = by(sorted(records, key=lambda r: r.seed), lambda r: r.method)

    def times(self, method: str) -> list[Amount]:
        return [Amount(run.seconds, run.details["stopped"]) for run in self.of[method]]

    def fastest(self, *methods: str) -> Amount:
        """The least of the methods' mean times."""
        return min(
            Amount(mean(t.value for t in times), any(t.bound for t in times))
            for times in map(self.times, methods)
        )

    def speed_up(self, rival: Amount) -> str:
        return f"{Amount(rival.value / self.fastest(DEFAULT).value, rival.bound)}×"

    def scores(self, method: str, metric: str = "c2st") -> list[float]:
        return [run.scores[metric] for run in self.of.get(method, []) if metric in run.scores]


def by_task(records: list[Record]) -> dict[str, Runs]:
    tasks = by(records, lambda r: r.problem)
    return {title: Runs(tasks[name]) for name, title in COMPARED.items()}


def speed(records: list[Record]) -> str:
    rows = []
    for title, runs in by_task(records).items():
        snl = runs.of["snl"][0]
        training, sampling = (Amount(snl.scores[f"{phase}_seconds"]) for phase in ("fit", "sample"))
        rows.append(
            [
                title,
                f"{snl.budget:,} in {snl.details['rounds']}",
                ", ".join(map(str, runs.times(DEFAULT))),
                str(runs.fastest("published")),
                f"{training} + {sampling}",
                f"{runs.fastest('snpe')}, {runs.of['snpe'][0].details['rounds_done']} done",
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

    methods = (DEFAULT, "published", "snl", "smc_abc")
    rows = [
        [title, label, *(cell(runs, method, metric) for method in methods)]
        for title, runs in by_task(records).items()
        for metric, label in (("c2st", "Quick C2ST"), ("w2", "W₂"))
        if runs.scores(DEFAULT, metric)
    ]
    return table(["Task", "Score", "Default", "Published", "SNL", "SMC-ABC"], rows)


def memory(records: list[Record]) -> str:
    def largest(runs: list[Record]) -> str:
        run = max((run.scores for run in runs), key=lambda run: run["peak_memory_mb"])
        imports = round(run["import_memory_mb"])
        return f"{imports} + {round(run['peak_memory_mb']) - imports}"

    rows = [
        [title, *(largest(runs.of[method]) for method in (DEFAULT, "published", "snl"))]
        for title, runs in by_task(records).items()
    ]
    return table(["Task", "Default", "Published", "SNL"], rows)


def headline(records: list[Record]) -> str:
    rows = [
        [
            title,
            str(runs.fastest(DEFAULT)),
            str(runs.fastest("snl")),
            runs.speed_up(runs.fastest("snl")),
            *(f"{mean(runs.scores(method)):.2f}" for method in (DEFAULT, "snl")),
        ]
        for title, runs in by_task(records).items()
    ]
    gains = [
        runs.fastest("snl").value / runs.fastest(DEFAULT).value
        for runs in by_task(records).values()
    ]
    rows.append(["**Geometric mean**", "", "", f"{Amount(geometric_mean(gains))}×", "", ""])
    header = ["Task", "SeMPLE s", "SNL s", "Speed-up"]
    return table([*header, "SeMPLE's C2ST", "SNL's C2ST"], rows)


def accuracy_figure(records: list[Record]) -> Figure:
    figure = Figure(figsize=(7.5, 3.4), layout="constrained")
    axis, colours = figure.subplots(), {DEFAULT: "C0", "snl": "C3"}
    for (title, runs), marker in zip(by_task(records).items(), "os^vDP", strict=True):
        times = [runs.fastest(method).value for method in colours]
        scores = [mean(runs.scores(method)) for method in colours]
        axis.plot(times, scores, color="0.85", zorder=0)
        axis.scatter(times, scores, c=list(colours.values()), marker=marker)
        axis.plot([], [], marker, color="0.4", label=title)
    for place, (method, colour) in zip((0.12, 0.88), colours.items(), strict=True):
        style: dict[str, Any] = {"color": colour, "weight": "bold", "ha": "center"}
        axis.text(
            place, 1.02, "SNL" if method == "snl" else "SeMPLE", transform=axis.transAxes, **style
        )
    axis.axhline(0.5, color="0.5", linestyle=":")
    axis.set(xscale="log", xlabel="seconds to fit and sample, on one thread")
    axis.set_ylabel("quick C2ST; 0.5 is perfect")
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def _accuracy(runs: list[Record], by_moments: bool) -> str:
    if not by_moments:
        key, label = ("c2st", "quick C2ST") if "c2st" in runs[0].scores else ("sbibm_c2st", "C2ST")
        return f"{label} {mean(run.scores[key] for run in runs):.3f}"
    shift, low, high = (mean(r.scores[k] for r in runs) for k in ("shift", "narrowest", "widest"))
    return f"means within {shift:.2f} SD, SDs × {low:.2f} to {high:.2f}"


def peers(records: list[Record]) -> str:
    rows = []
    for name, runs in by(records, lambda r: r.problem).items():
        ours, theirs = ([r for r in runs if (r.method == DEFAULT) == own] for own in (True, False))
        # MNLE has no draws, and its time is a lower bound.
        seconds, is_bound = mean(r.seconds for r in ours), theirs[0].method == "MNLE"
        rows.append(
            [
                f"`{name}`",
                _accuracy(ours, is_bound),
                f"{seconds:.1f}",
                theirs[0].method,
                _accuracy(theirs, is_bound),
                f"{theirs[0].seconds:.0f}",
                f"{'> ' * is_bound}{theirs[0].seconds / seconds:.0f}×",
            ]
        )
    header = ["Problem", "SeMPLE", "Seconds", "sbi's method", "Its accuracy", "Seconds", "Speed-up"]
    return table(header, rows)
