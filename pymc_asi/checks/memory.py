"""Refusing a request that can't fit, before any work is done."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

NEGLIGIBLE_BYTES = 1e7
ROOT = Path("/")


def require_memory(n_bytes: float, what: str, cure: str) -> None:
    """Allow up to half of the memory, since working copies need the rest."""
    limits = {"this machine has": float(psutil.virtual_memory().total)}
    if n_bytes > NEGLIGIBLE_BYTES:  # Not worth reading files for, if less.
        limits["this container or job may use"] = min(_of_control_groups(), default=math.inf)
        limits["this process's limit leaves"] = min(_of_process(), default=math.inf)
    whose = min(limits, key=limits.__getitem__)
    if n_bytes > limits[whose] / 2:
        raise MemoryError(
            f"{what} would take {n_bytes / 1e9:,.1f} GB, and {whose} "
            f"{limits[whose] / 1e9:,.1f} GB. {cure}"
        )


def _of_control_groups() -> Iterator[float]:
    """As Docker, Kubernetes and Slurm set them, in either version. Each parent's holds too."""
    for line in _lines("proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):
                yield from map(
                    float, filter(str.isdigit, _lines("sys/fs/cgroup", controllers, folder, name))
                )


def _of_process() -> Iterator[float]:
    """What is left of `ulimit -v` and `ulimit -d`."""
    used = dict(line.split(":", 1) for line in _lines("proc/self/status") if ":" in line)
    for line in _lines("proc/self/limits"):
        for name, key in (("Max address space", "VmSize"), ("Max data size", "VmData")):
            if line.startswith(name) and (limit := line.split()[3]).isdigit():
                yield max(0.0, float(limit) - 1024 * float(used.get(key, "0").split()[0]))


def _lines(*path: str | Path) -> list[str]:
    with suppress(OSError):
        return ROOT.joinpath(*path).read_text(errors="replace").splitlines()
    return []
