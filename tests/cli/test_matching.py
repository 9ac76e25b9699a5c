"""Rows and columns are matched by their names, and the record says how."""

import html
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from sbi_semple import SeMPLEPosterior
from sbi_semple.cli.commands import main
from studies import PRIOR, assert_regression, dry_run, run, write_program, write_study

pytestmark = pytest.mark.usefixtures("unrendered")

WEEKS = "[[w, gauss(a * (w - 3), 1)] for w in range(7)]"
RUNS = 'simulations = "runs.csv"\n'


@pytest.mark.parametrize("after", ["", "shuffle(rows)"])
def test_some_weeks_in_any_order_are_picked_from_a_simulation(after):
    write_program(["week", "y"], WEEKS, after)
    write_study({"y": [2.5, -3.1, 0.4, -0.7], "Week": ["6.0", "0", "4", "2"]})
    assert run() == 0
    assert_regression([3, -3, 1, -1], [2.5, -3.1, 0.4, -0.7])


def test_replicates_are_matched_by_group_and_time():
    rows = "[[g, t, gauss(a * s * t, 1)] for g, s in [('wt', 1), ('ko', -1)] for t in (1, 1, 2)]"
    write_program(["strain", "t", "y"], rows)
    seen = {"t": [2, 1, 2, 1, 1, 1], "strain": ["KO", "wt", "wt", "KO", "KO", "wt"]}
    write_study(seen | {"y": (y := [-2.2, 0.5, 1.6, -1.0, -0.4, 1.3])})
    assert run() == 0
    assert_regression([-2, 1, 2, -1, -1, 1], y)


def test_row_names_that_r_has_numbered_still_match():
    rows = "[[g + str(int(number) - 1 or ''), gauss(a * s, 1)] for g, s in [('lo', -2), ('hi', 2)]]"
    write_program(["", "y"], rows)
    write_study("arm,y\nhi,1.8\nlo,-2.4\n")
    assert run() == 0
    assert_regression([2, -2], [1.8, -2.4])


@pytest.mark.usefixtures("fewer_draws")
def test_each_individuals_rows_are_put_in_order():
    write_program(["week", "y"], "[[w, gauss(a * w, 1)] for w in (-2, 2)]")
    prior = '[population.mean]\na = "norm(0, 0.01)"\n[population.sd]\na = "uniform(0.99, 0.02)"'
    write_study(
        "id,week,y\nb,2,3\na,-2,3\na,2,-3\nb,-2,-3\n", 'individual = "id"\nnum_rounds = 1', prior
    )
    assert run() in (0, 1)
    means = pd.read_csv("results/posterior.csv")[["a[a]", "a[b]"]].mean()
    assert means.tolist() == pytest.approx([-12 / 9, 12 / 9], abs=0.13)


@pytest.mark.parametrize(
    ("header", "rows", "observed", "status", "words"),
    [
        (["week", "y"], WEEKS, "week,y\n1,0\n9,1\n", 2, "line 3: a simulation has no row for"),
        (["week", "y"], WEEKS, "week,y\n1,0\n1,1\n", 2, "no further row"),
        (["week", "y"], WEEKS, "y\n1\n2\n", 2, "A simulation has 7 rows, and"),
        (["y"], "[[random()] for _ in 'abc']", "date,y\nc,1\nb,2\na,3\n", 0, "not in ascending"),
        (
            ["X", "y"],
            "[[number, random()]]",
            "X,y\n7,1\n9,2\n",
            0,
            "'X': ignored, since it holds row",
        ),
        (["a", "y"], "[[round(a, 3), random()]]", "a,y\n7,1\n", 0, "have a parameter in that"),
        (["a", "y"], "[[gauss(a, 0.001), random()]]", "a,y\n7,1\n", 0, "'a': an outcome"),
        (["IL.6"], "[[random()]]", "IL-6,IL+6\n1,2\n", 2, "both match 'IL.6'"),
        (["X5.HT"], "[[random()]]", "5-HT\n1\n", 0, "'5-HT': an outcome"),
        (
            ["n", "y"],
            "[[t == 0, random()] for t in range(3)]",
            "n,y\n1,0\n1,0\n0,1",
            0,
            "'n': an outcome",
        ),
        (["k", "y"], WEEKS, "k,y\n" + "8,1\n" * 7, 0, "'k': ignored, since it holds row"),
        (["k", "y"], f"{WEEKS}[: 7 - 3 * (number == '2')]", "k,y\n0,1\n1,1", 0, "4 to 7 rows"),
        (["y"], "[[random()]]", "y\n1\ninf\n", 2, "line 3: the outcome 'y' is infinite"),
    ],
)
def test_a_dry_run_tells_the_role_of_a_column(header, rows, observed, status, words, capsys):
    write_program(header, rows)
    write_study(observed)
    assert words in dry_run(capsys, status)


