"""The container: a ZIP of NumPy arrays and one JSON tree, written atomically.

Reading builds only tensors, plain values and the classes that the caller binds to the schema.
"""

import io
import json
import os
import stat
import uuid
import zipfile
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import torch
from torch import Tensor

from sbi_semple.storage.legacy import RETIRED
from sbi_semple.storage.migrations import migrate
from sbi_semple.storage.schema import RECORDS, VERSION

FORMAT = "sbi-semple"


@dataclass(frozen=True)
class Binding:
    """The class that holds one of the schema's records, and the fields that it names otherwise."""

    cls: type
    attributes: Mapping[str, str] = field(default_factory=dict)

    def attribute(self, name: str) -> str:
        """The class's name for a field of the record."""
        return self.attributes.get(name, name)


Bindings = Mapping[str, Binding]


class DamagedError(ValueError):
    """A file cannot be read by any release."""


def write_atomically(path: str | PathLike[str], write: Callable[[BinaryIO], object]) -> None:
    """Let `write(file)` fill a temporary file, then put that in place of `path` in one step.

    A link is followed, and a file that is replaced hands on its mode and owner.
    """
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: create the folder {path.parent} first.")
    before = path.stat() if path.exists() else None
    if before is not None and not stat.S_ISREG(before.st_mode):
        with path.open("wb") as file:  # A device or a pipe must not be replaced.
            write(file)
        return
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        temporary.touch(0o666 if before is None else 0o600, exist_ok=False)
        with temporary.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        if before is not None:
            with suppress(OSError, AttributeError):  # Only some users may give a file away.
                os.chown(temporary, -1, before.st_gid)
                os.chown(temporary, before.st_uid, -1)
            temporary.chmod(stat.S_IMODE(before.st_mode))
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def _encode(value: Any, bindings: Bindings, arrays: list[np.ndarray]) -> Any:
    def encode(item: Any) -> Any:
        return _encode(item, bindings, arrays)

    if isinstance(value, Tensor):
        arrays.append(value.detach().cpu().numpy())
        return {"array": len(arrays) - 1}
    for name, binding in bindings.items():
        if type(value) is binding.cls:
            fields = {key: encode(getattr(value, binding.attribute(key))) for key in RECORDS[name]}
            return {"type": name, "fields": fields}
    if isinstance(value, dict):
        return {"dict": {key: encode(item) for key, item in value.items()}}
    if isinstance(value, tuple):
        return {"tuple": list(map(encode, value))}
    if isinstance(value, list):
        return list(map(encode, value))
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"A {type(value).__name__} cannot be saved. Use plain values, or pickle.")


def _decode(
    node: Any, bindings: Bindings, archive: zipfile.ZipFile, device: torch.device | str
) -> Any:
    def decode(item: Any) -> Any:
        return _decode(item, bindings, archive, device)

    if isinstance(node, list):
        return list(map(decode, node))
    if not isinstance(node, dict):
        return node
    if "array" in node:
        # Reading the member whole verifies its checksum before anything is parsed.
        content = io.BytesIO(archive.read(f"{node['array']}.npy"))
        return torch.from_numpy(np.lib.format.read_array(content, allow_pickle=False)).to(device)
    if "tuple" in node:
        return tuple(map(decode, node["tuple"]))
    if "dict" in node:
        return {key: decode(item) for key, item in node["dict"].items()}
    if node["type"] in RETIRED:
        names, build = RETIRED[node["type"]]
        return build(**{name: decode(node["fields"][name]) for name in names})
    binding, fields = bindings[node["type"]], node["fields"]
    values = {binding.attribute(key): decode(fields[key]) for key in RECORDS[node["type"]]}
    return binding.cls(**values)


def write_file(path: str | PathLike[str], kind: str, content: Any, bindings: Bindings) -> None:
    """Save `content`, which may nest tensors, plain values and the classes in `bindings`."""
    arrays: list[np.ndarray] = []
    tree = _encode(content, bindings, arrays)
    header = {"format": FORMAT, "version": VERSION, "kind": kind, "content": tree}

    def fill(file: BinaryIO) -> None:
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr("metadata.json", json.dumps(header))
            for index, array in enumerate(arrays):
                with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    write_atomically(path, fill)


def read_file(
    path: str | PathLike[str], kind: str, bindings: Bindings, device: torch.device | str = "cpu"
) -> Any:
    """Return what `write_file` saved, or raise a `ValueError` that says why it cannot be read."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                header = json.loads(archive.read("metadata.json"))
                if header["format"] != FORMAT or header["version"] < 1:
                    raise KeyError("format")
                if header["version"] > VERSION:
                    problem = (
                        f"has format version {header['version']}, from a newer release; this one "
                        f"reads up to version {VERSION}. Upgrade sbi-semple."
                    )
                elif header["kind"] != kind:
                    problem = f"holds a {header['kind']}, not a {kind}. Load it as what it is."
                else:
                    tree = migrate(header["content"], header["version"])
                    return _decode(tree, bindings, archive, device)
        except Exception as error:  # Damage shows up as almost any exception of zipfile or NumPy.
            raise DamagedError(
                f"{os.fspath(path)} is truncated, damaged or not an sbi-semple file "
                f"({type(error).__name__}). Restore it from a copy, or save it again. Open pickles "
                "with pickle, not with load."
            ) from None
    raise ValueError(f"{os.fspath(path)} {problem}")
