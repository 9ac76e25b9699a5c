"""Every `python` block in the docs runs, page by page. Some get a smaller study."""

import re
from pathlib import Path

import pytest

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


@pytest.mark.parametrize("page", [name for name, blocks in PAGES.items() if blocks])
def test_examples_run(page, request):
    code = "\n".join(PAGES[page])
    code = code.replace("seed=0", f"seed={SEED}")
    for stated, smaller in SMALLER.get(page, {}).items():
        assert stated in code
        code = code.replace(stated, smaller)
    if "sbi_semple_tasks" in code:
        pytest.importorskip("sbibm")
    exec(compile(code, page, "exec"), {"__name__": "__main__", "fixture": request.getfixturevalue})
