import json
import pickle
import time
from contextlib import chdir
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment

from problems import assert_moments, current_sbi
from sbi_semple import SeMPLEWarning
from sbi_semple.benchmark import _sweep, bench, report, run_semple, score
from sbi_semple.benchmark._metrics import METRICS
from sbi_semple.benchmark._resources import Clock, EnergyMeter
from sbi_semple.benchmark._run import Run, measure
from sbi_semple.benchmark._worker import work
from sbi_semple.cli.commands import main
from sbi_semple_tasks import get_task
from sbi_semple_tasks.hyperboloid.task import Hyperboloid

SMALL = {"num_simulations": 300, "num_rounds": 2, "num_samples": 100, "threads": 1, "bic": False}


@pytest.fixture
def _in_this_process(monkeypatch):
    """Spares each run its imports. The test of failures and time limits has real processes."""

    def run(_launcher, folder, job):
        with chdir(folder):
            work(*pickle.loads(pickle.loads(job)[2]))
        return {}

    monkeypatch.setattr(_sweep._Launcher, "_run", run)


@pytest.mark.usefixtures("short_tuning", "_in_this_process")
def test_one_command_compares_all_methods_and_resumes(request):
    line = """bench --tasks hyperboloid --methods semple published snl snpe smc_abc
        --num-simulations 300 --num-rounds 2 --num-samples 100 --metrics quick_c2st w2 mmd
        --option snl.max_num_epochs=1 --option snpe.max_num_epochs=1 --threads 1 --quiet
        --option snl.mcmc_parameters={"num_chains":10,"warmup_steps":2,"init_strategy":"proposal"}
        --last-round-only"""
    command = line.split()
    assert main(command) == 0
    files = sorted(Path("results").glob("*/*/*/run.json"))
    records = [json.loads(file.read_text()) for file in files]
    assert len(records) == 5
    for record in records:
        last = record["rounds"][-1]
        assert last["simulations"] == 300
        assert min(*last["wall"].values(), last["cpu"]["fit"], last["w2"], last["w2_floor"]) > 0
        assert record["peak_memory_mb"] >= record["import_memory_mb"] > 50
        assert record["versions"]["sbi"] == version("sbi")
    text = Path("results/report/report.md").read_text()
    assert all(name in text for name in ("SeMPLE (published)", "SNL", "SNPE-C", "SMC-ABC", "quick"))
    assert len(list(Path("results/report").glob("*.png"))) == 3

    request.getfixturevalue("unrendered")
    times = [file.stat().st_mtime_ns for file in files]
    files[0].write_text(json.dumps(records[0] | {"status": "unfinished"}))
    assert main(command) == 0
    assert [file.stat().st_mtime_ns for file in files][1:] == times[1:]
    assert json.loads(files[0].read_text())["rounds"][-1]["w2"] == records[0]["rounds"][-1]["w2"]
    assert main(["report", "results/report/runs.jsonl", "--output", "again"]) == 0
    assert "SNPE-C" in Path("again/report.md").read_text()


@pytest.mark.parametrize("method", ["semple", pytest.param("mnle", marks=current_sbi)])
@pytest.mark.usefixtures("short_tuning")
def test_a_table_of_trials_goes_through_the_harness(method):
    task, neural = (
        get_task("two_choices"),
        {"max_num_epochs": 1, "mcmc_parameters": {"num_chains": 2, "warmup_steps": 1}},
    )
    run = Run(method, 400, 1, 2, 0, neural if method == "mnle" else {})
    ((record, draws),) = measure(task, task.get_observation(1)[:8], run)
    assert record["simulations"] == 400
    assert task.get_prior_dist().log_prob(draws).isfinite().tolist() == [True] * 2


def own_task(name, simulate):
    class Own(Hyperboloid):
        def simulate(self, theta):
            return simulate(super().simulate(theta))

    task = Own()
    task.name = name
    return task


def test_failures_and_time_limits_are_recorded_and_the_rest_go_on():
    tasks = [
        own_task("../<b>|broken", lambda x: 1 / 0),
        own_task("slow", lambda x: time.sleep(100 * (len(x) > 2)) or x),
    ]
    records = bench(tasks, "results", time_limit=1, **SMALL)
    assert [record["status"] for record in records] == ["failed", "timeout"]
    text = report("results").read_text()
    assert all(part in text for part in ("ZeroDivisionError", "over 1 s", r"&lt;b&gt;\|broken"))
    assert [path.name for path in Path().iterdir()] == ["results"]


