"""A study's TOML file, checked."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sbi_semple.cli.laws import parse_law
from sbi_semple.cli.noise import StatedNoise
from sbi_semple.files import folded, nearest
from sbi_semple.inputs import Population, check_choice, check_count, is_plain_number
from sbi_semple.methods import EFFORTS
from sbi_semple.summaries import STRUCTURES

MAX_FILE_BYTES = 1_000_000
RESERVED = ("simulation", "seed")
# The keys that are passed on to `infer`, and their types.
OPTIONS: dict[str, Any] = {
    "num_rounds": int,
    "num_workers": int,
    "simulation_batch_size": int,
    "simulation_timeout": int | float,
    "structure": str,
    "effort": str,
    "allow_missing": bool,
    "robust": bool,
}
MODEL_KEYS: dict[str, Any] = {"command": list, "prior": dict, "probability": int | float}
POPULATION_KEYS: dict[str, Any] = {"mean": dict, "sd": dict, "correlation": int | float}
KEYS = OPTIONS | {
    "command": list,
    "simulations": str,
    "observed": str,
    "num_simulations": int,
    "num_predictions": int,
    "seed": int,
    "conditions": list,
    "individual": str,
    "prior": dict,
    "population": dict,
    "models": dict,
    "noise": dict,
}
KINDS = {
    int: "a whole number, without quotes",
    str: "text in quotes",
    bool: "true or false",
    list: 'a list of text, as in ["Rscript", "model.R"]',
    dict: "a table, under a heading in square brackets",
}


def _checked(table: dict[str, Any], keys: dict[str, Any], where: str, *needed: str) -> None:
    for key, value in table.items():
        if key not in keys:
            raise ValueError(
                f"{where} has the unknown key {key!r}.{nearest(key, keys)} It takes: "
                f"{', '.join(keys)}."
            )
        wrong = not isinstance(value, keys[key]) or isinstance(value, bool) != (keys[key] is bool)
        if wrong or (
            isinstance(value, list) and not (value and all(isinstance(v, str) for v in value))
        ):
            raise ValueError(
                f"In {where}, {key} must be {KINDS.get(keys[key], 'a number')}, not {value!r}."
            )
    for key in (key for key in needed if key not in table):
        raise ValueError(f"{where} lacks {key}. Add it{f' under [{key}]' * (keys[key] is dict)}.")


def _check_choices(entries: dict[str, Any], num_models: int) -> None:
    """Raise at a value that `infer` would refuse, so that a dry run finds it too."""
    check_choice(entries.get("structure", "auto"), "structure", STRUCTURES)
    check_choice(entries.get("effort", "default"), "effort", EFFORTS)
    for key in entries.keys() & {"num_rounds", "simulation_batch_size"}:
        check_count(entries[key], key)
    if entries.get("num_workers", -1) != -1:
        check_count(entries["num_workers"], "num_workers (or -1 for all)")
    if "simulations" not in entries:
        check_count(entries["num_simulations"], "num_simulations", 100 * num_models)
    count = check_count(entries.get("num_predictions", 0), "num_predictions", 0)
    if count and ("simulations" in entries or 2 * count > entries["num_simulations"]):
        raise ValueError(
            "num_predictions needs a command, and is part of num_simulations. Let it be at most "
            "half of that."
        )


def _laws(table: dict[str, Any], where: str) -> dict[str, Any]:
    if not table:
        raise ValueError(
            f'{where} is empty. Add a line for each parameter, as in rate = "uniform(0, 1)".'
        )
    for key in (key for key, value in table.items() if key in KEYS and not isinstance(value, str)):
        raise ValueError(
            f"{key} stands below the heading of {where}, and so is part of it. Move it above."
        )
    return {name: parse_law(text, name) for name, text in table.items()}


@dataclass(frozen=True)
class Model:
    """A program, or None for a table of finished runs; the parameters that it gets; their prior."""

    command: list[str] | None
    names: list[str]
    prior: Any
    probability: float = 1.0

    @property
    def laws(self) -> dict[str, Any]:
        """The distribution or value of each parameter that is no individual's effect."""
        return (self.prior.shared or {}) if isinstance(self.prior, Population) else self.prior

    @property
    def fixed(self) -> dict[str, float]:
        return {name: law for name, law in self.laws.items() if is_plain_number(law)}


