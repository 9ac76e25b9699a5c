"""Tables of the default's posteriors against their references."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from statistics import fmean, median
from typing import Any

from matplotlib.figure import Figure

from scoreboard import pairs
from scoreboard.markdown import table
from scoreboard.problems import KINDS, REGISTRY
from scoreboard.problems.sweeps import SWEEPS
from scoreboard.records import DEFAULT, Record
from scoreboard.switches import SWITCHES

Records = Sequence[Record]

FEW, MANY = 1_000, 10_000
# The kinds of problems, and the budgets, at which the check is judged.
CHECKED, CHECKED_BUDGETS = ("real", "hidden"), (300, 2_000, MANY)
# The best published mean C2ST at 1,000 and 10,000 simulations, and our aim at 1,000.
PUBLISHED = {
    "two_moons": (0.610, 0.528, 0.55),
    "gaussian_linear": (0.614, 0.536, 0.55),
    "gaussian_linear_uniform": (0.631, 0.527, 0.55),
    "gaussian_mixture": (0.651, 0.551, 0.55),
    "sir": (0.575, 0.532, 0.55),
    "bernoulli_glm": (0.634, 0.553, 0.57),
    "bernoulli_glm_raw": (0.841, 0.658, 0.70),
    "lotka_volterra": (0.909, 0.738, 0.60),
    "slcp": (0.921, 0.713, 0.78),
    "slcp_distractors": (0.978, 0.931, 0.80),
}
PUBLISHED_AT_100 = {
    "two_moons": 0.76,
    "slcp": 0.94,
    "bernoulli_glm": 0.78,
    "sir": 0.59,
    "lotka_volterra": 0.91,
}


def by(records: Iterable[Record], key: Callable[[Record], Any]) -> dict[Any, list[Record]]:
    found = defaultdict(list)
    for record in records:
        found[key(record)].append(record)
    return dict(found)


def _runs(records: Records, name: str, budget: int) -> list[Record]:
    return [r for r in records if (r.problem, r.budget, r.method) == (name, budget, DEFAULT)]


def _mean(runs: Records, score: str = "c2st") -> float:
    """Each problem counts once, however often it ran."""
    return fmean(
        fmean(r.scores[score] for r in own) for own in by(runs, lambda r: r.problem).values()
    )


def is_wrong(record: Record) -> bool:
    scores = record.scores
    return scores["shift"] > 1 or scores["narrowest"] < 0.5 or scores["widest"] > 2


def is_right(record: Record) -> bool:
    scores = record.scores
    return scores["shift"] <= 0.25 and scores["narrowest"] >= 0.75 and scores["widest"] <= 1.25


def _warned(runs: Iterable[Record]) -> str:
    findings = [record.findings for record in runs]
    return f"{sum(map(bool, findings))} of {len(findings)}"


def overview(records: Records) -> str:
    """Any runs, by kind and budget."""
    names = {record.problem for record in records}
    rows = [
        [
            title,
            f"{budget:,}",
            f"{len({r.problem for r in runs})}, {len(runs)}",
            *(f"{_mean(runs, score):.3f}" for score in ("distance", "c2st")),
            _warned(filter(is_wrong, runs)),
            f"{sum(r.findings == ['error'] for r in runs)}",
            f"{median(r.seconds for r in runs):.1f}",
        ]
        for budget, at_budget in sorted(by(records, lambda r: r.budget).items())
        for title, own in (pairs.groups(names) | {"All": names}).items()
        if (runs := [record for record in at_budget if record.problem in own])
    ]
    header = ["Kind", "Budget", "Problems, runs", "Distance", "C2ST", "Wrong runs that warned"]
    return table([*header, "Failed", "Median seconds"], rows, aligned=True)


def kinds(records: Records, held_back: bool) -> str:
    """A row for each kind, of its developed or its held-back problems."""
    rows = []
    for kind, title in KINDS.items():
        names = [n for n, e in REGISTRY.items() if (e.kind, e.held_back) == (kind, held_back)]
        few, many = ([_runs(records, name, budget) for name in names] for budget in (FEW, MANY))
        if names and all(many):
            rows.append(
                [
                    title,
                    f"{len(names)}",
                    *(f"{median(map(_mean, runs)):.2f}" for runs in (few, many)),
                    f"{max(r.scores['c2st'] for runs in many for r in runs):.2f}",
                    f"{median(median(r.seconds for r in runs) for runs in many):.0f}",
                ]
            )
    return table(
        ["Kind", "Problems", "Median C2ST at 1,000", "At 10,000", "Worst run", "Median seconds"],
        rows,
    )


def problems(records: Records, kinds: str) -> str:
    """A row for each developed problem of some kinds."""
    rows = [
        [
            f"`{name}`",
            f"{_mean(_runs(records, name, FEW)):.3f}",
            f"{_mean(runs):.3f}",
            f"{max(r.scores['shift'] for r in runs):,.2f}",
            f"{min(r.scores['narrowest'] for r in runs):,.2f} to "
            f"{max(r.scores['widest'] for r in runs):,.2f}",
            _warned(runs),
            f"{median(r.seconds for r in runs):.1f}",
        ]
        for name, entry in REGISTRY.items()
        if entry.kind in kinds.split() and not entry.held_back
        if name.rpartition("_")[0] not in SWEEPS and name not in PUBLISHED
        for runs in [_runs(records, name, MANY)]
    ]
    header = ["Problem", "C2ST at 1,000", "At 10,000", "Worst mean, in SDs", "SDs ÷ exact"]
    return table([*header, "Warned", "Seconds"], rows)


def choice(records: Records) -> str:
    rows = [
        [
            f"`{name}`",
            *(
                f"{_mean(_runs(records, name, budget), 'total_variation'):.3f}"
                for budget in (FEW, MANY)
            ),
            _warned(runs),
            f"{median(r.seconds for r in runs):.1f}",
        ]
        for name, entry in REGISTRY.items()
        if entry.problem.num_discrete and not entry.held_back
        for runs in [_runs(records, name, MANY)]
    ]
    return table(["Problem", "Total variation at 1,000", "At 10,000", "Warned", "Seconds"], rows)


def sweeps(records: Records) -> str:
    rows = []
    for swept, sizes in SWEEPS.items():
        scores = {size: _mean(_runs(records, f"{swept}_{size}", MANY)) for size in sizes}
        listed = ", ".join(f"{size}: {score:.2f}" for size, score in scores.items())
        step = max(abs(a - b) for a, b in pairwise(scores.values()))
        rows.append([f"`{swept}`", listed, f"{step:.3f}"])
    return table(["Swept", "Size: C2ST", "Largest step"], rows)


def budgets(records: Records) -> str:
    rows = []
    for task, (scarce, plenty, aim) in PUBLISHED.items():
        few, many = (_runs(records, task, budget) for budget in (FEW, MANY))
        mark = "**" * (_mean(few) > aim)
        rows.append(
            [
                f"`{task}`",
                f"{mark}{_mean(few):.3f}{mark} of {len(few)}",
                f"{aim:.2f}",
                f"{scarce:.3f}",
                f"{_mean(many):.3f} of {len(many)}",
                f"{plenty:.3f}",
                f"{median(r.seconds for r in many):.1f}",
            ]
        )
    return table(
        ["Task", "At 1,000", "Aim", "Published", "At 10,000", "Published", "Seconds"], rows
    )


def few(records: Records) -> str:
    rows = [
        [f"`{task}`", f"{_mean(runs):.3f} of {len(runs)}", f"{published:.2f}"]
        for task, published in PUBLISHED_AT_100.items()
        for runs in [_runs(records, task, 100)]
    ]
    return table(["Task", "At 100", "TSNPE-PFN"], rows)


def budget_figure(records: Records) -> Figure:
    figure = Figure(figsize=(10, 4.2), layout="constrained")
    panels = figure.subplots(2, 5, sharex=True, sharey=True)
    for axis, (task, published) in zip(panels.flat, PUBLISHED.items(), strict=True):
        ours = [_mean(_runs(records, task, budget)) for budget in (FEW, MANY)]
        axis.plot((FEW, MANY), ours, "o-", label="SeMPLE, by the quick C2ST")
        label = "best of sbibm's methods and TSNPE"
        axis.plot((FEW, MANY), published[:2], "s--", color="0.5", label=label)
        axis.set(xscale="log", ylim=(0.48, 1))
        axis.set_title(task, fontsize=9)
    figure.supylabel("C2ST; 0.5 is perfect")
    figure.supxlabel("simulations")
    figure.legend(
        *axis.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False
    )
    return figure


def _doubted(record: Record) -> bool:
    """No model of real data is quite true, so saying that is no false alarm."""
    excused = {"model"} if REGISTRY[record.problem].kind == "real" else set()
    return bool(set(record.findings) - excused)


def check(records: Records) -> str:
    rows = []
    for held_back, title in enumerate(("Developed", "Held back")):
        names = [n for n, e in REGISTRY.items() if e.held_back == held_back and e.kind in CHECKED]
        for budget in CHECKED_BUDGETS:
            runs = [
                r
                for r in records
                if (r.method, r.budget) == (DEFAULT, budget) and r.problem in names
            ]
            right = list(filter(is_right, runs))
            gross = _warned(r for r in runs if r.scores["shift"] > 2)
            alarms = f"{sum(map(_doubted, right))} of {len(right)}"
            rows.append(
                [
                    title,
                    f"{budget:,}",
                    str(len(runs)),
                    gross,
                    _warned(filter(is_wrong, runs)),
                    alarms,
                ]
            )
    header = ["Problems", "Simulations", "Runs", "Runs over 2 SDs off that warned"]
    return table([*header, "Wrong runs that warned", "Right runs that warned"], rows)


def outliers(records: Records) -> str:
    rows = []
    for name, own in by(records, lambda r: r.problem).items():
        runs = by(own, lambda r: r.method)
        clean, spoilt, robust = (runs[key] for key in ("clean", "spoilt", "spoilt robust"))
        costs = [_mean(runs[key]) for key in ("clean robust", "clean")]
        rows.append(
            [
                f"`{name}` ({own[0].details['kind']})",
                f"{sum('model' in r.findings for r in clean)} of {len(clean)}",
                f"{sum(r.scores['named'] > 0.5 for r in spoilt)} of {len(spoilt)}",
                *(f"{max(r.scores['shift'] for r in each):.1f}" for each in (spoilt, robust)),
                f"{max(r.scores['widest'] for r in robust):.2f}",
                f"{costs[0] - costs[1]:+.3f}",
            ]
        )
    header = ["Problem", "Clean: a `model` finding", "Spoilt: most errors named"]
    header += ["Worst shift, default", "Worst shift, robust", "Widest, robust"]
    return table([*header, "C2ST that robust costs on clean data"], rows)


def ablations(records: Records) -> str:
    def case(record: Record) -> tuple[Any, ...]:
        return record.code, record.problem, record.budget, record.seed

    defaults, rows = {case(r): r for r in records if r.method == DEFAULT}, []
    for name, switch in SWITCHES.items():
        runs = [r for r in records if r.method == name and r.problem in switch.problems.split()]
        if found := [pairs.Pair(defaults[case(r)], r, None) for r in runs]:
            rows.append(
                [
                    f"{switch.title} (`{name}`)",
                    ", ".join(f"`{problem}`" for problem in switch.problems.split()),
                    f"{switch.budget:,}",
                    f"{len(found)}",
                    pairs.change(found, pairs.distance).as_ratio(),
                    pairs.change(found, pairs.c2st).as_difference(),
                ]
            )
    return table(["Change", "Problems", "Simulations", "Runs", "Distance ×", "C2ST"], rows)
