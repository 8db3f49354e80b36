"""Refuses at once a job that cannot fit in memory. The estimates err on the low side."""

from spatialzoo.errors import InputError
from spatialzoo.files import size_in_words
from spatialzoo.runtime.machine import available_bytes

FACTORS_ON_A_CORE = 4  # the current one, the proposed one, the workspace and the selected inverse
TOO_SMALL_TO_ASK = 20e6  # bytes, below which the system is not asked how much is free
USABLE = 0.8  # the share of the free memory that advice counts on, since the estimates are low
FEWEST_USEFUL_DRAWS = 100  # if fewer would fit, the advice is to make the model smaller
BYTES_FOR_A_PREDICTION = 16  # a mean and a response, for each draw


def require_room_to_fit(
    draw_bytes: int, chains: int, draws: int, factor_bytes: int = 0, cores: int = 1
) -> None:
    # Chains with large factors wait for a core.
    each, factors = int(chains) * draw_bytes, FACTORS_ON_A_CORE * min(cores, chains) * factor_bytes
    needed = each * int(draws) + factors
    if needed < TOO_SMALL_TO_ASK or needed <= (free := available_bytes()):
        return
    most = int(USABLE * (free - factors) // each)
    if most >= FEWEST_USEFUL_DRAWS:
        remedy = f"Reduce `draws` to {most:,} or fewer, or use fewer `chains`."
        remedy += " With `store`, the draws go to disk instead."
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


def require_room_to_predict(draws: int, values: int) -> None:
    needed = BYTES_FOR_A_PREDICTION * int(draws) * int(values)
    if needed < TOO_SMALL_TO_ASK or needed <= (free := available_bytes()):
        return
    most = int(USABLE * free / BYTES_FOR_A_PREDICTION / draws)
    raise InputError(
        f"Predicting {values:,} values from {draws:,} draws needs about {size_in_words(needed)} of "
        f"memory, and {size_in_words(free)} is free. Predict at most "
        f"{most:,} at a time, or use a fit with fewer draws."
    )