def test_a_condition_that_comes_back_changed_or_holds_a_slip_is_named(capsys):
    write_program(["dose", "y"], "[['0', random()]]")
    write_study("dose,y\n1,0\n2,0\n3 mg,1\n", 'conditions = ["dose"]')
    said = dry_run(capsys)
    assert "writes other values of 'dose'" in said
    assert "'3 mg' in line 4 makes it text" in said


@pytest.mark.parametrize("language", ["r", "python"])
def test_a_dry_run_of_a_template_writes_nothing_and_shows_a_slip(language, capsys):
    if language == "r" and not shutil.which("Rscript"):
        pytest.skip("R is not installed.")
    assert main(["init", ".", "--language", language]) == 0
    before, said = set(Path().rglob("*")), dry_run(capsys)
    assert set(Path().rglob("*")) == before
    for words in ("'dose': a condition", "'response': an outcome", "8 observed rows are indep"):
        assert words in said
    assert "10,000 simulations will take about" in said
    study = Path("study.toml")
    study.write_text(study.read_text().replace('slope = "norm(0, 2)"', 'slope = "uniform(2, 4)"'))
    assert "90% from 2.2 to 5.8" in dry_run(capsys)
    assert main(["run", "study.toml"]) == 2


def test_one_record_is_printed_reported_and_saved(capsys):
    write_program()
    observed = "Plot 4\n\ny,<b>rain</b>\n1,3\n# wet\nNA,4\ny,<b>rain</b>\n0.5,5\n"
    write_study(observed, "allow_missing = true", budget=400)
    assert run() in (0, 1)
    page = Path("results/report.html").read_text(encoding="utf-8")
    assert "<b>rain" not in page
    summary = SeMPLEPosterior.load("results/posterior.semple").summary()
    for text in (capsys.readouterr().out, html.unescape(page), summary):
        for words in (
            "above the header: line 1. It begins 'Plot 4'",
            "comments, after #: line 5",
            "repeats of the header: line 7",
            "No value in line 6",
            "'<b>rain</b>': ignored, since it is not simulated",
            "Missing at random: 1 value",
        ):
            assert words in text


def finished_runs(count=1500, steps=1):
    rng = np.random.default_rng(3)
    a = rng.normal(size=count).repeat(steps)
    runs, tick = np.arange(count).repeat(steps), np.tile(np.arange(steps), count)
    y = a * (tick - 1) + rng.normal(size=len(a))
    return pd.DataFrame({"Run ID": runs, "tick": tick, "a": a, "y": y})


@pytest.mark.parametrize("dropped", [[], ["Run ID"]])
def test_shuffled_rows_of_finished_runs_are_grouped_and_ordered(dropped):
    finished_runs(steps=4).drop(columns=dropped).sample(frac=1, random_state=0).to_csv("runs.csv")
    write_study("y\n-1\n0.3\n0.8\n2.1\n", source=RUNS)
    assert run() == 0
    assert_regression([-1, 0, 1, 2], [-1, 0.3, 0.8, 2.1])


@pytest.mark.parametrize(
    ("keep", "prior", "words"),
    [
        ("a < 99", PRIOR, "pass for draws from the prior"),
        ("a < 99", PRIOR + "k = 2", "pass for draws from the prior"),
        ("a < 99", '[prior]\na = "norm(0, 0.5)"', "but they cover it"),
        ("abs(y) < 0.3", PRIOR, "do not follow the prior"),
        ("y > 0", PRIOR, "do not follow the prior"),
    ],
)
def test_finished_runs_are_held_against_the_prior(keep, prior, words, capsys):
    finished_runs().query(keep).to_csv("runs.csv")
    write_study("y\n0.1\n", prior=prior, source=RUNS)
    assert words in dry_run(capsys)


def test_selected_runs_put_the_posterior_in_doubt():
    finished_runs().query("abs(y) < 0.5").to_csv("runs.csv")
    write_study("y\n0.1\n", source=RUNS)
    assert run() == 1
    findings = SeMPLEPosterior.load("results/posterior.semple").check().findings
    assert "do not follow the prior" in findings[0]
