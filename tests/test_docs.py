"""Every `python` block in the docs runs, page by page. Some get a smaller study."""

import re
import sys
from pathlib import Path

import pandas as pd
import pytest

from sbi_semple.cli.commands import main
from seeds import SEED

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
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
    "signals.md": {"weekly, 10_000,": "weekly, 1_000, num_rounds=2, check=False,"},
    "trials.md": {
        "table, 20_000,": "table, 20_000, num_rounds=2, check=False,",
        "session, 2_000,": "session, 100, num_rounds=1,",
    },
}


@pytest.mark.parametrize("page", [name for name in PAGES if PAGES[name] and name != "solvers.md"])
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
