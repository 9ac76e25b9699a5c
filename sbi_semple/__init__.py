"""Sequential mixture posterior and likelihood estimation (SeMPLE) for sbi."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sbi_semple._imports import uncollected

if TYPE_CHECKING:
    from sbi_semple.comparison import Comparison, compare
    from sbi_semple.gllim import GLLiM
    from sbi_semple.inference import SeMPLE, infer
    from sbi_semple.inputs import Population, SeMPLEWarning
    from sbi_semple.population import PopulationPosterior, infer_population
    from sbi_semple.posterior import SeMPLEPosterior
    from sbi_semple.validation import Validation, validate

__version__ = "0.1.0"
__all__ = [
    "Comparison",
    "GLLiM",
    "Population",
    "PopulationPosterior",
    "SeMPLE",
    "SeMPLEPosterior",
    "SeMPLEWarning",
    "Validation",
    "compare",
    "infer",
    "infer_population",
    "validate",
]

# Importing sbi takes seconds, so each name is loaded when it is first used.
_MODULES = {
    "Comparison": "comparison",
    "compare": "comparison",
    "GLLiM": "gllim",
    "Population": "inputs",
    "PopulationPosterior": "population",
    "SeMPLE": "inference",
    "SeMPLEPosterior": "posterior",
    "SeMPLEWarning": "inputs",
    "infer": "inference",
    "infer_population": "population",
    "Validation": "validation",
    "validate": "validation",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = f"{__name__}.{_MODULES[name]}"
    if module in sys.modules:
        return getattr(import_module(module), name)
    with uncollected():
        return getattr(import_module(module), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
