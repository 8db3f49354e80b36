"""The memory and the cores that this process may use, in a container or a batch job too."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil


def available_cores(root: Path = Path("/")) -> int:
    """The least that the process's affinity and the CPU quotas of its cgroups allow."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = []
    for folder in _cgroups("cpu", root):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = " ".join(_text(folder / name) for name in names).split()
        if len(words) == 2 and words[0].isdigit():  # "max" and "-1" mean no quota
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min([cores or 1, *quotas])


def available_bytes(root: Path = Path("/")) -> float:
    """What this process can still take: the least that the machine and its cgroups allow."""
    machine = _counts(root / "proc/meminfo")
    if "MemAvailable:" in machine:
        free = 1024.0 * (machine["MemAvailable:"] + machine.get("SwapFree:", 0))
    else:  # macOS and Windows make room by compressing and paging out other programs
        free = psutil.virtual_memory().total
    return max(min([free, *_room_in_cgroups(root)]), 0)


def _room_in_cgroups(root: Path) -> Iterator[float]:
    """Cached files give way, so they do not count as used."""
    versions = {
        "memory.max": ("anon", "shmem"),
        "memory.limit_in_bytes": ("total_rss", "total_shmem"),
    }
    for folder in _cgroups("memory", root):
        for limit_file, used in versions.items():
            if (limit := _text(folder / limit_file).strip()).isdigit():
                counts = _counts(folder / "memory.stat")
                yield int(limit) - sum(counts.get(name, 0) for name in used)


def _cgroups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's cgroup and its ancestors, since a limit may stand on any."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            own = Path(path.lstrip("/"))
            yield from (mount / group for group in (own, *own.parents))


def _text(path: Path) -> str:
    try:
        return path.read_text("utf-8", errors="replace")
    except OSError:
        return ""


def _counts(path: Path) -> dict[str, int]:
    lines = (line.split() for line in _text(path).splitlines())
    return {words[0]: int(words[1]) for words in lines if words[1:] and words[1].isdigit()}
