"""The docs' tables of runs that are scored in the same process, mostly against exact posteriors."""

from itertools import pairwise
from statistics import mean, median, stdev
from typing import Any

from _choice_problems import HELD_BACK
from benchmark_check import BUDGETS as CHECKED_BUDGETS
from benchmark_check import summary
from benchmark_exact import DEFAULT, SUITES
from sbi_semple.benchmark._tables import table

Records = list[dict[str, Any]]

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
BUDGETS = (1_000, 10_000)
PUBLISHED_AT_100 = {
    "two_moons": 0.76,
    "slcp": 0.94,
    "bernoulli_glm": 0.78,
    "sir": 0.59,
    "lotka_volterra": 0.91,
}
# The suites on which nothing was tuned.
UNTUNED = {
    "values-held-back": "Signals, series and fields",
    "vague-held-back": "Textbook models with vague priors",
    "tables-held-back": "Sessions, varying lengths and text",
}
CELLS = ("Worst mean, in SDs", "SDs ÷ exact", "Warned", "Seconds")


def _by(records: Records, key: str) -> dict[str, Records]:
    return {r[key]: [other for other in records if other[key] == r[key]] for r in records}


def budget_scores(records: Records, task: str, budget: int) -> list[float]:
    return [r["quick_c2st"] for r in records if (r["task"], r["budget"]) == (task, budget)]


def budgets(records: Records) -> str:
    rows = []
    for task, (scarce, many, aim) in PUBLISHED.items():
        small, large = (budget_scores(records, task, budget) for budget in BUDGETS)
        first = f"{mean(small):.3f}" if mean(small) <= aim else f"**{mean(small):.3f}**"
        seconds = median(
            r["seconds"] for r in records if (r["task"], r["budget"]) == (task, BUDGETS[1])
        )
        rows.append(
            [
                f"`{task}`",
                f"{first} of {len(small)}",
                f"{aim:.2f}",
                f"{scarce:.3f}",
                f"{mean(large):.3f} of {len(large)}",
                f"{max(large):.3f}",
                f"{many:.3f}",
                f"{seconds:.1f}",
            ]
        )
    return table(
        ["Task", "At 1,000", "Aim", "Published", "At 10,000", "Worst", "Published", "Seconds"], rows
    )


def few(records: Records) -> str:
    rows = [
        [f"`{task}`", f"{mean(scores):.3f} of {len(scores)}", f"{published:.2f}"]
        for task, published in PUBLISHED_AT_100.items()
        for scores in [budget_scores(records, task, 100)]
    ]
    return table(["Task", "At 100", "TSNPE-PFN"], rows)


def _defaults(records: Records, name: str) -> Records:
    """The scored runs of the default on a problem."""
    runs = [r for r in records if r["problem"] == name and r.get("options", DEFAULT) == DEFAULT]
    return [r for r in runs if "quick_c2st" in r or "options" not in r]


def _cells(runs: Records) -> list[str]:
    """Over some seeds: the worst mean, the range of the SDs, the warnings and the time."""
    widths = [width for r in runs for width in r["widths"]]
    return [
        f"{max(abs(offset) for r in runs for offset in r['offsets']):.2f}",
        f"{min(widths):.2f} to {max(widths):.2f}",
        f"{sum(bool(r['warnings']) for r in runs)} of {len(runs)}",
        f"{median(r['seconds'] for r in runs):.1f}",
    ]


def suites(names: str, records: Records, memory: bool = False) -> str:
    """A row for each problem of these suites."""
    rows = [
        [
            f"`{name}`",
            ", ".join(f"{r['quick_c2st']:.3f}" for r in runs),
            *_cells(runs),
            *[f"{max(r['peak_memory_mb'] for r in runs):,.0f}"] * memory,
        ]
        for suite in names.split()
        for name in SUITES[suite]
        if (runs := _defaults(records, name))
    ]
    return table(["Problem", "Quick C2ST by seed", *CELLS, *["Peak MB"] * memory], rows)


def held_back(records: Records) -> str:
    rows = []
    for suite, title in UNTUNED.items():
        runs = [r for name in SUITES[suite] for r in _defaults(records, name)]
        scores, seconds = ([r[key] for r in runs] for key in ("quick_c2st", "seconds"))
        figures = [f"{median(scores):.2f}", f"{max(scores):.2f}", f"{median(seconds):.0f}"]
        rows.append([title, f"{len(SUITES[suite])}", *figures])
    return table(["Kind", "Problems", "Median C2ST", "Worst run", "Median seconds"], rows)


def sweeps(records: Records) -> str:
    sizes: dict[str, dict[str, float]] = {}
    for name in SUITES["sweeps"]:
        swept, _, size = name.rpartition("_")
        sizes.setdefault(swept, {})[size] = mean(r["quick_c2st"] for r in _defaults(records, name))
    rows = [
        [
            f"`{swept}`",
            ", ".join(f"{size}: {score:.2f}" for size, score in scores.items()),
            f"{max(abs(a - b) for a, b in pairwise(scores.values())):.3f}",
        ]
        for swept, scores in sizes.items()
    ]
    return table(["Swept", "Size: quick C2ST", "Largest step"], rows)


