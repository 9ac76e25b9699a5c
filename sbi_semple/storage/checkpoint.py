"""A folder that holds one study's parameters and finished batches, a file for each."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sbi_semple.inputs import warn
from sbi_semple.storage.archive import DamagedError, read_file, write_file
from sbi_semple.storage.lock import locked

STUDY = "study"
SUFFIX = ".semple"
# What holds the simulations of `infer`, and those of `validate`.
BATCHES, DATASETS = "round-*-batch-*", "datasets"


class Checkpoint:
    """Named values that are computed once. Without a `path`, nothing is stored."""

    def __init__(self, path: str | PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path)
        if self.path is None:
            return
        if self.path.is_file() or (not self._file(STUDY).exists() and any(self.path.glob("[!.]*"))):
            raise ValueError(
                f"{self.path} exists but is not a checkpoint. Pass a new or empty folder, or the "
                "one that an earlier call wrote."
            )
        self.path.mkdir(parents=True, exist_ok=True)

    def locked(self) -> AbstractContextManager[None]:
        """Keep other runs out."""
        return nullcontext() if self.path is None else locked(self.path)

    def _file(self, name: str) -> Path:
        assert self.path is not None
        return self.path / f"{name}{SUFFIX}"

    def get(self, name: str) -> Any:
        """The stored value, or None."""
        if self.path is None or not self._file(name).exists():
            return None
        try:
            return read_file(self._file(name), "checkpoint", {})
        except DamagedError:
            if "-batch-" in name:  # Its parameters and its seed are known, so it can be replaced.
                warn(f"{self._file(name)} is damaged, so its simulations are run again.")
                self.discard(name)
                return None
            remedy = (
                "pass a new path"
                if name == STUDY
                else "delete it; what rests on it is then run again"
            )
            raise DamagedError(
                f"{self._file(name)} is truncated or damaged. Restore it from a copy, or {remedy}."
            ) from None

    def put(self, name: str, value: Any) -> None:
        """Store a value atomically."""
        if self.path is not None:
            write_file(self._file(name), "checkpoint", value, {})

    def discard(self, pattern: str) -> None:
        """Remove the values whose names match a glob."""
        for file in self._matching(pattern):
            file.unlink(missing_ok=True)

    def holds(self, pattern: str) -> bool:
        """Whether any name matches a glob."""
        return bool(self._matching(pattern))

    def names(self, pattern: str) -> list[str]:
        """The names that match a glob."""
        return [file.name.removesuffix(SUFFIX) for file in self._matching(pattern)]

    def _matching(self, pattern: str) -> list[Path]:
        return [] if self.path is None else list(self.path.glob(pattern + SUFFIX))

    def remember(self, name: str, compute: Callable[[], Any]) -> Any:
        """The stored value, computed and stored first if there is none."""
        if (value := self.get(name)) is None:
            self.put(name, value := compute())
        return value

    def claim(
        self, study: dict[str, Any], unchecked: dict[str, Any], work: str = BATCHES
    ) -> dict[str, Any]:
        """Record a study, or check that it is the recorded one. Returns the record.

        Only its finished `work` ties the folder down. That of another kind is never discarded.
        """
        self.refuse(["its kind"] * any(map(self.holds, {BATCHES, DATASETS} - {work})))
        if not self.holds(work):
            self.discard("[!.]*")
        saved = self.remember(STUDY, lambda: study | unchecked)
        # A setting that an older release did not record cannot differ.
        self.refuse(
            [name for name in study if not _equal(saved.get(name, study[name]), study[name])]
        )
        return saved

    def refuse(self, differences: list[str]) -> None:
        """Raise if anything differs from the recorded study."""
        if differences:
            raise ValueError(
                f"The checkpoint {self.path} belongs to a different study (it differs in "
                f"{', '.join(differences)}). Repeat the original call, or pass a new path."
            )


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, Tensor) and isinstance(second, Tensor):
        return first.shape == second.shape and torch.allclose(first, second.cpu(), 0, 0, True)
    return type(first) is type(second) and first == second
