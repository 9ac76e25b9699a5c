"""Every `python` block in the docs runs, page by page. Some get a smaller study."""

import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import image

from sbi_semple.cli.commands import main
from seeds import SEED

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
APART = ("solvers.md", "tutorial.md")
# As much as each page's own assertions need.
SMALLER = {
    "populations.md": {
        "table, 30_000,": "table, 30_000, num_rounds=2, check=False,",
        "sample((4_000,))": "sample((1_000,))",
        "num_simulations = 40, 50_000": "num_simulations = 6, 200; fixture('short_chains')",
        "cells, num_simulations,": "cells, num_simulations, num_rounds=1, check=False,",
    },
    "models.md": {
        "days, 20_000,": "days, 10_000, num_rounds=2,",
        "21], 2_000,": "21], 300, num_rounds=1,",
    },
    "series.md": {
        "flow, 10_000,": "flow, 4_000, num_rounds=2, check=False,",
        "found, 2_000,": "found, 200, num_rounds=1, check=False,",
    },
    "validation.md": {"num_datasets=100": "num_datasets=3"},
    "signals.md": {"weekly, 10_000,": "weekly, 1_000, num_rounds=2, check=False,"},
    "trials.md": {
        "table, 20_000,": "table, 20_000, num_rounds=2, check=False,",
        "session, 2_000,": "session, 100, num_rounds=1,",
    },
}


@pytest.mark.parametrize("page", [name for name in PAGES if PAGES[name] and name not in APART])
def test_examples_run(page, request):
    code = "\n".join(PAGES[page])
    code = code.replace("seed=0", f"seed={SEED}")
    for stated, smaller in SMALLER.get(page, {}).items():
        assert stated in code
        code = code.replace(stated, smaller)
    if "sbi_semple_tasks" in code:
        pytest.importorskip("sbibm")
    exec(compile(code, page, "exec"), {"__name__": "__main__", "fixture": request.getfixturevalue})


def test_the_solvers_page_gives_what_it_prints_in_python_and_from_its_file():
    page = (ROOT / "docs" / "solvers.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M))
    exec(blocks["python"].replace("seed=0", f"seed={SEED}"), names := {})
    Path("model.py").write_text(blocks["py"])
    study = blocks["toml"].replace('"python3"', f"'{sys.executable}'")
    Path("study.toml").write_text(f"seed = {SEED}\nnum_rounds = 4\n{study}")
    pd.DataFrame({"day": range(1, 15), "in_bed": names["in_bed"]}).to_csv(
        "observed.csv", index=False
    )
    assert main(["run", "study.toml", "--output", "results", "--quiet"]) == 0
    from_file = pd.read_csv("results/posterior.csv")
    from_python = pd.DataFrame(names["posterior"].sample((4_000,)), columns=from_file.columns)
    for mean, sd, *_, name in map(str.split, blocks["text"].splitlines()[1:]):
        for draws in (from_file, from_python):  # Two sets of 4,000 differ by 0.025 SD.
            assert draws[name].mean() == pytest.approx(float(mean), abs=0.1 * float(sd))
    for report in ("outbreak.html", "results/report.html"):
        assert "dispersion" in Path(report).read_text(encoding="utf-8")


def _numbers(text):
    return np.array(re.findall(r"\d+\.\d+", text), float)


def _coarse(path):
    """A picture's mean colours in cells of 20 pixels."""
    pixels = image.imread(path)[..., :3]
    rows, columns = (size // 20 for size in pixels.shape[:2])
    return pixels[: 20 * rows, : 20 * columns].reshape(rows, 20, columns, 20, 3).mean((1, 3))


def test_the_tutorial_prints_and_draws_what_it_shows(capsys):
    """Its means err by 0.12 SD, so two runs differ by 0.17; the bounds are four times that."""
    page, names, outputs = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8"), {}, []
    for kind, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
        if kind == "python":
            exec(block.replace("seed=0", f"seed={SEED}"), names)
        else:
            outputs.append((block, capsys.readouterr().out))
    table, verdict, sceptic, forecast = outputs
    shown, printed = ([line.split() for line in own.splitlines()[-5:]] for own in table)
    assert [row[-1] for row in shown] == [row[-1] for row in printed]
    shown, printed = (np.array([row[:-1] for row in own], float) for own in (shown, printed))
    assert (abs(shown - printed) < shown[:, 1:2] * [0.7, 0.3, 0.9, 0.9]).all()
    assert len({re.sub(r"[\d.\s]+", " ", own) for own in verdict}) == 1
    for pair, error in ((sceptic, 0.7 * 0.063), (forecast, 0.05)):
        assert len({re.sub(r"[\d.]+", "", own) for own in pair}) == 1
        np.testing.assert_allclose(*map(_numbers, pair), atol=error)
    pictures = re.findall(r"\]\((.*\.png)\)", page)
    assert len(pictures) == 2
    for name in pictures:  # The same picture upside down differs by over 0.03.
        assert abs(_coarse(name) - _coarse(ROOT / "docs" / name)).mean() < 0.015