def correlated(records: Records) -> str:
    rows = [[f"`{name}`", *_cells(runs)] for name, runs in _by(records, "problem").items()]
    return table(["Study", *CELLS], rows)


def choice(records: Records) -> str:
    rows = []
    for name, runs in _by([r for r in records if r["method"] == "semple"], "problem").items():
        peers = [r for r in records if r["problem"] == name and r["method"] != "semple"]
        rows.append(
            [
                f"`{name}`" + "†" * (name in HELD_BACK),
                ", ".join(f"{r['total_variation']:.3f}" for r in runs),
                ", ".join(f"{r['quick_c2st']:.2f}" for r in runs if "quick_c2st" in r),
                f"{median(r['seconds'] for r in runs):.1f}",
                ", ".join(
                    f"{r['method']} {r['total_variation']:.3f} in {r['seconds']:.0f} s"
                    for r in peers
                ),
            ]
        )
    header = ["Problem", "Total variation by seed", "Quick C2ST", "Seconds", "Peer"]
    width = len(header) - (not any(row[-1] for row in rows))
    return table(header[:width], [row[:width] for row in rows])


def modes(records: Records) -> str:
    rows = []
    for name, runs in _by(records, "problem").items():
        sides = [_by(runs, "method")[method] for method in ("SeMPLE", "NLE")]
        (ours, theirs), scores = (
            [mean(r[key] for r in side) for side in sides] for key in ("seconds", "quick_c2st")
        )
        times = [f"{ours:.1f}", f"{theirs:.0f}", f"{theirs / ours:.0f}×"]
        rows.append([f"`{name}`", *times, *(f"{score:.3f}" for score in scores)])
    return table(["Problem", "SeMPLE s", "NLE s", "Speed-up", "SeMPLE's C2ST", "NLE's C2ST"], rows)


def lapses(records: Records) -> str:
    kinds = ("clean", "lapses", "outliers")
    total = sum(r["observations"] for r in records)
    counts = [f"{sum(r[kind] for r in records)} of {total}" for kind in kinds]
    return table(["Observations", *kinds], [["With a `model` finding", *counts]])


def structured(records: Records) -> str:
    rows = []
    for name, runs in _by(records, "problem").items():
        ours, theirs = sorted(runs, key=lambda r: r["method"] != "SeMPLE")
        ratio = f"{'> ' * ('training' in theirs)}{theirs['seconds'] / ours['seconds']:.0f}×"
        rows.append(
            [
                f"`{name}`",
                _accuracy(ours),
                f"{ours['seconds']:.1f}",
                theirs["method"],
                _accuracy(theirs),
                f"{theirs['seconds']:.0f}",
                ratio,
            ]
        )
    return table(
        ["Problem", "SeMPLE", "Seconds", "sbi's method", "Its accuracy", "Seconds", "Speed-up"],
        rows,
    )


def _accuracy(record: dict[str, Any]) -> str:
    if "c2st" in record:
        return f"C2ST {record['c2st']:.3f}"
    offset, widths = max(map(abs, record["offsets"])), record["widths"]
    return f"means within {offset:.2f} SD, SDs × {min(widths):.2f} to {max(widths):.2f}"


def check(records: Records) -> str:
    rows = [[f"{budget:,}", *summary(records, budget)] for budget in CHECKED_BUDGETS]
    return table(["Simulations", "Runs", "Wrong runs that warned", "Right runs that warned"], rows)


def population(records: Records) -> str:
    rows = [
        [
            f"`{r['study']}`, {r['seed']}",
            f"{max(map(abs, r['offsets'])):.2f}",
            f"{min(r['widths']):.2f} to {max(r['widths']):.2f}",
            f"{r['individual_offset']:.2f}, {r['individual_width']:.2f}",
            f"{r['reference_gap']:.2f}",
            f"{r['r_hat']:.2f}, {r['ess']:,.0f}",
            "yes" if r["warnings"] else "no",
            f"{r['seconds']:.0f}",
        ]
        for r in records
        if "offsets" in r
    ]
    header = [
        "Study, seed",
        "Worst mean, in SDs",
        "SDs ÷ reference",
        "Individuals: RMS offset, median SD ratio",
    ]
    return table([*header, "Reference's halves", "R-hat, ESS", "Warned", "Seconds"], rows)


def ablations(records: Records) -> str:
    def rise(record: dict[str, Any]) -> str:
        error = stdev(record["rises"]) / len(record["rises"]) ** 0.5
        name = record["problem"].rstrip("*")
        mark = "†" * (name != record["problem"])
        return f"`{name}`{mark} {mean(record['rises']):+.2f} ± {error:.2f}"

    rows = [
        [change, f"{runs[0]['budget']:,}", ", ".join(map(rise, runs))]
        for change, runs in _by(records, "change").items()
    ]
    return table(["Change", "Simulations", "Rise in KL"], rows)
