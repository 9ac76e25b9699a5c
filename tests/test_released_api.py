"""Programs written against a release keep working: its names, signatures and flags stay."""

import inspect
import json
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest

from sbi_semple.cli.commands import _parser

RELEASED = json.loads((Path(__file__).parent / "fixtures" / "released-api.json").read_text())


@pytest.mark.parametrize("path", RELEASED["names"])
def test_a_released_name_takes_its_released_arguments(path):
    module, attributes = path.split(":")
    if module.endswith("benchmark") and not find_spec("sbibm"):
        pytest.skip("The harness needs sbibm.")
    value = import_module(module)
    for attribute in attributes.split("."):
        value = getattr(value, attribute)
    if (released := RELEASED["names"][path]) is None:
        return
    now = [
        [p.name, p.kind.name, repr(p.default)] for p in inspect.signature(value).parameters.values()
    ]
    positional = [entry for entry in released if entry[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [entry for entry in released if entry not in now] == []
    assert not [entry for entry in now if entry not in released and "_empty" in entry[2]]


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_a_released_command_keeps_its_flags_and_defaults(command):
    actions = _parser()._subparsers._group_actions[0].choices[command]._actions
    now = [[a.option_strings, a.nargs, str(a.default), a.required] for a in actions]
    assert [flag for flag in RELEASED["flags"][command] if flag not in now] == []
