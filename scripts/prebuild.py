"""Compile the package's loops into a folder, for the wheel to carry or the tests to share.

A build's environment holds only numba and SciPy, so stand-ins take the other libraries' places.
No loop uses them.
"""

import argparse
import sys
from collections.abc import Iterator
from importlib import import_module
from importlib.machinery import ModuleSpec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import MagicMock

import numba
from numba import types

ABSENT = ("torch", "tqdm", "joblib", "threadpoolctl", "psutil", "cloudpickle")
# The arguments with which Python calls each loop. An array is its type and its number of axes.
SIGNATURES = {
    "gllim.steps": [
        "kmeans f2 d1 int",
        "full_factors d3 d1 int float d3",
        "whiteners d2 d3",
        "fill_products f2 i1 i1 f2",
        "fill_products d2 i1 i1 d2",
        "share_singles f2 d1",
        "share_doubles d2 d1",
        "mixture_log_prob d1 d3 d2 d1",
        "nearest_centres f2 f2",
    ],
    "inputs.arrays": ["_midranks d2 i2 i2"],
    "likelihood.experts.fused": [
        "dense_log_prob Terms Form f2 f2 float f1 b2",
        "pack_runs f2 i1 u1",
        "sparse_value_and_gradient Terms Form Block f1 Terms",
    ],
    "likelihood.families.transformed": ["_evaluate f2 f1 f1 f2"],
    "likelihood.network.passes": [
        "evaluate Plan f1 Work:fastest f2 f2 i2 d2 f2",
        "advance Plan f1 Work f2 f2 i2 i1 f1",
    ],
    "likelihood.network.soap": ["_adam f1 f1 f1 float"],
    "sampling.metropolis": ["_accept_in_turn d1 d1 float b1"],
    "summaries.context": ["fill_context f4 f3 f2 i2 f2 f3"],
    "summaries.pooling": ["_pool f2 f3 f2 f3"],
    "summaries.ranks": ["_add_ramps f1 f1 f1 f1"],
    "summaries.regression": ["_standardise f2 f1 f1 f2"],
}
TUPLES = {
    "Terms": "f2 f3 f3 f1 f1",
    "Form": "int int int i2",
    "Block": "f2 i1 i1 u1 f1 f1",
    "Plan": "i2 i2 i2 i2 f2 int int int int",
    "Work": "f3 f3 f3 f3 f3 f3 i1",
    "Work:fastest": "lanes lanes lanes lanes lanes lanes i1",
}
SCALARS = {"int": types.int64, "float": types.float64}
ELEMENTS = {
    "f": types.float32,
    "d": types.float64,
    "i": types.int64,
    "u": types.uint16,
    "b": types.boolean,
}


def _type(word: str, module: Any) -> Any:
    if word in TUPLES:
        members = [_type(each, module) for each in TUPLES[word].split()]
        return types.NamedTuple(members, getattr(module, word.partition(":")[0]))
    if word == "lanes":  # Rows and steps of as many as suit this processor.
        word = f"f{2 + len(import_module('sbi_semple.kernels.lanes').fastest_lanes())}"
    return SCALARS.get(word) or types.Array(ELEMENTS[word[0]], int(word[1]), "C")


def loops() -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each loop with the types of its arguments."""
    for name, entries in SIGNATURES.items():
        module = import_module(f"sbi_semple.{name}")
        for function, *words in map(str.split, entries):
            yield getattr(module, function), tuple(_type(word, module) for word in words)


class _StandIn(MagicMock):
    def __getattr__(self, name: str) -> Any:
        """A capital names a class, which may be derived from or tested for."""
        if name[0].isupper():
            return type(name, (), {"__init__": lambda *_, **__: None})
        return super().__getattr__(name)


class _StandIns:
    """Finds and loads the absent modules."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        absent = name.partition(".")[0] in ABSENT
        return ModuleSpec(name, self, is_package=True) if absent else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> Any:
        return _StandIn(__path__=[])

    def exec_module(self, module: Any) -> None:
        pass


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", help="one loop's name")
    args = parser.parse_args()
    sys.meta_path.insert(0, _StandIns())
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from sbi_semple.kernels import caches

    args.folder.mkdir(exist_ok=True)
    # Code that came from a cache cannot be written again.
    with TemporaryDirectory() as numba.config.CACHE_DIR:
        caches.PREBUILT = args.folder
        for loop, signature in loops():
            path = args.folder / caches.prebuilt_name(loop.py_func, signature, loop.targetctx)
            if args.only in (None, loop.__name__) and not path.exists():
                loop.compile(signature)
                path.write_bytes(caches.packed(loop.overloads[signature]))


if __name__ == "__main__":
    main()
