"""The process is left as it was found, and the user's settings and files are respected."""

import io
import os
import random
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import joblib
import numba
import numpy as np
import pytest
import torch
from scipy import stats
from threadpoolctl import threadpool_info
from torch import distributions as d

from problems import PRIOR, X_O, fitted, simulate, simulations
from sbi_semple import Population, SeMPLE, infer, infer_population
from seeds import SEED

pytestmark = pytest.mark.filterwarnings("ignore::sbi_semple.SeMPLEWarning")
QUIET = {"seed": SEED, "show_progress_bars": False}


def simulated(simulator, **options):
    posterior = infer(
        simulator,
        PRIOR,
        [0.0, 0.0],
        60,
        num_rounds=2,
        num_components=1,
        check=False,
        **QUIET | options,
    )
    return posterior.engine.simulations().x


def process_state():
    threads = [pool["num_threads"] for pool in threadpool_info()]
    states = (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate())
    return threads, torch.get_num_threads(), torch.is_grad_enabled(), np.geterr(), states


def test_overlapping_studies_give_their_own_draws_and_leave_the_process_as_it_was():
    def study(seed):
        return infer(
            simulate, PRIOR, X_O, 500, num_rounds=2, **QUIET | {"seed": SEED + seed}
        ).sample((50,))

    alone, before = list(map(study, range(3))), process_state()
    with ThreadPoolExecutor(3) as pool:
        assert all(map(torch.equal, pool.map(study, range(3)), alone))
    assert process_state() == before


def test_sampling_in_one_thread_does_not_touch_the_streams_of_another():
    posterior, drawn = fitted(*simulations(300), seed=SEED).build_posterior(), []
    thread = threading.Thread(target=lambda: [posterior.sample((50,), X_O + k) for k in range(2)])
    torch.manual_seed(SEED + 1)
    thread.start()
    while thread.is_alive():
        drawn.append(float(torch.rand(())))
        thread.join(0.001)
    torch.manual_seed(SEED + 1)
    assert drawn == [float(torch.rand(())) for _ in drawn]


ONE = torch.ones(1)


@pytest.mark.parametrize(
    "prior",
    [
        *(kind(2 * ONE, ONE) for kind in (d.Beta, d.Cauchy, d.Gamma, d.Gumbel, d.Laplace)),
        *(kind(ONE, 2 * ONE) for kind in (d.LogNormal, d.Pareto, d.Uniform, d.VonMises, d.Weibull)),
        *(kind(3 * ONE) for kind in (d.Exponential, d.HalfCauchy, d.HalfNormal, d.StudentT)),
        d.Dirichlet(torch.ones(3)),
        d.MixtureSameFamily(d.Categorical(torch.ones(2)), d.Normal(torch.arange(2.0), 1.0)),
    ],
)
def test_torchs_priors_draw_from_our_own_stream(prior):
    before = torch.get_rng_state()
    first, again = (SeMPLE(prior).engine.prior.probes for _ in range(2))
    assert torch.equal(first, again)
    assert torch.equal(torch.get_rng_state(), before)


@contextmanager
def default_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def series(theta):
    return (theta[:, :1] + (theta[:, 1:] / 3).exp() * torch.randn(len(theta), 40)).cumsum(1)


def trial(theta):
    choice = torch.bernoulli(theta[:, 0].sigmoid())
    time = (theta[:, 1] + torch.randn(len(theta))).exp()
    return torch.stack([choice, time.where(time < 20, torch.nan)], 1)


# float64 would hide both autocasting and an overflow, so those two get a study without it.
@pytest.mark.parametrize(
    "settings",
    [
        (default_float64, torch.no_grad),
        (lambda: torch.autocast("cpu"), lambda: np.errstate(all="raise")),
    ],
)
@pytest.mark.usefixtures("short_chains")
def test_every_kind_of_study_runs_under_the_users_settings(settings):
    with settings[0](), settings[1]():
        prior, centre = d.Normal(torch.zeros(2), 1.0), torch.zeros(12, 2)
        for simulator, x_o in ((series, series(centre[:1])), (trial, trial(centre))):
            posterior = infer(simulator, prior, x_o, 400, num_rounds=2, **QUIET)
            assert posterior.sample((200,)).mean(0).abs().max() < 1.5
            assert posterior.log_prob(posterior.map(num_iter=3)).isfinite()
        assert posterior.sample_batched((2,), x_o[:2]).isfinite().all()
        people = Population(prior, d.HalfNormal(torch.ones(2)))
        group = infer_population(
            lambda t: t + torch.randn_like(t), people, centre, 300, num_rounds=2, **QUIET
        )
        assert group.sample((2,))["sd"].isfinite().all()


