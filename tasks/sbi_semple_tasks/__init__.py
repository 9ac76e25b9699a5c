"""The SeMPLE paper's problems as sbibm tasks, and sbibm's own tasks without Julia."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

__all__ = ["get_available_tasks", "get_task"]

_CLASSES = {
    "hyperboloid": "hyperboloid.task:Hyperboloid",
    "ornstein_uhlenbeck": "ornstein_uhlenbeck.task:OrnsteinUhlenbeck",
    "twisted_prior": "twisted_prior.task:TwistedPrior",
    "lotka_volterra_mjp": "lotka_volterra_mjp.task:LotkaVolterraMJP",
    "mrna": "mrna.task:MRNA",
    "two_choices": "two_choices.task:TwoChoices",
    "sir": "_ode:SIR",
    "lotka_volterra": "_ode:LotkaVolterra",
    "slcp_distractors": "_distractors:SLCPDistractors",
}
_UNCHANGED = (
    "two_moons",
    "gaussian_linear",
    "gaussian_linear_uniform",
    "gaussian_mixture",
    "bernoulli_glm",
    "bernoulli_glm_raw",
    "slcp",
)


def get_available_tasks() -> list[str]:
    """The names that `get_task` accepts."""
    return [*_CLASSES, *_UNCHANGED]


def get_task(name: str, **options: Any) -> Any:
    """Return the `sbibm.tasks.Task` of this name, built with `options`."""
    if name not in get_available_tasks():
        raise ValueError(f"Unknown task {name!r}. Choose from {', '.join(get_available_tasks())}.")
    if not all(find_spec(module) for module in ("sbibm", "numba", "pyro")):
        raise ImportError(
            "The tasks need sbibm. Install sbi-semple with its extra `sbibm` (which brings sbi "
            "0.21), or keep your sbi: add the extra `bench`, then `pip install --no-deps sbibm`."
        )
    if name in _UNCHANGED:
        return import_module("sbibm").get_task(name, **options)
    module, class_name = _CLASSES[name].split(":")
    return getattr(import_module(f"{__name__}.{module}"), class_name)(**options)
