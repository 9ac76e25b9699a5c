"""The wheel's build hook, which spares the first run its compiling."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

MAX_SECONDS = 600


class Prebuild(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = TemporaryDirectory()
        if version == "editable":
            return
        script, folder = Path(self.root, "scripts", "prebuild.py"), self._scratch.name
        try:
            subprocess.run([sys.executable, "-B", script, folder], check=True, timeout=MAX_SECONDS)
        except (OSError, subprocess.SubprocessError):
            self.app.display_warning("The loops were not prebuilt, so the first run compiles them.")
            return
        build_data["force_include"][folder] = "sbi_semple/kernels/prebuilt"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
