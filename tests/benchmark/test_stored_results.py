import pytest

from _neural_tables import NEURAL, Runs
from build_results import PAGES, ROOT, with_tables


@pytest.mark.parametrize("name", PAGES)
def test_the_docs_show_the_stored_results(name):
    page = (ROOT / name).read_text(encoding="utf-8")
    assert "<!-- table " in page
    assert with_tables(page) == page, "Run scripts/build_results.py."


def run(method, seconds, limit=None):
    return {
        "method": method,
        "seed": 0,
        "status": "timeout" if limit else "done",
        "time_limit": limit,
        "rounds": [{"wall": {"simulate": 2.0, "fit": seconds - 1, "sample": 1.0}}],
    }


@pytest.mark.parametrize(("limit", "speed_up"), [(100, "25×"), (42, "> 20×")])
def test_a_stopped_run_is_a_bound_unless_another_method_finished_sooner(limit, speed_up):
    runs = Runs([run("semple", 1.5), run("semple", 2.5), run("snl", 50), run("snpe", 10, limit)])
    assert str(runs.fastest("snpe")) == f"> {limit - 2}"
    assert runs.speed_up(runs.fastest(*NEURAL)) == speed_up
