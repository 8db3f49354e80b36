"""One call that fits any model."""

import pymc as pm
import xarray as xr

from spatialzoo.errors import InputError, require_choice, require_count, require_probability, warn
from spatialzoo.inference import nuts
from spatialzoo.inference.fit import Settings, fit, refuse_improper
from spatialzoo.inference.log_likelihood import TERMS, Terms
from spatialzoo.inference.memory import require_room_to_fit
from spatialzoo.inference.parallel import Runner, available_cores
from spatialzoo.inference.record import bytes_for_each_draw
from spatialzoo.inference.verdict import warn_of_problems
from spatialzoo.models.latent import LatentModel
from spatialzoo.models.pymc_model import additions, is_composed, latent_of, unseen_additions
from spatialzoo.randomness import Seed, generator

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
    model
        From a factory or `compose`. If anything that changes the posterior has been added to it,
        NUTS samples the whole model, with a warning.
    method
        "gibbs" and "nuts" are exact, and "auto" is whichever suits the model. "laplace" is
        approximate, and gives the marginal likelihood.
    draws
        For each chain: 1,000, or fewer with a warning where they would take over 1.2 GB. Left at
        its default, Gibbs also runs for up to eight times as long, and thins, until it converges.
    tune
        Warm-up iterations for each chain. By default, as many as the model needs.
    chains, cores
        How many chains, and how many run at once; by default, as many as there are cores.
    random_seed
        Fixes the draws, whatever the number of cores.
    progressbar
        Whether to show progress in a terminal or a notebook.
    target_accept
        For NUTS. Raise it if there are divergences.
    hold_at_mode
        For Laplace: keep the hyperparameters at their mode, in place of integrating over them.
    log_likelihood
        "integrated" terms have latent values integrated out, which makes `az.loo` reliable.
        "conditional" terms are log p(y | the draw), as in PyMC. False keeps none, and is faster.

    Returns
    -------
    A DataTree for ArviZ, with the groups posterior, log_likelihood, sample_stats and
    observed_data. Integrated terms add the group waic, and Laplace adds mode.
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
    rng, runner = (
        generator(random_seed),
        Runner(cores or available_cores(), progressbar),
    )
    if not is_composed(model) or unseen_additions(model):
        if is_composed(model):
            refuse_improper(latent_of(model))
            require_room_to_fit(latent_of(model), chains, draws or 1000)
        idata = nuts.whole_model(model, draws or 1000, tune, chains, target_accept, rng, runner)
        if log_likelihood and model.observed_RVs:
            pm.compute_log_likelihood(idata, model=model, progressbar=False)
        return idata

    latent, persist = latent_of(model), draws is None and chains > 1
    draws = draws or _default_draws(latent, chains)
    settings = Settings(
        method, draws, tune, chains, target_accept, hold_at_mode, persist, log_likelihood
    )
    idata = fit(latent, settings, rng, runner)
    _add_deterministics(model, idata)
    warn_of_problems(latent, idata)
    return idata


def _default_draws(latent: LatentModel, chains: int) -> int:
    each = chains * bytes_for_each_draw(latent)
    draws = next((count for count, most in DEFAULT_BYTES.items() if count * each <= most), 125)
    if draws < 1000:
        warn(
            f"Taking {draws} draws in each chain, since 1,000 would need {each / 1e6:.1f} GB. "
            "Pass `draws` to choose for yourself."
        )
    return draws


def _add_deterministics(model: pm.Model, idata: xr.DataTree) -> None:
    names = [variable.name for variable in additions(model)]
    if names:
        posterior = idata["posterior"].to_dataset()
        added = pm.compute_deterministics(
            posterior, var_names=names, model=model, progressbar=False
        )
        idata["posterior"] = posterior.assign({name: added[name] for name in names})
