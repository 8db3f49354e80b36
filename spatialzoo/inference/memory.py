"""Refuses at once a job that cannot fit in memory. The estimates err on the low side."""

import os
from collections.abc import Iterator
from pathlib import Path

from spatialzoo.errors import InputError
from spatialzoo.inference.record import bytes_for_each_draw
from spatialzoo.inference.target import Target
from spatialzoo.models.latent import LatentModel

FACTORS_ON_A_CORE = 4  # the current one, the proposed one, the workspace and the selected inverse
TOO_SMALL_TO_ASK = 20e6  # bytes


def available_bytes(root: Path = Path("/")) -> float:
    """What this process can still take: the least that the machine and its cgroups allow."""
    machine = _counts(root / "proc/meminfo")
    if "MemAvailable:" in machine:
        free = 1024.0 * (machine["MemAvailable:"] + machine.get("SwapFree:", 0))
    elif "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        free = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    else:
        free = float("inf")
    return max(min([free, *_room_in_cgroups(root)]), 0)


def _room_in_cgroups(root: Path) -> Iterator[float]:
    """A limit may stand on any ancestor. Cached files give way, so they do not count as used."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers:
            mount, limit_file, used = "", "memory.max", ("anon", "shmem")
        elif "memory" in controllers.split(","):
            mount, limit_file, used = (
                "memory",
                "memory.limit_in_bytes",
                ("total_rss", "total_shmem"),
            )
        else:
            continue
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / mount / group
            if (limit := _text(folder / limit_file).strip()).isdigit():
                counts = _counts(folder / "memory.stat")
                yield int(limit) - sum(counts.get(name, 0) for name in used)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _counts(path: Path) -> dict[str, int]:
    lines = (line.split() for line in _text(path).splitlines())
    return {words[0]: int(words[1]) for words in lines if words[1:] and words[1].isdigit()}


def require_room_to_fit(
    latent: LatentModel, chains: int, draws: int, target: Target | None = None, cores: int = 1
) -> None:
    """Without a target, only the draws are counted, which takes no analysis of the model."""
    each, factors = int(chains) * bytes_for_each_draw(latent), 0
    if target is not None:
        held = FACTORS_ON_A_CORE * min(cores, chains)  # chains with large factors wait for a core
        factors = 8 * held * int(target.pattern.elimination.counts.sum())
    needed = each * int(draws) + factors
    if needed < TOO_SMALL_TO_ASK or needed <= (free := available_bytes()):
        return
    most = int(0.8 * (free - factors) // each)
    if most >= 100:
        remedy = f"Reduce `draws` to {most:,} or fewer, or use fewer `chains`."
    else:
        remedy = (
            "Use fewer `chains` and `cores`, or make the field smaller: a coarser mesh, a longer "
            "`mesh_step`, or fewer areas, times or neighbours."
        )
    share = f", of which {_size(factors)} is for its sparse factors" if factors else ""
    raise InputError(
        f"This fit of {chains} chains of {draws:,} draws needs about {_size(needed)} of "
        f"memory{share}, and {_size(free)} is free. {remedy}"
    )


def require_room_to_predict(draws: int, cells: int) -> None:
    """Each draw of each cell has a mean and a response."""
    needed = 16 * int(draws) * int(cells)
    if needed < TOO_SMALL_TO_ASK or needed <= (free := available_bytes()):
        return
    raise InputError(
        f"Predicting {cells:,} values from {draws:,} draws needs about {_size(needed)} of memory, "
        f"and {_size(free)} is free. Predict at most {int(0.8 * free / 16 / draws):,} at a time, "
        "or thin the draws, as with idata.isel(draw=slice(None, None, 10))."
    )


def _size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"
