"""Any PyMC model in words and formulas, with the way in which it would be fitted."""

from dataclasses import replace

import pymc as pm

from spatialzoo.composition.description import ModelDescription, describe_variables
from spatialzoo.composition.shown import ShownModel
from spatialzoo.inference.sample import whole_model_notice
from spatialzoo.priors.terms.presentation import quoted
from spatialzoo.recognition.recognise import recognise
from spatialzoo.recognition.refusal import NotLatentGaussian
from spatialzoo.structure import Structure


def describe(model: pm.Model) -> ModelDescription:
    """A model's formula, family, terms and priors, and the engine that suits it.

    For a model that you wrote or added to, it says which variables are taken as latent and which
    as hyperparameters, or else what prevents the fast engines. Nothing is sampled.

    Parameters
    ----------
    model : pymc.Model
        Any PyMC model.

    Returns
    -------
    ModelDescription
        It prints as text, and a notebook shows it as mathematics.

    Examples
    --------
    >>> import spatialzoo as sz
    >>> table = sz.examples.colliery_disasters()
    >>> print(sz.describe(sz.models.coal_mining("disasters ~ 1", table, time="year")))
    Counts over time, CAR field
    disasters ~ 1
    ...
    """
    try:
        inference = _inference(recognise(model))
    except NotLatentGaussian as reason:
        inference = whole_model_notice(str(reason))
    if isinstance(model, ShownModel):
        return replace(model._description(), inference=inference)
    parts = [
        *describe_variables(model, model.observed_RVs, "The observations:"),
        *describe_variables(model, model.free_RVs, "The priors:"),
        *describe_variables(model, model.potentials, "The potentials:"),
        *describe_variables(model, model.deterministics, "The derived quantities:"),
    ]
    return ModelDescription(model.name or "PyMC model", "", parts, {}, inference)


def _inference(structure: Structure) -> str:
    sizes = [f"{x.name} ({x.size:,} value{'s' * (x.size != 1)})" for x in structure.vectors]
    names = list(dict.fromkeys(label.partition("[")[0] for label in structure.theta_labels))
    words = f"The model is latent Gaussian. Its latent variables are {', '.join(sizes)}. "
    words += (
        f"Its hyperparameters are {', '.join(names)}. " if names else "It has no hyperparameter. "
    )
    if structure.improper:
        return words + (
            f"The flat prior on the log of {quoted(structure.improper)} makes the posterior "
            'improper, so only method="laplace" fits it.'
        )
    if structure.given(structure.start).likelihood.noise_sd() is not None:
        return words + "sz.sample uses Gibbs, with the latent values integrated out exactly."
    return words + "sz.sample uses Gibbs, and switches to NUTS if that mixes slowly in warm-up."
