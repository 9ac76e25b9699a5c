"""The loops that a wheel carries."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import prebuild
from sbi_semple import infer
from sbi_semple.kernels import caches, compiled
from sbi_semple.sampling import metropolis


def test_a_run_calls_the_loops_with_the_types_that_are_prebuilt():
    prior = torch.distributions.Uniform(torch.zeros(2), torch.ones(2))

    def walk(theta):
        return (theta[:, :1] + theta[:, 1:] * torch.randn(len(theta), 80)).cumsum(1)

    infer(walk, prior, walk(torch.full((1, 2), 0.5)), 500, seed=0).sample((10,))
    listed = set(prebuild.loops())
    used = {(loop, signature) for loop, _ in listed for signature in loop.signatures}
    assert len(used) > 10
    assert used <= listed


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    command = [sys.executable, prebuild.__file__, folder, "--only", "_accept_in_turn"]
    subprocess.run(command, check=True)
    return next(folder.iterdir())


@pytest.mark.parametrize("damaged", [False, True])
def test_prebuilt_code_is_loaded_unless_it_is_damaged(built, damaged, tmp_path, monkeypatch):
    code = bytearray(built.read_bytes())
    code[len(code) // 2] ^= damaged
    (tmp_path / built.name).write_bytes(code)
    monkeypatch.setattr(caches, "PREBUILT", tmp_path)
    monkeypatch.setattr(caches.CompileResultCacheImpl, "_locator_classes", [])
    loop, results = compiled(metropolis._accept_in_turn.py_func), np.zeros((2, 50), bool)
    weights, levels = np.random.default_rng(0).normal(size=(2, 50))
    for function, result in zip((loop, loop.py_func), results, strict=True):
        function(weights, levels, 0.0, result)
    assert sum(loop.stats.cache_hits.values()) == (not damaged)
    assert 0 < results[0].sum() < 50
    assert (results[0] == results[1]).all()
