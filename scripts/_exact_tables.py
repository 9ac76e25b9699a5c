"""The docs' tables of runs that are scored in the same process, mostly against exact posteriors."""

from collections.abc import Iterable
from functools import partial
from statistics import mean, median, stdev
from typing import Any

from benchmark_check import HALVES, summary
from benchmark_exact import SUITES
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


def _by(records: Records, key: str) -> dict[str, Records]:
    return {r[key]: [other for other in records if other[key] == r[key]] for r in records}


def budget_scores(records: Records, task: str, budget: int) -> list[float]:
    return [r["quick_c2st"] for r in records if (r["task"], r["budget"]) == (task, budget)]


def budgets(records: Records) -> str:
    rows = []
    for task, (few, many, aim) in PUBLISHED.items():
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
                f"{few:.3f}",
                f"{mean(large):.3f} of {len(large)}",
                f"{max(large):.3f}",
                f"{many:.3f}",
                f"{seconds:.1f}",
            ]
        )
    return table(
        ["Task", "At 1,000", "Aim", "Published", "At 10,000", "Worst", "Published", "Seconds"], rows
    )


def _suite(names: Iterable[str], records: Records, memory: bool = False) -> str:
    rows = [
        [
            f"`{r['problem']}`",
            f"{r['budget']:,}",
            f"{r['quick_c2st']:.3f}",
            f"{max(map(abs, r['offsets'])):.2f}",
            f"{min(r['widths']):.2f} to {max(r['widths']):.2f}",
            "yes" if r["warnings"] else "no",
            f"{r['seconds']:.1f}",
            *([f"{r['peak_memory_mb']:,.0f}"] if memory else []),
        ]
        for name in names
        for r in records
        if r["problem"] == name
    ]
    return table(
        [
            "Problem",
            "Simulations",
            "Quick C2ST",
            "Worst mean, in SDs",
            "SDs ÷ exact",
            "Warned",
            "Seconds",
            *["Peak MB"] * memory,
        ],
        rows,
    )


series = partial(_suite, SUITES["series-unseen"])
trials = partial(_suite, SUITES["trials-held-back"])
vectors = partial(_suite, SUITES["vectors"])
large = partial(_suite, SUITES["large"])
growing = partial(_suite, SUITES["growing"], memory=True)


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
    halves = {half: [r for r in records if r["problem"] in HALVES[half]] for half in HALVES}
    rows = [[half, *summary(runs)] for half, runs in halves.items() if runs]
    return table(
        [
            "Half",
            "Runs",
            "Wrong runs that warned",
            "Right runs that warned",
            "Errors within 2× of the spread over seeds",
        ],
        rows,
    )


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


def speed_ups(records: Records) -> str:
    rows = []
    for name, runs in _by(records, "task").items():
        old, new = (
            [r for r in runs if r["release"] == release] for release in ("c19effd", "current")
        )
        times, scores = (
            [mean(r[key] for r in part) for part in (old, new)] for key in ("seconds", "quick_c2st")
        )
        rows.append(
            [
                f"`{name}`",
                *(f"{t:.1f}" for t in times),
                f"{times[0] / times[1]:.1f}×",
                *(f"{s:.3f}" for s in scores),
            ]
        )
    return table(["Task", "c19effd, s", "Now, s", "Speed-up", "c19effd, quick C2ST", "Now"], rows)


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