@dataclass(frozen=True)
class StudyFile:
    """The file's text, its entries, and its models by name; a lone model's name is empty."""

    path: Path
    text: str
    entries: dict[str, Any]
    models: dict[str, Model]
    noise: StatedNoise | None = None

    @classmethod
    def read(cls, path: Path) -> "StudyFile":
        if not path.is_file() or path.stat().st_size > MAX_FILE_BYTES:
            raise ValueError(
                f"{path} is not a study's TOML file. `sbi-semple init DIR` writes one."
            )
        try:
            entries = tomllib.loads(text := path.read_text(encoding="utf-8-sig"))
        except (UnicodeDecodeError, tomllib.TOMLDecodeError, RecursionError) as error:
            raise ValueError(
                f"{path} is not valid TOML in UTF-8: {error}. Text needs straight quotes, and a "
                "path needs forward slashes."
            ) from None
        _checked(entries, KEYS, path.name)
        models = _models(entries, path.name)
        _checked(
            entries,
            KEYS,
            path.name,
            "observed",
            *["num_simulations"] * ("simulations" not in entries),
        )
        _check_choices(entries, len(models))
        noise = StatedNoise.read(entries["noise"]) if "noise" in entries else None
        if noise and entries.keys() & {"simulations", "population"}:
            raise ValueError(
                f"[noise] is for a command or [models], without a population. Remove it from "
                f"{path.name}, and let the simulations hold the noise."
            )
        for model in models.values():
            names = [*RESERVED, *model.names, *entries.get("conditions", ())]
            names += noise.prior if noise else ()
            for name in (n for k, n in enumerate(names) if folded(n) in map(folded, names[:k])):
                raise ValueError(
                    f"The name {name!r} is taken twice among the parameters, the conditions and "
                    f"the columns {RESERVED}. Rename one."
                )
        return cls(path.resolve(), text, entries, models, noise)

    @property
    def options(self) -> dict[str, Any]:
        options = {key: value for key, value in self.entries.items() if key in OPTIONS}
        # Under a stated noise, one simulation gives all rows.
        whole = self.noise and "conditions" in self.entries
        return options | {"structure": "session"} if whole else options

    def beside(self, key: str) -> Path:
        """The file that an entry names."""
        return self.path.parent / self.entries[key]


def _models(entries: dict[str, Any], where: str) -> dict[str, Model]:
    if len(sources := [key for key in ("command", "simulations", "models") if key in entries]) != 1:
        raise ValueError(
            f"{where} needs one of command, simulations and [models], but has {sources or 'none'}."
        )
    if ("population" in entries) != ("individual" in entries):
        raise ValueError(f"{where} needs both individual and [population], or neither.")
    if "command" not in entries and (
        "population" in entries
        or (sources == ["simulations"] and entries.get("structure") == "session")
    ):
        raise ValueError(
            f"A population needs one command, and a session needs a program. Change {where}."
        )
    if "population" in entries:
        _checked(table := entries["population"], POPULATION_KEYS, "[population]", "mean", "sd")
        mean, sd = (_laws(table[key], f"[population.{key}]") for key in ("mean", "sd"))
        shared = _laws(entries["prior"], "[prior]") if "prior" in entries else None
        prior = Population(mean, sd, shared, table.get("correlation"))
        return {"": Model(entries["command"], [*mean, *(shared or ())], prior)}
    if "models" not in entries:
        _checked(entries, KEYS, where, "prior")
        return {
            "": Model(
                entries.get("command"), list(entries["prior"]), _laws(entries["prior"], "[prior]")
            )
        }
    models = {}
    if "prior" in entries or len(entries["models"]) < 2:
        raise ValueError("Give two or more [models.NAME], each with its own [models.NAME.prior].")
    for name, table in entries["models"].items():
        if not isinstance(table, dict) or not name:
            raise ValueError(f"The model {name!r} needs a heading of its own, [models.NAME].")
        _checked(table, MODEL_KEYS, f"[models.{name}]", "command", "prior")
        laws = _laws(table["prior"], f"[models.{name}.prior]") if table["prior"] else {}
        models[name] = Model(table["command"], list(laws), laws, table.get("probability", 1.0))
    return models
