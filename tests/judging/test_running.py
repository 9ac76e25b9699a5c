"""The command, from its arguments to its records. One test has real workers."""

import os
import time
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace
from importlib import import_module

import pytest
import torch

import scoreboard
from scoreboard import measurements, records, references, sides, solving, suites
from scoreboard.command import main
from scoreboard.problems import KINDS, REGISTRY
from scoreboard.problems.laws import box, normal
from scoreboard.problems.problem import Problem
from scoreboard.switches import SWITCHES
from scoreboard.worker import Worker

SMALL = ["arm", "--budgets", "100", "--repeats", "3", "--jobs", "1"]
OLD = sides.Side("old", "old code", scoreboard.ROOT)
NEW = sides.Side("new", "new code", scoreboard.ROOT)


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    for module in (records, references, sides):
        monkeypatch.setattr(module, "LOCAL", tmp_path / "local")
    monkeypatch.setattr(records, "STORED", tmp_path / "stored")


@pytest.fixture
def solved(monkeypatch):
    """The cases that were solved, by stand-ins for the workers and for two commits."""
    cases = []

    def call(_worker, _seconds, function, case, *_):
        if function is solving.solve:
            cases.append((case.commit, case.seed))
            return replace(case, seconds=1.0 + (case.commit == "new")), "draws"
        scores = {"distance": 0.1, "c2st": 0.5, "shift": 0, "narrowest": 1, "widest": 1}
        return replace(case, scores=scores)

    monkeypatch.setattr(Worker, "call", call)
    monkeypatch.setattr(sides, "of", lambda commit: NEW if commit is None else OLD)
    return cases


def test_a_side_is_reused_for_accuracy_but_never_for_time(solved, capsys):
    assert main(["run", *SMALL, "--commit", "old", "--store"]) == 0
    assert (
        [(r.commit, r.seed) for r in records.stored()] == solved == [("old", k) for k in range(3)]
    )
    assert all(record.machine and record.run and record.budget for record in records.stored())
    solved.clear()
    time.sleep(0.002)
    assert main(["pair", *SMALL]) == 0
    assert sorted(solved) == [("new", 0), ("new", 1), ("new", 2), ("old", 0)]
    assert "seconds × 2.00" in capsys.readouterr().out
    assert main(["pair", *SMALL]) == 0
    assert len(solved) == 4


def test_it_resumes_after_a_record_that_was_cut_short(solved):
    assert main(["run", *SMALL]) == 0
    path = records.LOCAL / "records.jsonl"
    path.write_text(path.read_text()[:-30])
    assert main(["run", *SMALL]) == 0
    assert [seed for _, seed in solved] == [0, 1, 2, 2]
    assert len(records.known()) == 3


def test_progress_shows_no_held_back_problem(solved, capsys):
    assert main(["run", "real", "--budgets", "100", "--repeats", "1"]) == 0
    said = capsys.readouterr().out
    shown = {name for name, entry in REGISTRY.items() if entry.kind == "real" and name in said}
    assert shown == set(import_module("scoreboard.problems.real").DEVELOPED)
    assert len(solved) == 2 * len(shown)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "moons"], "no suite or problem"),
        (["run", "lynx"], "held back"),
        (["run", "em", "short"], "measures this checkout"),
        (["pair", "--commit", "old", "--against", "old"], "the same code"),
    ],
)
def test_mistakes_are_explained(solved, capsys, arguments, cause):
    assert main(arguments) == 2
    assert cause in capsys.readouterr().err
    assert not solved


def test_the_short_suite_has_every_kind_and_nothing_that_is_held_back():
    entries = [REGISTRY[case.problem] for case in suites.cases(["short"])]
    assert {entry.kind for entry in entries} == set(KINDS)
    assert not any(entry.held_back for entry in entries)


@pytest.mark.parametrize("name", SWITCHES)
def test_a_switch_names_parts_and_problems_that_exist(name):
    with SWITCHES[name].applied():
        assert all(not REGISTRY[each].held_back for each in SWITCHES[name].problems.split())


@pytest.mark.parametrize("name", measurements.NAMES)
def test_every_measurement_loads(name):
    pytest.importorskip("sbibm")
    assert measurements.cases_of(name)


def test_a_new_problem_gets_its_reference_and_is_scored(tmp_path, monkeypatch):
    problem = Problem(box([-9.0], [9.0]), lambda theta: normal(theta, 1.0), (0.5,))
    monkeypatch.setitem(REGISTRY, "new", REGISTRY["arm"]._replace(problem=problem))
    monkeypatch.setattr(references, "STORED", tmp_path)
    monkeypatch.setattr(Worker, "call", lambda _, __, function, *given: function(*given))
    monkeypatch.setattr(sides, "of", lambda _: NEW)
    assert main(["run", "new", "--budgets", "1000", "--repeats", "1", "--jobs", "1"]) == 0
    (record,) = records.known()
    # Four standard errors of a regression on five terms.
    assert record.scores["shift"] < 4 * (5 / 1000) ** 0.5
    assert record.seconds > 0
    first = references.load("new").draws
    references._cached("new").unlink()
    assert torch.equal(references.load("new").draws, first)
    references._cached("new").unlink()
    changed = replace(problem, model=lambda theta: normal(theta + 1, 1.0))
    monkeypatch.setitem(REGISTRY, "new", REGISTRY["new"]._replace(problem=changed))
    with pytest.raises(RuntimeError, match="has changed"):
        references.load("new")


def test_a_run_that_raises_is_recorded_as_the_worst():
    record, draws = solving.solve(records.Record("arm", budget=1))
    assert (draws, record.findings, record.scores["c2st"]) == (None, ["error"], 1.0)
    assert "need at least" in record.details["error"]


def test_a_worker_has_its_sides_package_and_is_replaced_when_it_hangs(tmp_path):
    (tmp_path / "sbi_semple").mkdir()
    (tmp_path / "sbi_semple" / "__init__.py").write_text("__version__ = 'other'")
    worker, question = Worker(tmp_path), "__import__('sbi_semple').__version__"
    with pytest.raises(BrokenProcessPool):
        worker.call(0.2, time.sleep, 60)
    assert worker.call(60, eval, question) == "other"
    assert worker.call(60, os.getenv, "OMP_NUM_THREADS") == "1"
    worker.close()


@pytest.mark.skipif(not (scoreboard.ROOT / ".git").exists(), reason="This is no clone.")
def test_a_commit_is_copied_from_git():
    side = sides.of("HEAD")
    assert (side.folder / "sbi_semple" / "inference.py").exists()
    assert sides.of(side.commit) == side
    with pytest.raises(ValueError, match="Name a commit"):
        sides.of("--no-such-commit")
