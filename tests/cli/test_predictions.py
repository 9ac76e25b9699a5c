"""`predictions.csv`, derived quantities, and `sbi-semple validate`."""

import re
from pathlib import Path

import pandas as pd
import pytest
import torch

from problems import assert_moments
from sbi_semple import SeMPLEPosterior
from sbi_semple.cli import running
from sbi_semple.cli.commands import main
from studies import COMMAND, dry_run, inputs, run, write_program, write_study

pytestmark = pytest.mark.usefixtures("unrendered", "fewer_draws")


@pytest.fixture
def shown(monkeypatch):
    """What each report was given: the scalars' names, and the curves' with their axes."""
    found, write = [], running.write_report

    def spying(*arguments):
        derived = arguments[-1]
        curves = {y.name: each.against[0].name for each in derived.curves for y in each.outcomes}
        found.append(([each.name for each in derived.scalars], curves))
        write(*arguments)

    monkeypatch.setattr(running, "write_report", spying)
    return found


def predictions():
    return pd.read_csv("results/predictions.csv")


def assert_standard(residuals):
    assert_moments(torch.tensor(residuals.values), 0.0, 1.0, len(residuals))


def test_trials_get_predictions_and_derived_quantities_within_the_budget(shown, capsys):
    rows = "[[gauss(m := a * float(run['dose']), 1), m, 2 * a, '=up' if a > 0.8 else 'down']]"
    write_program(("y", "mean", "twice", "<way>"), rows)
    write_study({"dose": [-1, 1, 2], "y": [-1, 0.5, 2]}, 'conditions = ["dose"]', budget=2000)
    assert "derived quantities: 'mean', 'twice', '<way>'" in dry_run(capsys)
    Path("inputs.log").unlink()
    run()
    table = predictions()
    assert len(table) == 200
    assert len(inputs()) == 2000
    assert_standard(table.y - table.a * table.dose)
    assert table.twice.values == pytest.approx(2 * table.a.values)
    assert set(table["<way>"]) == {"'=up", "down"}
    assert_moments(torch.tensor(table.groupby("draw").a.first().values), 5.5 / 7, 7**-0.5, 70)
    assert shown == [(["twice", "<way>"], {"mean": "dose"})]
    page = Path("results/report.html").read_text(encoding="utf-8")
    assert "&lt;way&gt;" in page
    mean = float(re.search(r"<td>twice</td><td>(.*?)</td>", page)[1])
    assert mean == pytest.approx(table.twice.mean(), abs=0.01)
    run()
    assert len(inputs()) == 2000 + 12  # Only the first call is replayed.
    assert predictions().equals(table)


@pytest.mark.parametrize("noise", ["", '[noise]\nfamily = "normal"\nsd = 1\n'])
def test_rows_beyond_the_observed_ones_are_a_forecast(noise, shown):
    value = "a * t" if noise else "gauss(a * t, 1)"
    write_program(("year", "y", "end"), f"[[2000 + t, {value}, 5 * a] for t in range(1, 6)]")
    data = {"year": [2003, 2001, 2002], "y": [3.2, 0.7, 2.1]}
    write_study(data, "num_predictions = 50", f'[prior]\na = "norm(0, 1)"\n{noise}', 200)
    run()
    table = predictions()
    assert (table.draw.nunique(), table.simulation.nunique()) == (50, 1000 if noise else 50)
    assert set(table.year) == set(range(2001, 2006))
    assert_standard(table.y - table.a * (table.year - 2000))
    assert not noise or table.y_expected.values == pytest.approx(table.a * (table.year - 2000))
    assert shown == [(["end"], {"y": "year"})]
    names = SeMPLEPosterior.load("results/posterior.semple").engine.state.row_names
    assert names == {"year": [2001, 2002, 2003]}


def test_known_errors_lie_on_their_own_rows_of_a_session():
    write_program(("y",), "[[a * float(r['t'])] for r in runs]")
    prior = '[prior]\na = "norm(0, 1)"\n[noise]\nfamily = "normal"\nsd = { column = "e" }\n'
    write_study(
        {"t": [3, 1, 2], "y": [3, 1, 2], "e": [2, 0.1, 1]}, 'conditions = ["t"]', prior, 100
    )
    run()
    table = predictions()
    assert_standard((table.y - table.a * table.t) / table.t.map({3: 2, 1: 0.1, 2: 1}))


def test_a_population_and_a_comparison_say_whose_each_prediction_is(short_chains, shown):
    write_program(("y", "draw"), "[[gauss(a, 0.3), a]]")
    prior = '[population]\nmean = { a = "norm(0, 1)" }\nsd = { a = "uniform(1, 1)" }\n'
    write_study({"who": list("ppqq"), "y": [2, 2, -2, -2]}, 'individual = "who"', prior, 400)
    run()
    assert predictions().groupby("who").y.mean().tolist() == pytest.approx([2, -2], abs=0.5)
    assert shown == [([], {"draw": "who"})]
    assert predictions().draw.values == pytest.approx(predictions().a.values)
    assert predictions().draw_.is_monotonic_increasing
    models = f'[models.free]\n{COMMAND}prior = {{ a = "norm(0, 1)" }}\n'
    models += f"[models.null]\n{COMMAND}prior = {{}}"
    write_study({"y": [0.45]}, "", models, 1000, "")
    run("both")
    table, shares = pd.read_csv("both/predictions.csv"), pd.read_csv("both/probabilities.csv")
    assert (table.model == "free").mean() == pytest.approx(shares.probability[0], abs=0.011)
    assert_standard((table.y - table.a.fillna(0)) / 0.3)


def test_a_program_that_fails_while_predicting_leaves_the_other_results(capsys, monkeypatch):
    write_program()
    write_study({"y": [1]}, budget=200)
    write = running.write_draws
    monkeypatch.setattr(
        running, "write_draws", lambda *a: (write(*a), Path("model.py").write_text("1 / 0"))
    )
    assert run() in (0, 1)
    assert "There are no predictions" in capsys.readouterr().err
    assert {"posterior.csv", "report.html"} <= {path.name for path in Path("results").iterdir()}
    write_study({"y": [1]}, "num_predictions = 150", budget=200)
    assert "at most half" in dry_run(capsys, 2)


def test_validate_writes_a_table_and_a_report_and_resumes(capsys):
    write_program(rows="[[gauss(a * float(run['dose']), 0.3)]]")
    entries = 'conditions = ["dose"]\nsimulation_batch_size = 400'
    write_study(
        {"dose": [1, 2], "y": [1, 2]}, entries, '[prior]\na = "norm(0, 1)"\nb = "norm(0, 1)"', 400
    )
    command = ["validate", "study.toml", "--output", "checked", "--num-datasets", "3", "--quiet"]
    assert main(command) in (0, 1)
    assert "cannot identify b" in capsys.readouterr().out
    table = pd.read_csv("checked/validation.csv").query("parameter == 'a'")
    assert table["mean"].values == pytest.approx(table.truth.values, abs=4 * 0.3 / 5**0.5)
    assert "Can I trust it?" in Path("checked/report.html").read_text(encoding="utf-8")
    before = len(inputs())
    main(command)
    assert len(inputs()) == before + 12
    assert run("checked") == 2
    assert "the command (was validate, is run)" in capsys.readouterr().err
