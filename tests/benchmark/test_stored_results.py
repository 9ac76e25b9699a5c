import pytest

from _result_tables import NEURAL, Amount, mean_seconds
from build_results import PAGES, ROOT, with_tables


@pytest.mark.parametrize("name", PAGES)
def test_the_docs_show_the_stored_results(name):
    page = (ROOT / name).read_text(encoding="utf-8")
    assert "<!-- table " in page
    assert with_tables(page) == page, "Run scripts/build_results.py."


def run(method, observation, seconds, limit=None):
    return {
        "task": "task",
        "method": method,
        "observation": observation,
        "status": "timeout" if limit else "done",
        "time_limit": limit,
        "rounds": [{"wall": {"simulate": 2.0, "fit": seconds - 1, "sample": 1.0}}],
    }


def test_a_stopped_run_is_a_bound_unless_another_method_finished_sooner():
    first = [run("snl", "1", 50), run("snpe", "1", 10, limit=100)]
    second = [run("snl", "2", 90), run("snpe", "2", 10, limit=72)]
    assert mean_seconds(first, NEURAL) == Amount(50, False)
    assert str(mean_seconds(first, ("snpe",))) == "> 98"
    assert mean_seconds(first + second, NEURAL) == Amount(60, True)
    with pytest.raises(ValueError, match="one run of each"):
        mean_seconds(first + second[:1], NEURAL)
