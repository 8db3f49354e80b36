"""Distributions of a response. Pass one's name as `family`, or an instance of your own."""

from spatialzoo.errors import require_choice
from spatialzoo.families.binomial import Bernoulli, Binomial
from spatialzoo.families.family import Family
from spatialzoo.families.gaussian import Gaussian
from spatialzoo.families.negative_binomial import NegativeBinomial
from spatialzoo.families.poisson import Poisson

__all__ = ["Family"]

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Gaussian(), Poisson(), NegativeBinomial(), Bernoulli(), Binomial())
}


def as_family(family: str | Family) -> Family:
    if isinstance(family, Family):
        return family
    require_choice("family", family, FAMILIES)
    return FAMILIES[family]
