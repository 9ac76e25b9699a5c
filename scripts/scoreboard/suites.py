"""Which problems run, at which budgets, and how often."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from scoreboard.problems import KINDS, REGISTRY
from scoreboard.problems.tasks import SBIBM

# The repeats at each budget.
Plan = dict[int, int]

# Developed problems of every kind: each is quick for its kind, and has a sound reference.
SHORT = (
    *("lake_huron", "nile_flow", "discoveries", "puromycin", "old_faithful", "school_influenza"),
    *("repeated_counts", "three_levels", "stochastic_cycle", "warming", "incomes"),
    *("two_moons", "bernoulli_glm", "sir", "hyperboloid", "decay_counts", "cauchy_lighthouse"),
    *("spectral_line", "star", "psychometric", "rainfall", "reaching", "flares", "ballots"),
    *("count_regression", "growth", "curved_10x15", "beside_a_series_2"),
    *("switches", "nested", "seizures"),
)
USUAL: Plan = {1_000: 3, 10_000: 3}
SUITES: dict[str, tuple[Sequence[str], Plan]] = {
    "short": (SHORT, {1_000: 2, 10_000: 3}),
    "full": (list(REGISTRY), USUAL),
    "budgets": (SBIBM, {100: 10, 1_000: 10, 10_000: 3}),
    "developed": ([name for name, entry in REGISTRY.items() if not entry.held_back], USUAL),
    "held-back": ([name for name, entry in REGISTRY.items() if entry.held_back], USUAL),
    **{kind: ([n for n, e in REGISTRY.items() if e.kind == kind], USUAL) for kind in KINDS},
}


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
