"""The code that is judged: a commit or this checkout, perhaps with one part switched off."""

import hashlib
import io
import shutil
import subprocess
import tarfile
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

from scoreboard import LOCAL, ROOT
from scoreboard.records import DEFAULT

PACKAGE = "sbi_semple"


@dataclass(frozen=True)
class Side:
    """One side of a comparison.

    Attributes:
        folder: Holds the package. It is a copy, so the checkout may be edited during a run.
        code: A digest of that package's source.
        first_seed: The seed of each problem's first repeat.
    """

    commit: str
    code: str
    folder: Path
    switch: str = DEFAULT
    first_seed: int = 0

    def __str__(self) -> str:
        notes = [self.switch] * (self.switch != DEFAULT) + ["other seeds"] * bool(self.first_seed)
        return ", ".join([self.commit, *notes])


def _git(*arguments: str) -> bytes:
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip()
        raise ValueError(
            f"`git {' '.join(arguments)}` failed. Name a commit of this clone. {cause}"
        )
    return done.stdout


def _digest(package: Path) -> str:
    total = hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        total.update(path.relative_to(package).as_posix().encode() + path.read_bytes())
    return total.hexdigest()[:12]


def of(commit: str | None) -> Side:
    """A commit, or with `None` this checkout as it is now."""
    revision = f"{commit or 'HEAD'}^{{commit}}"
    name = _git("rev-parse", "--short=7", "--verify", "--end-of-options", revision).decode().strip()
    (LOCAL / "code").mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=LOCAL) as scratch:
        copy = Path(scratch, "copy")
        if commit is None:
            shutil.copytree(ROOT / PACKAGE, copy / PACKAGE)  # Compiled loops come along.
            name += "+" * bool(_git("status", "--porcelain", "--", PACKAGE))
        else:
            with tarfile.open(fileobj=io.BytesIO(_git("archive", name, PACKAGE))) as archive:
                archive.extractall(copy, filter="data")
        code = _digest(copy / PACKAGE)
        if not (folder := LOCAL / "code" / code).exists():
            copy.rename(folder)
    return Side(name, code, folder)
