"""Time, memory, energy and the machine's description."""

import os
import platform
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch

from sbi_semple import __version__

PHASES = ("simulate", "fit", "sample")
RAPL = Path("/sys/class/powercap")
PACKAGES = ("sbi", "sbibm", "torch", "numpy", "scikit-learn", "pot", "numba")


class Clock:
    """Wall and CPU seconds by phase. Time in a nested phase is not counted in the outer one."""

    def __init__(self) -> None:
        self.wall, self.cpu = dict.fromkeys(PHASES, 0.0), dict.fromkeys(PHASES, 0.0)
        self._active: list[str] = []

    @contextmanager
    def phase(self, name: str) -> Iterator[None]:
        wall, cpu = time.perf_counter(), time.process_time()
        self._active.append(name)
        try:
            yield
        finally:
            self._active.pop()
            for totals, spent in (
                (self.wall, time.perf_counter() - wall),
                (self.cpu, time.process_time() - cpu),
            ):
                totals[name] += spent
                if self._active:
                    totals[self._active[-1]] -= spent


def peak_memory_mb() -> float | None:
    """This process's peak resident memory, or None where the system does not say."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's peak.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    if sys.platform != "darwin":
        return None
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


class EnergyMeter:
    """Joules used by the machine's CPU packages and DRAM, from RAPL counters.

    Counters wrap around, so `read` must be called at least every few minutes.
    """

    def __init__(self, root: Path = RAPL) -> None:
        self._joules = 0.0
        try:
            zones = [
                zone
                for zone in root.glob("intel-rapl:*")
                if (zone / "name").read_text().startswith(("package", "dram"))
            ]
            self._last = {zone: int((zone / "energy_uj").read_text()) for zone in zones}
        except (OSError, ValueError):
            self._last = {}

    def read(self) -> float | None:
        """The energy since this meter was made, or None if it is not measured."""
        try:
            for zone, last in self._last.items():
                self._last[zone] = now = int((zone / "energy_uj").read_text())
                self._joules += (now - last) % int((zone / "max_energy_range_uj").read_text()) / 1e6
        except (OSError, ValueError):
            self._last = {}
        return self._joules if self._last else None


def environment() -> dict[str, Any]:
    """Versions and hardware."""
    versions = {"python": platform.python_version(), "sbi-semple": __version__}
    for name in PACKAGES:
        try:
            versions[name] = version(name)
        except PackageNotFoundError:
            continue
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists() and "model name" in (text := info.read_text()):
        processor = text.split("model name")[1].splitlines()[0].strip("\t: ")
    hardware = {"processor": processor, "cores": os.cpu_count(), "threads": torch.get_num_threads()}
    return {"versions": versions, "hardware": hardware | {"system": platform.system()}}
