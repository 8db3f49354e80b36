"""Refuses at once a job that cannot fit in memory. The estimates err on the low side."""

from spatialzoo.errors import InputError
from spatialzoo.files import size_in_words
from spatialzoo.runtime.machine import available_bytes

FACTORS_ON_A_CORE = 4  # the current one, the proposed one, the workspace and the selected inverse
TOO_SMALL_TO_ASK = 20e6  # bytes


def require_room_to_fit(
    draw_bytes: int, chains: int, draws: int, factor_bytes: int = 0, cores: int = 1
) -> None:
    # Chains with large factors wait for a core.
    each, factors = int(chains) * draw_bytes, FACTORS_ON_A_CORE * min(cores, chains) * factor_bytes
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
    share = f", of which {size_in_words(factors)} is for its sparse factors" if factors else ""
    raise InputError(
        f"This fit of {chains} chains of {draws:,} draws needs about {size_in_words(needed)} of "
        f"memory{share}, and {size_in_words(free)} is free. {remedy}"
    )


def require_room_to_predict(draws: int, cells: int) -> None:
    """Each draw of each cell has a mean and a response."""
    needed = 16 * int(draws) * int(cells)
    if needed < TOO_SMALL_TO_ASK or needed <= (free := available_bytes()):
        return
    raise InputError(
        f"Predicting {cells:,} values from {draws:,} draws needs about {size_in_words(needed)} of "
        f"memory, and {size_in_words(free)} is free. Predict at most "
        f"{int(0.8 * free / 16 / draws):,} at a time, or use a fit with fewer draws."
    )
