"""Distributions of a response. Pass one's name as `family`, or an instance of your own."""

from spatialzoo import arraymath
from spatialzoo.errors import require_choice
from spatialzoo.families.beta import Beta
from spatialzoo.families.binomial import Bernoulli, Binomial
from spatialzoo.families.family import Family
from spatialzoo.families.gamma import Gamma
from spatialzoo.families.gaussian import Gaussian
from spatialzoo.families.lognormal import LogNormal
from spatialzoo.families.negative_binomial import NegativeBinomial
from spatialzoo.families.ordinal import Ordinal
from spatialzoo.families.poisson import Poisson
from spatialzoo.families.student_t import StudentT
from spatialzoo.families.tweedie import Tweedie
from spatialzoo.families.zeros import Hurdle, ZeroInflated

__all__ = ["Family", "Hurdle", "ZeroInflated", "arraymath"]

_COUNTS = Poisson(), NegativeBinomial(), Binomial()
_AMOUNTS = Gamma(), LogNormal(), Beta()
FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *(Gaussian(), StudentT(), Bernoulli(), *_COUNTS, *_AMOUNTS, Tweedie(), Ordinal()),
        *map(ZeroInflated, _COUNTS),
        *map(Hurdle, (*_COUNTS, *_AMOUNTS)),
    )
}


def as_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    require_choice("family", family, FAMILIES)
    return FAMILIES[family]
