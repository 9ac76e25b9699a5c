"""The table `[noise]` of a study's file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sbi_semple.cli.laws import parse_law
from sbi_semple.emulation import NOISES, NamedNoise
from sbi_semple.files import Columns, nearest
from sbi_semple.inputs import check_choice, is_plain_number

# Four degrees of freedom are the usual robust choice. This prior of the dispersion reaches from
# counts whose SD is twice their mean to counts that are nearly Poisson's.
DEFAULTS = {"df": 4, "dispersion": "lognorm(s=2, scale=10)"}
FORM = 'Give a prior such as "halfnorm(0, 1)", a number, or { column = "error" }.'
# The outcome of an entry that holds for all.
ALL = ""


def _entry(value: Any, name: str) -> Any:
    """A prior, a number, or the name of a column."""
    if isinstance(value, dict):
        if list(value) != ["column"] or not isinstance(value["column"], str):
            raise ValueError(f"In [noise], {name} cannot be {value!r}. {FORM}")
        return value["column"]
    law = parse_law(value, name)
    if not (0 < law < np.inf if is_plain_number(law) else law.support()[0] >= 0):
        raise ValueError(f"In [noise], {name} must be positive, and {value!r} need not be. {FORM}")
    return law


def _title(parameter: str, outcome: str) -> str:
    return f"{parameter}_{outcome}" if outcome else parameter


@dataclass(frozen=True)
class StatedNoise:
    """A family and, by parameter and outcome, a prior, a number or the name of a column."""

    family: str
    entries: dict[str, dict[str, Any]]

    @classmethod
    def read(cls, table: dict[str, Any]) -> "StatedNoise":
        family = check_choice(table.get("family"), "In [noise], family", NOISES)
        known, entries = ["family", *NOISES[family][0]], {}
        for key in table.keys() - known:
            raise ValueError(
                f"[noise] has the unknown key {key!r}.{nearest(key, known)} With this family it "
                f"takes: {', '.join(known)}. Keys of the study itself go above the first heading."
            )
        for name in known[1:]:
            if (value := table.get(name, DEFAULTS.get(name))) is None:
                raise ValueError(f"[noise] lacks {name}. {FORM}")
            each = value if isinstance(value, dict) and "column" not in value else {ALL: value}
            entries[name] = {key: _entry(own, _title(name, key)) for key, own in each.items()}
        return cls(family, entries)

    @property
    def titled(self) -> dict[str, Any]:
        """Each entry under a name of its own."""
        return {
            _title(n, key): own for n, each in self.entries.items() for key, own in each.items()
        }

    @property
    def columns(self) -> list[str]:
        """Those of the observed file that hold known errors."""
        return list(dict.fromkeys(own for own in self.titled.values() if isinstance(own, str)))

    @property
    def prior(self) -> dict[str, Any]:
        return {name: own for name, own in self.titled.items() if hasattr(own, "dist")}

    def function(
        self, table: Columns, order: np.ndarray, x_o: dict[str, np.ndarray], outcomes: list[str]
    ) -> NamedNoise:
        """For levels of these outcomes, whose rows are the observed ones in this order."""

        def source(name: str, outcome: str) -> Tensor | int:
            title = _title(name, outcome if outcome in self.entries[name] else ALL)
            if title in self.prior:
                return list(self.prior).index(title)
            if not isinstance(own := self.titled[title], str):
                return torch.tensor(float(own), dtype=torch.float64)
            errors = table.read([own], [own])[own][order].astype(float)
            errors[np.isnan(x_o[outcome])] = 1.0
            for row in order[~(np.isfinite(errors) & (errors > 0))][:1]:
                raise ValueError(
                    f"{table.source}, line {table.lines[row]}: the error {own!r} must be a "
                    "positive number. Correct it, or leave that row out."
                )
            return torch.from_numpy(errors).squeeze()

        for outcome in (name for name in outcomes if x_o[name].dtype == object):
            raise ValueError(f"The outcome {outcome!r} is text, and [noise] is for numbers.")
        for name, each in self.entries.items():
            if ALL not in each and set(each) != set(outcomes):
                raise ValueError(
                    f"In [noise], {name} is given for {list(each)}, but the outcomes are "
                    f"{outcomes}. Give it once for all, or once for each."
                )
        return NamedNoise(self.family, [[source(n, o) for o in outcomes] for n in self.entries])
