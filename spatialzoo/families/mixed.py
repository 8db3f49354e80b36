"""Several responses, each with a family of its own."""

from collections.abc import Sequence
from typing import Any, NoReturn

from spatialzoo.errors import InputError
from spatialzoo.families.family import Family


class Mixed(Family):
    """It says what the families have in common. Their behaviour comes by `for_response`."""

    def __init__(self, families: Sequence[Family]) -> None:
        self._families = families
        self.name = " and ".join(dict.fromkeys(each.name for each in families))
        self.counts = all(each.counts for each in families)
        kinds = {each.exposure for each in families} - {None}
        if len(kinds) > 1:
            raise InputError(
                "A model has one `exposure`, which cannot be both a binomial response's trials and "
                "a factor of another's mean. Fit these responses apart."
            )
        self.exposure = next(iter(kinds), None)

    @property
    def mean_is_exp(self) -> bool:
        return all(each.mean_is_exp for each in self._families)

    def for_response(self, response: int) -> Family:
        return self._families[response]

    def _refuse(self, *arguments: Any, **parameters: Any) -> NoReturn:
        raise TypeError("Each response has its own family, which `for_response` gives.")

    log_density = mean = cdf = centre = keywords = _refuse
