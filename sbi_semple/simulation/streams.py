"""Giving each batch of simulations its own random numbers, wherever it runs."""

import pickle
import random
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
import torch

from sbi_semple.inputs import derive_seed, seeded
from sbi_semple.simulation.reach import reachable

# numba offers no public way to save and restore the streams of compiled code.
numba_streams = import_module("numba._helperlib")
_GENERATORS = (
    np.random.Generator,
    np.random.BitGenerator,
    np.random.SeedSequence,
    np.random.RandomState,
    torch.Generator,
    random.Random,
)


def numpy_stream() -> Any:
    """The generator behind `np.random`'s functions."""
    return np.random.random.__self__  # type: ignore[attr-defined]


def python_stream() -> Any:
    """The generator behind `random`'s functions."""
    return random.random.__self__  # type: ignore[attr-defined]


def own_generators(simulator: Any) -> list[Any]:
    """The generators that a simulator reaches, other than the global ones."""
    others = (numpy_stream(), python_stream(), torch.default_generator)
    return [
        value
        for value in reachable(simulator, _GENERATORS)
        if not isinstance(value, random.SystemRandom) and all(value is not o for o in others)
    ]


def _reseed(generator: Any, seed: int, restore: ExitStack) -> None:
    # Only a constructor sets the seed from which NumPy spawns other generators.
    initialise: Any = type(generator).__init__
    if isinstance(generator, np.random.Generator):
        _reseed(generator.bit_generator, seed, restore)
    elif isinstance(generator, np.random.BitGenerator):
        restore.callback(setattr, generator, "state", generator.state)
        restore.callback(initialise, generator, generator.seed_seq)
        initialise(generator, seed)
    elif isinstance(generator, np.random.SeedSequence):
        restore.callback(partial(initialise, generator, **generator.state))
        initialise(generator, seed)
    elif isinstance(generator, np.random.RandomState):
        restore.callback(generator.set_state, state := generator.get_state(legacy=False))
        if state["bit_generator"] == "MT19937":
            generator.seed(seed % 2**32)
        else:
            fresh = getattr(np.random, state["bit_generator"])(seed).state
            generator.set_state(fresh | {"has_gauss": 0, "gauss": 0.0})
    elif isinstance(generator, random.Random):
        restore.callback(generator.setstate, generator.getstate())
        generator.seed(seed)
    else:
        restore.callback(generator.set_state, generator.get_state())
        generator.manual_seed(seed)


def _compiled_streams() -> tuple[int, int]:
    """The states that `np.random` and `random` have inside numba's functions, in this thread."""
    return numba_streams.rnd_get_np_state_ptr(), numba_streams.rnd_get_py_state_ptr()


@contextmanager
def own_streams(generators: list[Any], seed: int) -> Iterator[None]:
    """Seed the global streams and the simulator's own generators, and restore them after.

    A worker gets a copy of the simulator with every batch. Without this, a generator inside that
    copy would give each batch the same noise.
    """
    with seeded(seed), ExitStack() as restore:
        for index, generator in enumerate(generators):
            _reseed(generator, derive_seed(seed, index), restore)
        for index, state in enumerate(_compiled_streams()):
            restore.callback(numba_streams.rnd_set_state, state, numba_streams.rnd_get_state(state))
            numba_streams.rnd_seed(state, derive_seed(seed, index, 0) % 2**32)
        yield


def position(generators: list[Any]) -> tuple[float, ...]:
    """Numbers that are equal after two calls with one seed if both used as much randomness."""
    states = [torch.default_generator, numpy_stream(), python_stream(), *generators]
    compiled = [numba_streams.rnd_get_state(state) for state in _compiled_streams()]
    return tuple(float(zlib.crc32(_state(each))) for each in [*states, *compiled])


def _state(generator: Any) -> bytes:
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    return pickle.dumps(generator)
