"""A composed model in words and formulas, gathered from its families, terms and priors."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.printing import str_for_dist, str_for_potential_or_deterministic

from spatialzoo.composition.model import ComposedModel
from spatialzoo.priors.hyperpriors.covariance import LKJ, InverseWishart
from spatialzoo.priors.terms.presentation import Context, Description, quoted, tex
from spatialzoo.priors.terms.term import Term

TEXT_WIDTH = 100
_RECORDING = {
    "weight": "Each log density is weighted by",
    "low": "The lower limit of censoring is",
    "high": "The upper limit of censoring is",
}


@dataclass(frozen=True, repr=False)
class ModelDescription:
    """Prints as text, and shows as mathematics in a notebook."""

    title: str
    formula: str  # as the user wrote it; empty for a model written in PyMC
    parts: Sequence[Description]
    priors: dict[str, str]  # by the parameter's label
    inference: str = ""

    def __repr__(self) -> str:
        blocks = ["\n".join(filter(None, [self.title, self.formula]))]
        blocks += [_paragraph(part.words, part.formula.splitlines()) for part in self.parts]
        if self.priors:
            width = max(map(len, self.priors))
            rows = [f"{name:<{width}}  {prior}" for name, prior in self.priors.items()]
            blocks.append(_paragraph("Priors:", rows))
        return "\n\n".join(filter(None, [*blocks, _paragraph(self.inference, [])]))

    def __contains__(self, text: str) -> bool:
        return text in str(self)

    def _repr_markdown_(self) -> str:
        blocks = [f"**{_literal(self.title)}**", _literal(self.formula)]
        for part in self.parts:
            blocks += [_literal(part.words), _display(_equations(part))]
        if self.priors:
            rows = [f"| {_literal(name)} | {_literal(x)} |" for name, x in self.priors.items()]
            blocks.append("\n".join(["| Parameter | Prior |", "|:--|:--|", *rows]))
        return "\n\n".join(filter(None, [*blocks, _literal(self.inference)]))

    def _repr_latex_(self) -> str:
        lines = [tex(each) for each in (self.title, self.formula) if each]
        lines += [line for part in self.parts for line in _equations(part)]
        lines += [rf"{tex(name)}: \quad {tex(prior)}" for name, prior in self.priors.items()]
        return _display(lines)


def _paragraph(words: str, lines: Sequence[str]) -> str:
    return "\n".join([*textwrap.wrap(words, TEXT_WIDTH), *(f"    {line}" for line in lines)])


def _equations(part: Description) -> list[str]:
    return part.latex.splitlines() or [tex(line) for line in part.formula.splitlines()]


def _display(lines: Sequence[str]) -> str:
    return r"$$\begin{array}{l} " + r" \\ ".join(lines) + r" \end{array}$$" if lines else ""


def _literal(text: str) -> str:
    """A user's names stay text. MathJax would find an escaped dollar sign, but not in a span."""
    escaped = re.sub(r"[\\`*\[\]<>&|#\n]|\b_|_\b|~(?! )", lambda found: f"&#{ord(found[0])};", text)
    return escaped.replace("$", "<span>&#36;</span>")


def describe_composed(composed: ComposedModel, added: Sequence[Description]) -> ModelDescription:
    parts = [*_responses(composed), _predictors(composed)]
    parts += [term.description(context) for term, context in terms_in_context(composed)]
    priors = priors_in_words(composed)
    return ModelDescription(
        composed.recipe.title, composed.recipe.formula, [*parts, *added], priors
    )


def describe_variables(model: pm.Model, variables: Sequence[Any], words: str) -> list[Description]:
    """PyMC's own line for each of these variables, potentials and deterministics."""
    named = set(model.named_vars.values())

    def line(variable: Any, formatting: str) -> str:
        if variable in model.basic_RVs:
            return str_for_dist(variable, formatting, named_vars=named).strip("$")
        kind = "Potential" if variable in model.potentials else "Deterministic"
        return str_for_potential_or_deterministic(variable, formatting, True, kind, named).strip(
            "$"
        )

    formulas = ("\n".join(line(x, form) for x in variables) for form in ("plain", "latex"))
    return [Description(words, *formulas)] if variables else []


