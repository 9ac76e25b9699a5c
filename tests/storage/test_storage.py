import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sbi.utils import BoxUniform
from scipy import stats
from torch import distributions as d

from problems import PRIOR, X_O, fitted, run_rounds, simulate, simulations, trainer
from sbi_semple import SeMPLE, SeMPLEPosterior, infer
from sbi_semple.storage.archive import write_atomically
from seeds import SEED

FIXTURES = Path(__file__).parents[1] / "fixtures"
PRIORS = [
    PRIOR,
    BoxUniform(-torch.ones(2), torch.ones(2)),
    d.Independent(d.LogNormal(torch.zeros(2), 0.5), 1),
    [d.Exponential(torch.ones(1)), stats.norm(0, scale=2)],
    stats.multivariate_normal([0, 0]),
]


class Custom:
    sample = staticmethod(PRIOR.sample)
    log_prob = staticmethod(PRIOR.log_prob)


@given(prior=st.sampled_from(PRIORS), published=st.booleans(), rounds=st.integers(1, 2))
def test_a_posterior_survives_saving_and_pickling(tmp_path_factory, prior, published, rounds):
    inference, path = (
        trainer(prior, published, seed=SEED + 1),
        tmp_path_factory.mktemp("saved") / "file",
    )
    theta = inference.engine.prior.sample(200).float()
    for _ in range(rounds):
        inference.append_simulations(theta, simulate(theta)).train()
        posterior = inference.build_posterior().set_default_x(X_O)
        theta = posterior.sample((200,))
    posterior.save(path)
    copies = [SeMPLEPosterior.load(path), pickle.loads(pickle.dumps(posterior))]
    summary, expected = posterior.summary(), posterior.sample((30,))
    for copy in copies:
        assert copy.summary() == summary
        torch.testing.assert_close(copy.sample((30,)), expected)
        torch.testing.assert_close(copy.log_prob(theta), posterior.log_prob(theta))


@pytest.mark.parametrize("published", [False, True])
def test_propose_save_simulate_elsewhere_load_append(published):
    inference = fitted(*simulations(400), published=published, seed=SEED + 3)
    theta = inference.build_posterior().sample((400,), X_O)
    inference.save("study")
    x, results = simulate(theta), []
    for copy in (SeMPLE.load("study"), pickle.loads(pickle.dumps(inference)), inference):
        copy.append_simulations(theta, x).train()
        results.append(copy.build_posterior().sample((50,), X_O))
    assert torch.equal(results[0], results[2])
    assert torch.equal(results[1], results[2])


def test_custom_priors_and_summaries_are_passed_again_and_checked():
    def summary(x):
        return x[:, :2]

    fitted(*simulations(200), Custom(), summary_fn=summary).save("study")
    for arguments, message in [
        ({}, "custom prior"),
        ({"prior": PRIORS[1]}, "prior differs"),
        ({"prior": Custom()}, "saved with summaries"),
        ({"prior": Custom(), "summary_fn": lambda x: x[:, 1:]}, "summary_fn differs"),
    ]:
        with pytest.raises(ValueError, match=message):
            SeMPLE.load("study", **arguments)
    loaded = SeMPLE.load("study", prior=Custom(), summary_fn=summary)
    assert loaded.build_posterior().sample((5,), X_O).shape == (5, 2)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    torch.manual_seed(SEED)
    posterior = run_rounds(trainer(), PRIOR, simulate, X_O, 1, 200)
    posterior.save(path := tmp_path_factory.mktemp("saved") / "posterior")
    return path, posterior.potential(torch.eye(2))


@given(seed=st.integers(0, 10**6))
def test_damage_gives_a_clear_error_or_the_same_model(saved, seed):
    (path, expected), rng = saved, np.random.default_rng(seed)
    original, damaged = path.read_bytes(), path.with_name("damaged")
    damaged.write_bytes(original[: rng.integers(len(original))])
    with pytest.raises(ValueError, match="truncated, damaged or not"):
        SeMPLEPosterior.load(damaged)
    errors = []
    for position in rng.integers(len(original), size=20):
        content = bytearray(original)
        content[position] ^= 1 << rng.integers(8)
        damaged.write_bytes(content)
        try:
            assert torch.equal(SeMPLEPosterior.load(damaged).potential(torch.eye(2)), expected)
        except ValueError as error:
            errors.append(str(error))
    assert errors
    assert all("damaged or not" in error for error in errors)


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_foreign_newer_and_mistaken_files(saved):
    Path("pickle").write_bytes(pickle.dumps(Touch()))
    torch.save(Touch(), "torch")
    np.savez("numpy.npz", a=1)
    for name in ("pickle", "torch", "numpy.npz"):
        with pytest.raises(ValueError, match="not an sbi-semple file"):
            SeMPLE.load(name)
    assert not Path("ran").exists()
    with zipfile.ZipFile("newer", "w") as archive:
        archive.writestr("metadata.json", json.dumps({"format": "sbi-semple", "version": 99}))
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        SeMPLE.load("newer")
    with pytest.raises(ValueError, match="holds a SeMPLEPosterior"):
        SeMPLE.load(saved[0])


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fail(file):
        file.write(b"half")
        raise OSError("disk full")

    Path("file").write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write_atomically("file", fail)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("file", "old")]


@pytest.mark.parametrize("name", ["default", "published"])
def test_version_1_files_open_whole(name):
    expected = json.loads((FIXTURES / "v1-expected.json").read_text())[name]
    theta, x_o = torch.tensor(expected["theta"]), torch.tensor(expected["x_o"])
    posterior = SeMPLEPosterior.load(FIXTURES / f"v1-{name}-posterior.semple")
    inference = SeMPLE.load(FIXTURES / f"v1-{name}-trainer.semple")
    for potential in (
        posterior.potential(theta),
        inference.build_posterior().potential(theta, x_o),
    ):
        assert potential.tolist() == pytest.approx(expected["potential"], abs=1e-3)
    assert inference.summary() == posterior.summary()
    assert posterior.sample((10,)).isfinite().all()
    assert len(inference.get_simulations()[0]) == 800
    inference.train()
    assert [line.split()[1] for line in inference.summary().splitlines()[1:]] == [
        "400",
        "600",
        "800",
        "800",
    ]


def test_a_version_1_checkpoint_resumes():
    def unused(theta):
        raise AssertionError("A finished batch was simulated again.")

    shutil.copytree(FIXTURES / "v1-checkpoint", "checkpoint")
    options = {"num_rounds": 2, "simulation_batch_size": 100, "checkpoint": "checkpoint"}
    assert infer(unused, PRIOR, X_O, 300, **options).sample((10,)).isfinite().all()
