"""Between some of a model's variables and their free values, which PyMC's samplers move."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable, graph_replace

from spatialzoo.precision.interpreter import Interpreted
from spatialzoo.recognition.latents import ModelGraph
from spatialzoo.structure import Values


class FreeValues:
    """`flat` stands for the free values end to end. The variables' priors read no others."""

    def __init__(self, graph: ModelGraph, variables: Sequence[Variable]) -> None:
        model, example = graph.model, graph.example
        self.names, self.keys = (
            [rv.name for rv in variables],
            [model.rvs_to_values[rv].name for rv in variables],
        )
        forward = []
        for rv in variables:
            transform, value = model.rvs_to_transforms[rv], graph.value[rv]
            inputs = graph.distribution[rv].owner.inputs
            forward.append(value if transform is None else transform.forward(value, *inputs))
        self.shapes = [example.shape(each) for each in forward]
        self.ends = np.cumsum([0, *map(example.size, forward)]).tolist()
        self.start = np.concatenate([[], *map(example.value, forward)], axis=None)
        self.flat = example.add(pt.tensor("free", shape=self.start.shape), self.start)
        self._forward = Interpreted(
            [graph.value[rv] for rv in variables], [example.folded(each) for each in forward]
        )
        self._swaps = {}
        for rv, shape, first, end in zip(
            variables, self.shapes, self.ends, self.ends[1:], strict=False
        ):
            part = self.flat[first:end].reshape(shape) if shape else self.flat[first]
            value = model.rvs_to_values[rv]
            self._swaps[value] = value.type.filter_variable(part)
        natural = self.in_terms_of_flat(model.replace_rvs_by_values(list(variables)))
        self.natural = dict(zip((graph.value[rv] for rv in variables), natural, strict=True))
        self._backward = Interpreted([self.flat], [example.folded(each) for each in natural])

    def values(self, point: Values) -> Values:
        """The reverse of `of` and then `point`."""
        flat = np.concatenate([[], *(point[key] for key in self.keys)], axis=None)
        return dict(zip(self.names, self._backward(flat), strict=True))

    def in_terms_of_flat(self, expressions: list[Variable]) -> list[Variable]:
        """For expressions in the model's own value variables."""
        return graph_replace(expressions, self._swaps, strict=False)

    def of(self, values: Values) -> np.ndarray:
        free = self._forward(*(np.asarray(values[name]) for name in self.names))
        return np.concatenate([[], *free], axis=None)

    def point(self, flat: np.ndarray) -> Values:
        """As PyMC names and shapes it."""
        parts = zip(self.keys, np.split(flat, self.ends[1:-1]), self.shapes, strict=False)
        return {key: part.reshape(shape) for key, part, shape in parts}
