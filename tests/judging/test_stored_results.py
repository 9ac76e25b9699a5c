import pytest

from scoreboard import ROOT, records, references
from scoreboard.measurements.harness import converted
from scoreboard.problems import REGISTRY
from scoreboard.tables.pages import PAGES, with_tables
from scoreboard.tables.rivals import NEURAL, Runs


@pytest.mark.parametrize("name", PAGES)
def test_the_docs_show_the_stored_results(name):
    page = (ROOT / name).read_text(encoding="utf-8")
    assert "<!-- table " in page
    assert with_tables(page) == page, "Run `python scripts/scoreboard tables`."


def test_every_problem_has_its_reference_and_stored_records_of_it():
    assert not list(filter(references.is_missing, REGISTRY))
    stored = {(record.problem, record.reference) for record in records.stored()}
    assert {(name, references.digest(name)) for name in REGISTRY} <= stored


def test_no_page_shows_a_held_back_problem():
    text = "".join((ROOT / name).read_text(encoding="utf-8") for name in PAGES)
    assert not [name for name, entry in REGISTRY.items() if entry.held_back and f"`{name}`" in text]


def run(method, seconds, limit=None):
    return {
        "task": "two_moons",
        "observation": "1",
        "method": method,
        "options": {},
        "num_simulations": 100,
        "num_rounds": 1,
        "seed": 0,
        "status": "timeout" if limit else "done",
        "time_limit": limit,
        "rounds": [{"wall": {"simulate": 2.0, "fit": seconds - 1, "sample": 1.0}}],
    }


@pytest.mark.parametrize(("limit", "speed_up"), [(100, "25×"), (42, "> 20×")])
def test_a_stopped_run_is_a_bound_unless_another_method_finished_sooner(limit, speed_up):
    ran = [run("semple", 1.5), run("semple", 2.5), run("snl", 50), run("snpe", 10, limit)]
    runs = Runs(converted(ran))
    assert str(runs.fastest("snpe")) == f"> {limit - 2}"
    assert runs.speed_up(runs.fastest(*NEURAL)) == speed_up
