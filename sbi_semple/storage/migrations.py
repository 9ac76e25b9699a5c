"""From the tree of an older file to today's, one version at a time.

Steps work on the JSON alone, so they keep working however the classes change.
"""

import math
from collections.abc import Callable
from typing import Any

from sbi_semple.storage.schema import VERSION

Step = Callable[[str, dict[str, Any]], dict[str, Any]]

# The fields that each version added, with the values under which a record means what it did.
_ADDED_IN_2: dict[str, dict[str, Any]] = {
    "Automatic": {"structure": "auto"},
    "AutomaticSurrogate": {
        "coordinates": None,
        "reading": {
            "type": "Reading",
            "fields": {
                "num_conditions": 0,
                "summary": None,
                "repeats": None,
                "skips_columns": False,
            },
        },
        "laws": {"tuple": []},
        "inputs": None,
        "suits_trials": False,
    },
    "Layout": {"modelled": None, "keeps_raw": False, "conditions": None, "whole": False},
    "PosteriorState": {
        "default_conditions": None,
        "method": None,
        "batches": [],
        "allow_missing": False,
        "check": True,
    },
    "TrainerState": {"allow_missing": False, "check": True},
}
_ADDED_IN_3: dict[str, dict[str, Any]] = {
    "AutomaticSurrogate": {"max_lead": math.inf},
    "Experts": {"expansion": None},
    "MassFunction": {"mixed": False},
}
_ADDED_IN_4: dict[str, dict[str, Any]] = {
    "Coordinates": {"whole": None},
    "Learned": {"origin": 0.0},
    "PopulationState": {"labels": None, "correlation": None},
    "Round": {"change": None},
    "Selection": {"missed": 0.0},
}
_ADDED_IN_5: dict[str, dict[str, Any]] = {
    "Layout": {"units": None, "undefined": None, "listed": False},
    "PosteriorState": {"record": [], "doubts": []},
}
_ADDED_IN_6: dict[str, dict[str, Any]] = {"Selection": {"winners": {"tuple": []}}}
_ADDED_IN_7: dict[str, dict[str, Any]] = {
    "Horizon": {"amounts": None},
    "PosteriorState": {"fresh": None, "robust": False, "outliers": None, "given_shape": None},
    "TrainerState": {"robust": False},
}
_ADDED_IN_8: dict[str, dict[str, Any]] = {"PosteriorState": {"noise": None}}
_ADDED_IN_9: dict[str, dict[str, Any]] = {
    "PosteriorState": {"new_prior": False, "row_names": {"dict": {}}}
}


def _record(name: str, **fields: Any) -> dict[str, Any]:
    return {"type": name, "fields": fields}


def _as_part(old: dict[str, Any]) -> dict[str, Any]:
    """A surrogate's one reading and its factors."""
    read, experts = old["reading"]["fields"], None
    if read["repeats"] is None:
        summaries = [] if read["summary"] is None else [{"tuple": [None, read["summary"]]}]
        reading = _record("Columns", **read, summaries={"tuple": summaries}, kept=None)
    else:
        reading = _record("Items", **read)
    if old["representation"] is not None:
        names = ("representation", "inputs", "members", "max_lead")
        experts = _record("ExpertFactor", **{name: old[name] for name in names})
    kept = {name: old[name] for name in ("laws", "size", "coverage")}
    return _record("Part", reading=reading, experts=experts, **kept)


def _to_4(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    if name == "AutomaticSurrogate":
        region = fields["coverage"]["fields"]["region"]
        return fields | {"parts": {"tuple": [_as_part(fields)]}, "region": region}
    if name == "Layout":
        empty: dict[str, Any] = {"dict": {}}
        whole = _record(
            "Coding", kinds={"dict": {"": "int64"}}, origins=empty, levels=empty, by_name=False
        )
        return fields | {
            "coding": whole if fields["whole"] else None,
            "index": None,
            "horizon": None,
            "packed": False,
            "vocabulary": None,
        }
    return fields | _ADDED_IN_4.get(name, {})


# `STEPS[v]` maps a record's name and fields in version `v` to its fields in version `v + 1`.
STEPS: dict[int, Step] = {
    1: lambda name, fields: fields | _ADDED_IN_2.get(name, {}),
    2: lambda name, fields: fields | _ADDED_IN_3.get(name, {}),
    3: _to_4,
    4: lambda name, fields: fields | _ADDED_IN_5.get(name, {}),
    5: lambda name, fields: fields | _ADDED_IN_6.get(name, {}),
    6: lambda name, fields: fields | _ADDED_IN_7.get(name, {}),
    7: lambda name, fields: fields | _ADDED_IN_8.get(name, {}),
    8: lambda name, fields: fields | _ADDED_IN_9.get(name, {}),
}


def _apply(step: Step, node: Any) -> Any:
    if isinstance(node, list):
        return [_apply(step, item) for item in node]
    if not isinstance(node, dict) or "array" in node:
        return node
    if "tuple" in node:
        return {"tuple": _apply(step, node["tuple"])}
    kind = "dict" if "dict" in node else "fields"
    items = {key: _apply(step, item) for key, item in node[kind].items()}
    return node | {kind: items if kind == "dict" else step(node["type"], items)}


def migrate(tree: Any, version: int) -> Any:
    """The tree of a file of this `version`, as the current version would hold it."""
    for older in range(version, VERSION):
        tree = _apply(STEPS[older], tree)
    return tree
