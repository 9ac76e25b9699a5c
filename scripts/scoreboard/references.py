"""Each problem's observation and the draws from its right posterior.

The committed file has the observation and the posterior's moments. It has the draws only if they
are slow to make. Others are drawn again on each machine, and must match those moments.
"""

import hashlib
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from scoreboard import LOCAL, STORED
from scoreboard.problems import REGISTRY
from scoreboard.problems.tasks import Task
from scoreboard.scores import VERSION, moments

NUM_DRAWS = 10_000
# Two runs of 5,000 independent draws differ by this many SDs in a mean once in a million.
MAX_DISAGREEMENT = 0.1
# Draws that take longer than this, in seconds, are worth their 20 kB a parameter.
SLOW = 8.0
# Beyond this many parameters they are too large, and slow or not are drawn on each machine.
MAX_STORED_DIM = 20


class Reference(NamedTuple):
    x_o: Any
    conditions: Any
    draws: Tensor


def path_of(name: str) -> Path:
    return STORED / "references" / f"{name}.pt"


def is_missing(name: str) -> bool:
    return not isinstance(REGISTRY[name].problem, Task) and not path_of(name).exists()


@cache
def digest(name: str) -> str:
    """It changes with the reference or the scores, which outdates the problem's records."""
    content = b"" if isinstance(REGISTRY[name].problem, Task) else path_of(name).read_bytes()
    return f"{hashlib.sha256(content).hexdigest()[:8]}.{VERSION}"


def _save(content: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    torch.save(content, partial := path.with_suffix(f".{time.time_ns()}"))
    partial.replace(path)


def _two_runs(name: str, x_o: Any, conditions: Any) -> tuple[Tensor, float]:
    """The draws of two independent runs, and the largest gap between their means in SDs."""
    torch.manual_seed(1)
    runs = [REGISTRY[name].problem.exact(x_o, NUM_DRAWS // 2, conditions).float() for _ in range(2)]
    if not (gap := moments(*runs)["shift"]) <= MAX_DISAGREEMENT:
        raise RuntimeError(f"Two runs of {name}'s reference are {gap:.2f} SD apart. Mend `exact`.")
    return torch.cat(runs)[torch.randperm(NUM_DRAWS)], gap


def make(name: str) -> str:
    """Write a problem's file from fixed seeds, and say how it went."""
    torch.manual_seed(0)
    problem, start = REGISTRY[name].problem, time.process_time()
    if isinstance(problem, Task):
        return problem.rebuild()
    x_o, conditions = problem.observe()
    draws, gap = _two_runs(name, x_o, conditions)
    seconds, mean, sd = time.process_time() - start, draws.mean(0), draws.std(0)
    content = {"x_o": x_o, "conditions": conditions, "mean": mean, "sd": sd, "gap": gap}
    if seconds > SLOW and len(mean) <= MAX_STORED_DIM:
        content["scores"] = ((draws - mean) / sd).half()
    # A view would be saved with all that it is a view of.
    _save({k: v.clone() if isinstance(v, Tensor) else v for k, v in content.items()}, path_of(name))
    digest.cache_clear()
    if "scores" not in content:
        _save(draws, _cached(name))
    return f"{name}: {seconds:.0f} s, and two runs agree to {gap:.3f} SD"


def _cached(name: str) -> Path:
    return LOCAL / "references" / f"{name}-{digest(name).partition('.')[0]}.pt"


def observation(name: str, repeat: int = 0) -> tuple[Any, Any]:
    """The observation and its conditions."""
    if isinstance(task := REGISTRY[name].problem, Task):
        return task.published(repeat)[0], None
    content = torch.load(path_of(name), weights_only=True)
    return content["x_o"], content["conditions"]


def load(name: str, repeat: int = 0) -> Reference:
    problem, seen = REGISTRY[name].problem, observation(name, repeat)
    if isinstance(problem, Task):
        return Reference(*seen, problem.published(repeat)[1])
    content = torch.load(path_of(name), weights_only=True)
    if "scores" in content:
        draws = content["mean"] + content["sd"] * content["scores"].float()
        draws[:, : problem.num_discrete].round_()
        return Reference(*seen, draws)
    if not _cached(name).exists():
        draws = _two_runs(name, *seen)[0]
        if ((draws.mean(0) - content["mean"]).abs() > MAX_DISAGREEMENT * content["sd"]).any():
            raise RuntimeError(f"{name} has changed. Run `scoreboard references {name}`.")
        _save(draws, _cached(name))
    return Reference(*seen, torch.load(_cached(name), weights_only=True))
