"""The forms in which a user may give priors, for annotations."""

from collections.abc import Mapping

# A dict of distributions or numbers by name, the name of a set such as "paper", or both.
type Priors = Mapping[str, object] | str | tuple[str, Mapping[str, object]] | None