def test_a_fork_can_sample_after_its_parent_used_torchs_threads():
    code = """
import multiprocessing, sys, torch
from sbi_semple import SeMPLE
prior = torch.distributions.Normal(torch.zeros(2), 1.0)
theta = prior.sample((40_000,))
x = (theta + torch.randn_like(theta)).sin()
def job():
    inference = SeMPLE(prior, effort="quick", num_components=1)
    inference.append_simulations(theta, x).train()
    inference.build_posterior().sample((40_000,), [0.0, 0.0])
(worker := multiprocessing.get_context("fork").Process(target=job)).start()
worker.join(100)
worker.kill()
sys.exit(worker.exitcode != 0)
"""
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    assert subprocess.run([sys.executable, "-c", code], env=environment).returncode == 0


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing", "sequential"])
def test_each_backend_gives_the_simulations_of_no_workers(backend):
    class Scribbling:  # Defined here, it spares the workers this module's imports.
        def __init__(self):
            self.grid, self.frozen = np.zeros((400, 400)), stats.norm()

        def __call__(self, theta):
            theta *= torch.tensor(1 / 3)
            self.grid[0, :2] = theta.numpy() + self.frozen.rvs(2) + np.random.randn(2)
            return self.grid[0, :2] + torch.randn(2).numpy()

    model = Scribbling()
    with default_float64():
        expected = simulated(lambda theta: model(theta), batched=False)
        with joblib.parallel_config(backend=backend):
            shared = simulated(lambda theta: model(theta), batched=False, num_workers=2)
    assert torch.equal(shared, expected)


@numba.njit
def compiled_noise():
    return np.random.randn(2)


def noise_of(source, draw):
    return lambda theta: np.asarray(theta) + draw(source)


@pytest.mark.parametrize(
    ("make", "draw"),
    [
        (np.random.SeedSequence, lambda s: np.random.default_rng(s.spawn(1)[0]).normal(size=2)),
        (np.random.Philox, lambda bits: np.random.Generator(bits).normal(size=2)),
        (np.random.default_rng, lambda rng: rng.spawn(2)[1].spawn(1)[0].normal(size=2)),
        (lambda: np.random.RandomState(np.random.SFC64()), lambda rng: rng.randn(2)),
        (lambda: np.random.default_rng().spawn(300), lambda rngs: rngs[-1].normal(size=2)),
        (lambda: None, lambda _: compiled_noise()),
    ],
)
def test_a_seed_reaches_the_generator(make, draw):
    first, again, other = (
        simulated(noise_of(make(), draw), batched=False, seed=seed) for seed in (0, 0, 1)
    )
    assert torch.equal(first, again)
    assert len(torch.cat([first, other]).unique(dim=0)) == 2 * len(first)


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:400] + bytes(len(b) - 800) + b[-400:]]
)
def test_damaged_compiled_code_is_compiled_again(damage, tmp_path, monkeypatch):
    from sbi_semple.kernels import compiled

    def double(value):
        return 2 * value

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert compiled(double)(2) == 4
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        assert (function := compiled(double))(3) == 6
        assert sum(function.stats.cache_hits.values()) == hits


@pytest.fixture(scope="module")
def posterior():
    return fitted(*simulations(300), seed=SEED).build_posterior().set_default_x(X_O)


@pytest.mark.parametrize("names", [["chain", "chain_"], ["a/b", "draw"], ["", "θ [1/s]"]])
def test_any_name_survives_export(posterior, names):
    pytest.importorskip("arviz")
    variables = posterior.to_arviz(40, parameter_names=names).posterior.data_vars
    assert [value.shape for value in variables.values()] == [(4, 10)] * 2
    assert [name.replace("∕", "/").rstrip("_") for name in variables] == [
        n.rstrip("_") for n in names
    ]


@pytest.mark.parametrize("encoding", ["ascii", "cp437", "shift_jis"])
def test_output_prints_in_any_encoding(encoding):
    theta, x = simulations(300)
    posterior = fitted({"Δ✓": theta[:, 0], "b": theta[:, 1]}, x).build_posterior()
    with redirect_stdout(io.TextIOWrapper(buffer := io.BytesIO(), encoding, write_through=True)):
        print(posterior, posterior.summary(), posterior.check(X_O))
        assert b"Errors of the means" in buffer.getvalue()


def test_saving_follows_a_link_and_keeps_the_mode(posterior):
    Path("link").symlink_to("target")
    posterior.save("link")
    Path("target").chmod(0o640)
    posterior.save("link")
    assert Path("link").is_symlink()
    assert Path("target").stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize(
    ("width", "budget", "options", "limit"),
    [
        (40_000, 20_000, {}, "500,000,000"),
        (60_000, 2_000, {}, "50,000"),
        (600, 2_000, {"reduce_x": False, "covariance": "full"}, "at most 500"),
    ],
)
def test_a_study_past_a_limit_is_refused_at_its_trial_calls(width, budget, options, limit):
    rows = []

    def simulator(theta):
        rows.append(len(theta))
        return theta[:, :1] + torch.randn(len(theta), width)

    with pytest.raises(ValueError, match=limit):
        infer(simulator, PRIOR, torch.zeros(width), budget, **options, **QUIET)
    assert sum(rows) < 20


@pytest.mark.parametrize("prior", [stats.norm(np.zeros(10**6)), [stats.norm()] * 10**6])
def test_a_huge_prior_is_refused_at_once(prior):
    with pytest.raises(ValueError, match="at most 100"):
        SeMPLE(prior)
