"""The loops that a wheel carries, and those that are compiled here."""

import importlib
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import prebuild
from sbi_semple import infer
from sbi_semple.kernels import caches, compiled
from sbi_semple.sampling import metropolis
from seeds import SEED


def test_a_run_calls_the_loops_with_the_types_that_are_prebuilt():
    prior = torch.distributions.Uniform(torch.zeros(2), torch.ones(2))

    def walk(theta):
        return (theta[:, :1] + theta[:, 1:] * torch.randn(len(theta), 80)).cumsum(1)

    infer(walk, prior, walk(torch.full((1, 2), 0.5)), 500, seed=SEED).sample((10,))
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


LOOP = """
from helpers import OFFSET, scaled
from sbi_semple.kernels import compiled

@compiled
def loop(value):
    return scaled(value) + OFFSET
"""
HELPERS = """
from sbi_semple.kernels import inlined

OFFSET = {offset}

@inlined
def scaled(value):
    return {factor} * value  # {comment}
"""


def test_a_loop_is_rebuilt_when_a_helper_or_a_constant_in_another_file_changes(monkeypatch):
    Path("looping.py").write_text(LOOP)
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for factor, offset, comment, hits in [
        (2, 1, "", 0),
        (2, 1, "new", 1),
        (3, 1, "", 0),
        (3, 5, "", 0),
    ]:
        Path("helpers.py").write_text(HELPERS.format(factor=factor, offset=offset, comment=comment))
        loop = importlib.import_module("looping").loop
        assert loop(10) == 10 * factor + offset
        assert sum(loop.stats.cache_hits.values()) == hits
        del sys.modules["looping"], sys.modules["helpers"]
