"""Which problems run, at which budgets, and how often."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

from scoreboard import records
from scoreboard.problems import KINDS, REGISTRY
from scoreboard.problems.tasks import SBIBM
from scoreboard.records import ACCURACY, DEFAULT

# The release whose records of all problems are stored.
BASE = "1b85491"

# The repeats at each budget.
Plan = dict[int, int]

# Developed problems of every kind: each is quick for its kind, and has a sound reference.
SHORT = (
    *("lake_huron", "nile_flow", "discoveries", "puromycin", "old_faithful", "school_influenza"),
    *("repeated_counts", "three_levels", "stochastic_cycle", "warming", "incomes"),
    *("two_moons", "bernoulli_glm", "sir", "hyperboloid", "decay_counts", "cauchy_lighthouse"),
    *("spectral_line", "star", "psychometric", "rainfall", "reaching", "flares", "ballots"),
    *("count_regression", "growth", "curved_10x15", "beside_a_series_2"),
    *("switches", "nested", "seizures", "school_equations"),
)
# How many of the problems on which the base does worst make the suite of the hardest.
NUM_HARDEST = 8
USUAL: Plan = {1_000: 3, 10_000: 3}


def _hardest() -> list[str]:
    """Among the problems with ordinary priors, at 10,000 simulations."""
    scores = defaultdict(list)
    for record in records.stored():
        of_base = (record.commit, record.method, record.suite) == (BASE, DEFAULT, ACCURACY)
        if of_base and record.budget == 10_000 and REGISTRY[record.problem].kind != "vague":
            scores[record.problem].append(record.scores["c2st"])
    return sorted(scores, key=lambda name: -fmean(scores[name]))[:NUM_HARDEST]


SUITES: dict[str, tuple[Sequence[str], Plan]] = {
    "short": (SHORT, {1_000: 2, 10_000: 3}),
    "full": (list(REGISTRY), USUAL),
    "budgets": (SBIBM, {100: 10, 1_000: 10, 10_000: 3}),
    "hardest": (_hardest(), {10_000: 1, 80_000: 1}),
    "developed": ([name for name, entry in REGISTRY.items() if not entry.held_back], USUAL),
    "held-back": ([name for name, entry in REGISTRY.items() if entry.held_back], USUAL),
    **{kind: ([n for n, e in REGISTRY.items() if e.kind == kind], USUAL) for kind in KINDS},
}
SUITES["solvers"] = (SUITES["solvers"][0], {200: 3, 2_000: 3})


class Case(NamedTuple):
    repeat: int
    problem: str
    budget: int


def cases(
    names: Iterable[str], budgets: Sequence[int] | None = None, repeats: int | None = None
) -> list[Case]:
    """Those of some suites or problems, each problem's first repeat before any second one."""
    found = set[Case]()
    for name in names:
        if name not in SUITES and name not in REGISTRY:
            raise ValueError(f"{name!r} is no suite or problem. `scoreboard list` names them.")
        if name in REGISTRY and REGISTRY[name].held_back:
            raise ValueError(f"{name} is held back. Run its kind, {REGISTRY[name].kind}, instead.")
        problems, plan = SUITES.get(name, ([name], USUAL))
        for budget in budgets or plan:
            count = repeats or plan.get(budget, min(plan.values()))
            found |= {Case(k, problem, budget) for problem in problems for k in range(count)}
    return sorted(found)
