"""The registry. Each module is one kind, and lists its problems in `DEVELOPED` and `HELD_BACK`.

Nothing may be tuned on a problem that is held back, so the scoreboard never shows one singly.
"""

from importlib import import_module
from typing import NamedTuple

from scoreboard.problems.problem import Question

KINDS = {
    "real": "Real data",
    "hidden": "Hidden states",
    "tasks": "sbibm's and the paper's tasks",
    "vectors": "Short vectors",
    "series": "Series and samples",
    "signals": "Signals, series and fields",
    "trials": "Trials",
    "tables": "Sessions, varying lengths and text",
    "vague": "Textbook models with vague priors",
    "large": "Many parameters",
    "sweeps": "Sweeps and mixed data",
    "discrete": "Discrete parameters",
    "comparisons": "Comparisons of models",
    "populations": "Populations",
    "solvers": "Solvers with a stated noise",
}


class Entry(NamedTuple):
    problem: Question
    kind: str
    held_back: bool


def _gathered() -> dict[str, Entry]:
    entries = dict[str, Entry]()
    for kind in KINDS:
        module = import_module(f"{__name__}.{kind}")
        for held_back, title in enumerate(("DEVELOPED", "HELD_BACK")):
            for name, problem in getattr(module, title, {}).items():
                if name in entries or name in KINDS:
                    raise ValueError(f"The name {name!r} in {kind}.py is taken. Choose another.")
                entries[name] = Entry(problem, kind, bool(held_back))
    return entries


REGISTRY = _gathered()
