"""A folder belongs to what the simulator does."""

import shutil
from functools import wraps
from pathlib import Path

import pytest

from sbi_semple.cli.program import Program
from sbi_semple.storage import locked
from studies import assert_regression, inputs, run, write_program, write_study

pytestmark = pytest.mark.usefixtures("unreported", "fewer_draws")

FIXTURES = Path(__file__).parents[1] / "fixtures"
SEEN = "y\n1.2\n0.4\n"


def test_a_folder_in_use_is_refused_and_left_alone(capsys):
    write_program()
    write_study(SEEN, budget=300)
    Path("results").mkdir()
    with locked(Path("results")):
        assert run() == 2
    assert "in use" in capsys.readouterr().err
    assert not Path("inputs.log").exists()
    assert run() in (0, 1)


def test_a_program_is_judged_by_its_results(capsys):
    write_program(rows="[[gauss(a, sd)]]", setup="sd = float(open('sd.txt').read())")
    write_study(SEEN, budget=300)
    Path("sd.txt").write_text("1")
    assert run() in (0, 1)
    Path("model.py").write_text("# A comment.\n" + Path("model.py").read_text())
    assert run() in (0, 1)
    assert "model.py has changed" in capsys.readouterr().err
    Path("sd.txt").write_text("2")
    assert run() == 2
    assert "no longer gives the stored results" in capsys.readouterr().err
    shutil.rmtree("results/first-calls")
    assert run() in (0, 1)


def test_a_program_that_ignores_its_seeds_is_judged_by_its_files(capsys):
    write_program(rows="[[seed() or gauss(a, 1)]]")
    write_study(SEEN, budget=300)
    assert run() in (0, 1)
    assert run() in (0, 1)
    assert "changed" not in capsys.readouterr().err
    write_program(rows="[[seed() or gauss(a, 2)]]")
    assert run() == 2


def test_other_spellings_or_labels_are_another_study(capsys):
    write_program(["t", "y"], "[[t, gauss(a * t, 1)] for t in range(4)]")
    write_study("t,y\n1,1\n2,2\n", budget=300)
    assert run() in (0, 1)
    write_study("t,y\n2,2\n1,1\n", budget=300)
    assert run() in (0, 1)
    write_study("t,y\n1,1\n3,2\n", budget=300)
    assert run() == 2
    assert "the labels of the observed rows" in capsys.readouterr().err


def test_a_stopped_study_is_finished_in_other_batches_and_rounds():
    stop = "assert len(open('inputs.log').readlines()) < 450 or 'go' in __import__('os').listdir()"
    write_program(after=stop)
    write_study(SEEN, "num_rounds = 3\nsimulation_batch_size = 70")
    assert run() == 2
    Path("go").touch()
    write_study(SEEN, "num_rounds = 5\nsimulation_batch_size = 45\nnum_workers = 2")
    assert run() == 0
    assert len(list(Path("results/checkpoint").glob("round-*-theta*"))) == 5
    # Beyond the budget are the batch that failed, the replay, and the workers' test calls.
    assert len(inputs()) < 1000 + 70 + 12 + 20
    assert_regression(1, [1.2, 0.4])


@pytest.mark.parametrize("name", ["v4-command", "v5/command"])
def test_a_released_folder_goes_on_as_it_began(name, capsys):
    shutil.copytree(FIXTURES / name, ".", dirs_exist_ok=True)
    stored = {path: path.read_bytes() for path in Path("results").rglob("*batch*")}
    study = Path("study.toml")
    study.write_text(study.read_text().replace("= 300", "= 900"))
    assert run() == 0
    assert ("earlier release" in capsys.readouterr().out) == (name == "v4-command")
    assert all(path.read_bytes() == content for path, content in stored.items())
    assert_regression(1, [0.5, 0.7])


def test_an_upgrade_of_the_package_is_no_edit_of_the_program(capsys, monkeypatch):
    write_program()
    write_study(SEEN, budget=300)
    assert run() in (0, 1)
    call = Program.__call__
    monkeypatch.setattr(Program, "__call__", wraps(call)(lambda *given: call(*given)))
    assert run() in (0, 1)
    assert "changed" not in capsys.readouterr().err
