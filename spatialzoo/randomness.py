"""Random numbers from whatever a user passes as `random_seed`."""

from collections.abc import Sequence

import numpy as np

from spatialzoo.errors import InputError

type Seed = (
    int
    | Sequence[int]
    | np.random.Generator
    | np.random.RandomState
    | np.random.SeedSequence
    | None
)


def generator(random_seed: Seed) -> np.random.Generator:
    """A generator that can spawn independent streams, which a legacy `RandomState` cannot."""
    try:
        rng = np.random.default_rng(random_seed)
    except (TypeError, ValueError):
        raise InputError(
            f"random_seed={random_seed!r} cannot be used. Give a whole number from zero up."
        ) from None
    if isinstance(rng.bit_generator.seed_seq, np.random.SeedSequence):
        return rng
    return np.random.default_rng(rng.integers(2**63))
