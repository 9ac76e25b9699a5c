"""Every `python` block in the docs runs, page by page; the population at a small size."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.parametrize("page", [name for name, blocks in PAGES.items() if blocks])
def test_examples_run(page):
    code = "\n".join(PAGES[page])
    code = code.replace("num_simulations = 40, 50_000", "num_simulations = 6, 500")
    if "sbi_semple_tasks" in code:
        pytest.importorskip("sbibm")
    exec(compile(code, page, "exec"), {"__name__": "__main__"})