def terms_in_context(
    composed: ComposedModel, threshold: float | None = None, shapes: Any = None
) -> list[tuple[Term, Context]]:
    """Each term, with what it may know of the model."""
    y, families = composed.y, composed.families
    counts = all(family.counts for family in families)
    level = np.nanmean(y) if counts else np.nanquantile(y, 0.75)
    context = Context(
        data=composed.recipe.data,
        fields=(),
        responses=composed.design.responses,
        by_response=bool(composed.parameters.response_axis),
        has_rate=all(family.exposure == "rate" for family in families),
        usual_level=(float(f"{level:.3g}"), "the mean" if counts else "the upper quartile"),
        threshold=threshold,
        shapes=shapes,
    )
    return [(term, context._replace(fields=fields)) for term, fields in composed.bound_terms]


def priors_in_words(composed: ComposedModel) -> dict[str, str]:
    """Every prior with its numbers, by the parameter's label."""
    words = {label: str(prior) for label, prior in composed.structure.marginal_priors().items()}
    for name, given in composed.recipe.priors.items():
        if isinstance(given, LKJ | InverseWishart):
            words[name] = repr(given)
        elif isinstance(given, str):
            words[name] = f"Equal to {given}"
    for name, value in composed.parameters.fixed.items():
        words[name] = "Fixed at " + ", ".join(f"{number:.4g}" for number in np.ravel(value))
    return words


def _responses(composed: ComposedModel) -> list[Description]:
    """A part for each family, with the responses that have it."""
    groups: dict[str, list[str]] = {}
    for response, family in zip(composed.design.responses, composed.families, strict=True):
        groups.setdefault(family.name, []).append(response)
    parts, exposure = [], composed.recipe.exposure
    for name, family in {family.name: family for family in composed.families}.items():
        words = "Each of" if len(groups[name]) > 1 else "The response"
        words += f" {quoted(groups[name])} is {family.summary or 'of a family of its own'}"
        if exposure and family.mean_is_exp:
            words += f", whose mean is proportional to “{exposure}”"
        elif exposure and family.exposure == "rate":
            words += f", with the exposure “{exposure}”"
        elif exposure and family.exposure == "trials":
            words += f" among “{exposure}” trials"
        words += f". Its family is “{name}”" + f", with the {family.link} link" * bool(family.link)
        parts.append(Description(f"{words}.", family.formula or f"y ~ {name}(η)", family.latex))
    return parts


def _predictors(composed: ComposedModel) -> Description:
    formulas, latex, exposure = [], [], composed.recipe.exposure
    for number, predictor in enumerate(composed.predictors):
        sums = [("xᵀβ", r"x^\top \beta")] * bool(predictor.coefficients.size)
        left = "η", r"\eta"
        if number:
            sums = [(f"xᵀ {predictor.beta}", rf"x^\top {tex(predictor.beta)}")] * len(sums)
            left = (name := f"{predictor.link} {predictor.name}"), tex(name)
        elif exposure and any(family.exposure == "rate" for family in composed.families):
            sums.insert(0, (f"log({exposure})", rf"\log({tex(exposure)})"))
        sums += [(each.text, tex(each.text)) for each in predictor.offsets]
        sums += [(field.name, tex(field.name)) for field in predictor.fields]
        formulas.append(f"{left[0]} = {' + '.join(text for text, _ in sums)}")
        latex.append(f"{left[1]} = {' + '.join(text for _, text in sums)}")
    words = "The linear predictor is η."
    if composed.covariates:
        words += f" The covariates x come from {quoted(composed.covariates)}."
    for role, values in composed.of_response.items():
        words += f" {_RECORDING[role]} “{values.text}”."
    return Description(words, "\n".join(formulas), "\n".join(latex))
