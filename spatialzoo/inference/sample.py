"""One call that fits any model."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from spatialzoo.composition.pymc_model import composed_of, is_composed
from spatialzoo.errors import InputError, require_choice, require_count, require_probability, warn
from spatialzoo.inference.fit import Settings, fit, refuse_improper
from spatialzoo.inference.results.cautions import warn_of_problems
from spatialzoo.inference.results.log_likelihood import TERMS, Terms
from spatialzoo.inference.results.record import bytes_for_each_draw
from spatialzoo.randomness import Seed, generator
from spatialzoo.recognition.recognise import recognise
from spatialzoo.recognition.refusal import NotLatentGaussian
from spatialzoo.runtime.memory import require_room_to_fit
from spatialzoo.runtime.parallel import Runner, available_cores
from spatialzoo.runtime.progress import can_show_progress
from spatialzoo.structure import Structure

METHODS = ("auto", "nuts", "gibbs", "laplace")
DEFAULT_BYTES = {1000: 1.2e9, 500: 1.2e9, 250: 5e9}  # the most that so many draws may take


def sample(
    model: pm.Model | None = None,
    *,
    method: str = "auto",
    draws: int | None = None,
    tune: int | None = None,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    target_accept: float = 0.85,
    hold_at_mode: bool = False,
    log_likelihood: Terms = "integrated",
) -> xr.DataTree:
    """Fit a model. An interrupt returns the draws so far.

    Parameters
    ----------
    model : pymc.Model, optional
        Any PyMC model; by default that of the enclosing `with` block. If it is not latent Gaussian,
        NUTS samples the whole of it, and a warning says why.
    method : {"auto", "gibbs", "nuts", "laplace"}, default "auto"
        "gibbs" and "nuts" are exact, and "auto" is whichever suits the model. "laplace" is
        approximate, and gives the marginal likelihood.
    draws : int, optional
        For each chain: 1,000, or fewer with a warning where they would take over 1.2 GB. Left at
        its default, Gibbs also runs for up to eight times as long, and thins, until it converges.
    tune : int, optional
        Warm-up iterations for each chain. By default, as many as the model needs.
    chains : int, default 4
        The number of chains.
    cores : int, optional
        How many chains run at once. By default, as many as there are cores.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws, whatever the number of cores.
    progressbar : bool, default True
        Whether to show progress in a terminal or a notebook.
    target_accept : float, default 0.85
        The acceptance rate at which NUTS aims. Raise it if there are divergences.
    hold_at_mode : bool, default False
        For Laplace: keep the hyperparameters at their mode, in place of integrating over them.
    log_likelihood : {"integrated", "conditional", False}, default "integrated"
        "integrated" terms have latent values integrated out, which makes `az.loo` reliable.
        "conditional" terms are log p(y | the draw), as in PyMC. False keeps none, and is faster.

    Returns
    -------
    xarray.DataTree
        A fit for ArviZ, with the groups posterior, log_likelihood, sample_stats and observed_data.
        Integrated terms add the group waic, and Laplace adds mode.
    """
    require_choice("method", method, METHODS)
    require_choice("log_likelihood", log_likelihood, TERMS)
    given = {"draws": draws, "cores": cores}
    require_count(1, chains=chains, **{name: x for name, x in given.items() if x is not None})
    require_count(0, tune=0 if tune is None else tune)
    require_probability(target_accept=target_accept)
    if hold_at_mode and method != "laplace":
        raise InputError('hold_at_mode is an approximation, so it needs method="laplace".')
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise InputError(
            "The first argument must be a model, such as a factory in sz.models gives."
        )
    rng, runner = generator(random_seed), Runner(cores or available_cores(), progressbar)
    persist = draws is None and chains > 1
    settings = Settings(
        method, draws or 1000, tune, chains, target_accept, hold_at_mode, persist, log_likelihood
    )

    try:
        structure = recognise(model)
    except NotLatentGaussian as reason:
        return _sample_whole_model(model, str(reason), settings, rng, runner)
    structure.require_fittable()
    settings = replace(settings, draws=draws or _default_draws(structure, chains))
    idata = fit(structure, settings, rng, runner)
    _add_deterministics(model, idata)
    warn_of_problems(structure, idata)
    return idata


def whole_model_notice(reason: str) -> str:
    return f"Sampling the whole model with NUTS, which can be much slower, because {reason}."


def _sample_whole_model(
    model: pm.Model, reason: str, settings: Settings, rng: np.random.Generator, runner: Runner
) -> xr.DataTree:
    """PyMC's own sampler, for a model that is not latent Gaussian."""
    if is_composed(model):
        structure = composed_of(model).structure
        refuse_improper(structure)
        structure.require_fittable()
        require_room_to_fit(bytes_for_each_draw(structure), settings.chains, settings.draws)
    warn(whole_model_notice(reason))
    idata = pm.sample(
        settings.draws,
        tune=1000 if settings.tune is None else settings.tune,
        chains=settings.chains,
        cores=runner.cores,
        target_accept=settings.target_accept,
        progressbar=runner.progressbar and can_show_progress(),
        random_seed=int(rng.integers(2**31)),
        model=model,
    )
    if settings.log_likelihood and model.observed_RVs:
        pm.compute_log_likelihood(idata, model=model, progressbar=False)
    idata.attrs |= {"method": "nuts", "approximate": 0}
    return idata


def _default_draws(structure: Structure, chains: int) -> int:
    each = chains * bytes_for_each_draw(structure)
    draws = next((count for count, most in DEFAULT_BYTES.items() if count * each <= most), 125)
    if draws < 1000:
        warn(
            f"Taking {draws} draws in each chain, since 1,000 would need {each / 1e6:.1f} GB. "
            "Pass `draws` to choose for yourself."
        )
    return draws


def _add_deterministics(model: pm.Model, idata: xr.DataTree) -> None:
    names = [each.name for each in model.deterministics if each.name not in idata["posterior"]]
    if names:
        posterior = idata["posterior"].to_dataset()
        added = pm.compute_deterministics(
            posterior, var_names=names, model=model, progressbar=False
        )
        idata["posterior"] = posterior.assign({name: added[name] for name in names})
