import os
import signal
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
import torch

from problems import MAP, NOISE, PRIOR, X_O, assert_posterior, exact_posterior, simulate
from sbi_semple import SeMPLEWarning, infer
from sbi_semple.simulation.calling import Convention
from sbi_semple.simulation.probe import Probe
from sbi_semple.simulation.workers import run_batches
from seeds import SEED

QUICK = {"num_rounds": 2, "seed": SEED + 1, "effort": "quick", "show_progress_bars": False}
RNG = np.random.default_rng()


def numpy_only(theta):
    return theta.astype(float) @ MAP.numpy().T + NOISE * RNG.normal(size=(theta.shape[0], 3))


def one_at_a_time(theta):
    a, b = theta
    return [a + 0.5 * b, b - 0.3 * a, 0.4 * (a + b)] + NOISE * np.random.randn(3)


def broadcasting(theta):
    return theta @ MAP.T + NOISE * torch.randn(3)


@pytest.mark.parametrize("simulator", [simulate, numpy_only, one_at_a_time, broadcasting])
def test_every_kind_of_simulator_gives_the_posterior_within_the_budget(simulator):
    sizes = []

    def counted(theta):
        sizes.append(len(theta) if theta.ndim == 2 else 1)
        return simulator(theta)

    posterior = infer(counted, PRIOR, X_O, 4001, **QUICK)
    assert sum(sizes) == 4001
    assert_posterior(posterior.sample((4000,)), exact_posterior())


@pytest.mark.parametrize("dim", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("simulator", "mode"),
    [
        (lambda t: t + torch.randn_like(t), "batch"),
        (lambda t: t.square(), "batch"),
        (lambda t: (t.sum(1) + torch.randn(len(t))).squeeze(), "batch"),
        (lambda t: t + np.random.default_rng().normal(size=t.shape), "batch"),
        (lambda t: t + torch.randn(()), "vector"),
        (lambda t: t * t.norm() + torch.randn_like(t), "vector"),
        (lambda t: t[0] + torch.randn(3), "vector"),
        (lambda t: t.sum() + torch.randn(4), "vector"),
        (lambda t: t.sum() + torch.randn(3), "vector"),
        (lambda t: torch.poisson(t.abs().sum() + torch.ones(3)), "vector"),
        (lambda t: np.array([t[0], t[-1], np.random.rand() * t[0]]), "vector"),
        (lambda t: t.cumsum(0) + torch.randn_like(t), "vector"),
    ],
)
def test_the_convention_is_not_guessed_wrongly(simulator, mode, dim):
    assert Probe(simulator, torch.randn(4, dim), 100).convention(None).mode == mode


def test_a_lone_nan_is_a_failed_run():
    def fragile(theta):
        return np.nan if theta[0] < -1 else one_at_a_time(theta)

    with pytest.warns(SeMPLEWarning, match="count as failures"):
        posterior = infer(
            fragile, PRIOR, X_O, 2000, simulation_batch_size=2, batched=False, **QUICK
        )
    assert_posterior(posterior.sample((2000,)), exact_posterior(), 1500)


def test_mistakes_are_found_before_the_budget_is_spent():
    with pytest.raises(ZeroDivisionError):
        infer(lambda theta: 1 / 0, PRIOR, X_O, 1000)
    with pytest.raises(ValueError, match="NaN"):
        infer(simulate, PRIOR, X_O * torch.nan, 1000)
    with pytest.raises(ValueError, match=r"x_o has shape \(2,\)") as caught:
        infer(simulate, PRIOR, X_O[:2], 1000, simulation_batch_size=10)
    assert [x.shape for _, x in caught.value.simulations] == [(10, 3)]


def draws(simulator, **options):
    options = QUICK | {"simulation_batch_size": 50, "check": False} | options
    return infer(simulator, PRIOR, X_O, 600, **options).sample((20,))


def closure_simulator():
    rng, matrix = np.random.default_rng(), MAP.numpy()
    return lambda theta: np.asarray(theta) @ matrix.T + 0.5 * rng.normal(size=(len(theta), 3))


def test_workers_do_not_change_the_result():
    expected = draws(closure_simulator())
    assert torch.equal(draws(closure_simulator(), num_workers=2), expected)
    assert not torch.equal(draws(closure_simulator(), seed=SEED + 2), expected)


def test_equal_parameters_get_fresh_noise():
    results, jobs = {}, {index: (torch.zeros(5, 2), index) for index in range(4)}
    run_batches(closure_simulator(), Convention("batch", True), jobs, 2, results.__setitem__)
    assert len(torch.cat([x.values for x in results.values()]).unique(dim=0)) == 20


def dying_once(marker):
    inner, parent = closure_simulator(), os.getpid()

    def simulator(theta):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return inner(theta)

    return simulator


def test_killing_a_worker_loses_nothing(tmp_path):
    simulator = dying_once(tmp_path / "killed")
    with pytest.warns(SeMPLEWarning, match="worker died"):
        assert torch.equal(draws(simulator, num_workers=2), draws(simulator))


def test_a_dask_cluster_gives_the_same_result_and_survives_a_kill(tmp_path):
    distributed = pytest.importorskip("distributed")
    simulator = dying_once(tmp_path / "killed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        result = draws(simulator, num_workers=-1)
    assert (tmp_path / "killed").exists()
    assert torch.equal(result, draws(simulator))


class Counting:
    def __init__(self, stop_after=None, stop=None):
        self.count, self.stop_after, self.stop = 0, stop_after, stop

    def __call__(self, theta):
        if self.stop is not None and self.count >= self.stop_after:
            self.stop()
        self.count += len(theta)
        return simulate(theta)


@pytest.mark.parametrize("seed", [1, None])
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_interrupted_run_resumes(error, seed):
    def stop():
        raise error

    first, second = Counting(400, stop), Counting()
    with pytest.raises(error):
        draws(first, checkpoint="run", seed=seed)
    torch.manual_seed(SEED)
    expected = draws(simulate, seed=seed)
    torch.manual_seed(SEED)
    assert torch.equal(draws(second, checkpoint="run", seed=seed), expected)
    assert first.count + second.count == 600


def test_a_killed_run_resumes():
    code = f"""
import os, sys, torch
sys.path[:0] = {[str(folder) for folder in Path(__file__).parents[:2]]}
from test_infer import Counting, draws
torch.set_num_threads({torch.get_num_threads()})
draws(Counting(400, lambda: os.kill(os.getpid(), 9)), checkpoint="run")
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == -signal.SIGKILL
    resumed = Counting()
    assert torch.equal(draws(resumed, checkpoint="run"), draws(simulate))
    assert 150 < resumed.count <= 200


def test_a_checkpoint_of_another_study_is_refused():
    study = {"simulator": simulate, "prior": PRIOR, "x_o": X_O, "num_simulations": 200, **QUICK}
    infer(**study, checkpoint="run")
    wider = torch.distributions.Normal(torch.zeros(2), 2.0)
    for name, value in {
        "prior": wider,
        "x_o": X_O + 1e-3,
        "num_simulations": 150,
        "seed": SEED + 2,
    }.items():
        with pytest.raises(ValueError, match=f"different study.*{name}"):
            infer(**study | {name: value}, checkpoint="run")
    Path("notes").write_text("mine")
    for path in (".", "notes"):
        with pytest.raises(ValueError, match="not a checkpoint"):
            infer(**study, checkpoint=path)
    Path("run/study.semple").write_bytes(b"")
    with pytest.raises(ValueError, match="damaged"):
        infer(**study, checkpoint="run")