@pytest.mark.usefixtures("_in_this_process")
def test_an_observation_and_a_reference_from_files():
    task = get_task("hyperboloid")
    np.savetxt("x.csv", task.get_observation(2).T)
    np.savetxt(
        "ref.csv",
        task.get_reference_posterior_samples(2)[:400],
        delimiter=",",
        header="a,b",
        comments="",
    )
    bench(task, "results", observation="x.csv", reference="ref.csv", seeds=[4], **SMALL)
    score("results", ["c2st"], last_round_only=True)
    (file,) = Path("results").glob("*/observation-x-*/*/run.json")
    assert ["c2st" in entry for entry in json.loads(file.read_text())["rounds"]] == [False, True]
    assert np.load(file.parents[1] / "reference.npy").shape == (400, 2)


def test_drawing_for_earlier_rounds_changes_nothing():
    task = get_task("two_moons")
    runs = [Run("published", 600, 3, 50, 0, {}, every_round) for every_round in (False, True)]
    first, second = (list(measure(task, task.get_observation(1), run)) for run in runs)
    assert torch.equal(first[-1][1], second[-1][1])
    assert [samples is None for _, samples in first + second] == [True, True] + [False] * 4


def test_run_semple_stands_in_for_snle():
    task = get_task("gaussian_linear")
    with pytest.warns(SeMPLEWarning, match="neural_net"):
        samples, used, log_prob = run_semple(
            task=task,
            num_samples=2000,
            num_observation=1,
            num_simulations=5001,
            num_rounds=2,
            neural_net="maf",
        )
    assert (samples.shape, used, log_prob) == ((2000, 10), 5001, None)
    assert_moments(samples, task.get_observation(1)[0] / 2, 0.05**0.5, 400)
    with pytest.raises(ValueError, match="not both"):
        run_semple(task, 10, 100)


@pytest.mark.skipif(not version("sbi").startswith("0.21"), reason="sbibm's algorithms need its sbi")
@pytest.mark.parametrize("algorithm", ["snle", "snpe"])
@pytest.mark.parametrize(
    "name", ["hyperboloid", "ornstein_uhlenbeck", "twisted_prior", "lotka_volterra_mjp", "mrna"]
)
@pytest.mark.usefixtures("short_tuning")
def test_sbibms_algorithms_run_on_our_tasks(name, algorithm):
    from sbibm import algorithms

    task, options = get_task(name), {"num_rounds": 1, "max_num_epochs": 1}
    if algorithm == "snle":
        # sbi 0.21's chains hold draws only after 51 steps, which is slow with many parameters.
        steps = 51 if task.dim_parameters < 4 else 1
        options["mcmc_parameters"] = {"num_chains": 5, "thin": 1, "warmup_steps": steps}
    samples, used, _ = getattr(algorithms, algorithm)(task, 5, 100, num_observation=1, **options)
    assert (samples.shape, used) == ((5, task.dim_parameters), 100)
    if algorithm == "snpe" or task.dim_parameters < 4:
        assert task.get_prior_dist().log_prob(samples).isfinite().all()


def test_metrics():
    first, second = torch.randn(2, 1500, 2)
    cost = torch.cdist(first[:200].double(), second[:200].double()).square().numpy()
    assert METRICS["w2"](first[:200], second[:200]) ** 2 == pytest.approx(
        cost[linear_sum_assignment(cost)].mean()
    )
    shifted = second + torch.tensor([2.0, 0.0])
    assert METRICS["quick_c2st"](first, second) == pytest.approx(0.5, abs=0.06)
    assert METRICS["quick_c2st"](first, shifted) == pytest.approx(0.841, abs=0.05)
    assert abs(METRICS["mmd"](first, second)) < 0.01 < METRICS["mmd"](first, shifted)


def test_nested_phases_are_not_counted_twice(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", iter([0, 1, 4, 10]).__next__)
    clock = Clock()
    with clock.phase("fit"), clock.phase("simulate"):
        pass
    assert clock.wall == {"simulate": 3, "fit": 7, "sample": 0}


def test_energy_is_read_or_left_unmeasured(tmp_path):
    assert EnergyMeter(tmp_path).read() is None
    for zone, name in (("intel-rapl:0", "package-0"), ("intel-rapl:0:0", "core")):
        (tmp_path / zone).mkdir()
        for file, text in {
            "name": name,
            "energy_uj": "9000000",
            "max_energy_range_uj": "10000000",
        }.items():
            (tmp_path / zone / file).write_text(text)
    meter = EnergyMeter(tmp_path)
    for counter in tmp_path.glob("*/energy_uj"):
        counter.write_text("2000000")
    assert meter.read() == 3


def test_the_command_line_explains_mistakes(capsys):
    assert main(["bench", "--tasks", "moons"]) == 2
    assert main(["report", "nowhere"]) == 2
    assert "Unknown task 'moons'" in capsys.readouterr().err
