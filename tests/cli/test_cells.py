"""What a user writes reaches the program as it is."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbi_semple.cli.observed import Observed
from sbi_semple.cli.studyfile import StudyFile
from sbi_semple.inputs import Design, Named
from studies import (
    COMMAND,
    PRIOR,
    assert_regression,
    dry_run,
    inputs,
    run,
    write_program,
    write_study,
)

pytestmark = pytest.mark.usefixtures("unrendered")

KINDS = {
    "text": ["north", "São Paulo", "a, b", 'say "hi"', "NA", "=1+1", "# 3", "１２", "x;y", "None"],
    "booleans": ["TRUE", "FALSE", "true", "False"],
    "zeros": ["01", "002", "1", "0010", "00", "1.0"],
    "large": ["1e5", "100000", "1e+05", "9007199254740993", "9007199254740992", "2.50", "1E-30"],
    "special": ["inf", "-Inf", "0", "-0.0", "+5", ".5", "5.", "."],
    "mixed": ["1", "2", "3a", "04"],
}


def random_table(rng, num_rows):
    """Columns of cells, each with two or three of a kind's spellings."""
    table = {}
    for kind in rng.choice(list(KINDS), rng.integers(2, 5), replace=False):
        cells = rng.choice(KINDS[kind], rng.integers(2, 4), replace=False).tolist()
        if kind == "text":  # Alone, NA and None would be gaps.
            cells[0] = "east"
        table[str(kind)] = rng.permutation(np.resize(cells, num_rows)).tolist()
    return table


def shuffled(table, rng):
    rows = rng.permutation(len(table["y"]))
    return {str(name): [table[name][k] for k in rows] for name in rng.permutation(list(table))}


def echoing(names, lead, cell):
    """A program that repeats its conditions, and whose slope is −1 unless `lead` is that cell."""
    y = f"gauss(a * (1 if r[{lead!r}] == {cell!r} else -1), 1)"
    rows = f"[*(r[name] for name in {names!r}), {y}] for r in runs"
    write_program([*names, "y"], rows, after="shuffle(rows)")
    Path("inputs.log").unlink(missing_ok=True)


def assert_same_cells(table, names):
    given = {tuple(row[name] for name in names) for row in inputs()}
    assert given == set(zip(*(table[name] for name in names), strict=True))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("fewer_draws")
def test_a_random_table_in_any_order_gives_the_same_cells_and_posterior(seed):
    rng = np.random.default_rng(seed)
    table = random_table(rng, 6)
    names = list(table)
    slopes = np.where(np.array(table[names[0]]) == table[names[0]][0], 1, -1)
    table["y"] = (0.8 * slopes + rng.normal(size=6)).round(3).tolist()
    entries = f"conditions = {json.dumps(names)}\nnum_rounds = 1\n" + 'structure = "session"' * (
        seed % 2
    )
    for output in ("first", "second"):
        echoing(names, names[0], table[names[0]][0])
        write_study(shuffled(table, rng), entries, budget=2000)
        assert run(output) in (0, 1)
        assert_same_cells(table, names)
        # The error is that of a regression on about five terms, added up over six trials.
        assert_regression(slopes, table["y"], output=output, size=2000 / 6 / 5)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_the_cells_of_a_random_table_reach_the_program(seed):
    rng = np.random.default_rng(seed)
    table = shuffled(random_table(rng, 8) | {"y": rng.normal(size=8).tolist()}, rng)
    names = [name for name in table if name != "y"]
    write_study(table, f"conditions = {json.dumps(names)}")
    conditions = Observed(StudyFile.read(Path("study.toml"))).conditions
    design = Design.read(Named(conditions.values))
    known = design.coding.columns(design.labelled.values.numpy(), design.labelled.names)
    assert conditions.cells(known) == {name: table[name] for name in names}


def test_only_numbers_that_no_program_could_read_are_rewritten(capsys):
    write_program()
    write_study("dose;y\n0,5;1\n1.200,25;2\n3;1\n", 'conditions = ["dose"]')
    assert "The file's '0,5' is passed as '0.5'." in dry_run(capsys)
    assert {row["dose"] for row in inputs()} == {"0.5", "1200.25", "3"}


def test_parameters_keep_their_type(capsys):
    write_program()
    laws = 'big = "uniform(1e8, 1e8)"\ncount = "randint(1, 9)"\nk = 3\nrate = 0.1\nturn = "2 * pi"'
    write_study("y\n1\n", prior=PRIOR + laws)
    assert "'k': fixed at 3." in dry_run(capsys)
    for row in inputs():
        assert (row["k"], row["rate"], row["turn"]) == ("3", "0.1", str(2 * np.pi))
        assert row["count"].isdigit()
        assert not row["big"].isdigit()


def test_a_model_without_parameters_has_its_share_of_the_draws():
    write_program()
    models = f"[models.flat]\n{COMMAND}prior = {{}}\n[models.effect]\n{COMMAND}prior.a = 'norm()'"
    write_study("y\n1\n", prior=models, source="", budget=2000)
    assert run() in (0, 1)
    draws, odds = pd.read_csv("results/posterior.csv"), 2**0.5 * np.exp(-0.25)
    assert list(draws) == ["model", "a"]
    assert (draws["model"] == "flat").mean() == pytest.approx(odds / (1 + odds), abs=0.06)
    assert "no parameter)" not in Path("results/report.html").read_text(encoding="utf-8")
