"""One call that fits any model."""

import os
from dataclasses import asdict, replace
from math import ceil
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr

from spatialzoo.blocks import draw_ranges
from spatialzoo.composition.pymc_model import composed_of, is_composed
from spatialzoo.errors import InputError, require_choice, require_count, require_probability, warn
from spatialzoo.inference.fit import Settings, fit, refuse_improper
from spatialzoo.inference.results.cautions import warn_of_problems
from spatialzoo.inference.results.log_likelihood import TERMS, Terms
from spatialzoo.inference.results.pieces import bytes_for_each_draw
from spatialzoo.inference.results.store import Store, lazy, open_store
from spatialzoo.labelling import DRAW
from spatialzoo.randomness import Seed, generator
from spatialzoo.recognition.recognise import recognise
from spatialzoo.recognition.refusal import NotLatentGaussian
from spatialzoo.runtime.cluster import require_client
from spatialzoo.runtime.memory import require_room_to_fit
from spatialzoo.runtime.parallel import Runner, available_cores
from spatialzoo.runtime.progress import can_show_progress
from spatialzoo.structure import Structure

if TYPE_CHECKING:
    from distributed import Client

METHODS = ("auto", "nuts", "gibbs", "laplace")
DEFAULT_BYTES = {1000: 1.2e9, 500: 1.2e9, 250: 5e9}  # the most that so many draws may take
DRAWS_FOR_AN_EFFECTIVE_ONE = 8  # that `ess` makes room for, before chains are thinned
DRAWS_IN_A_CHUNK = 32  # of a deterministic in a store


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
    ess: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | None" = None,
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
        With `ess`, it is the most that a chain may take.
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
    ess : int, optional
        Gibbs stops once the bulk and tail effective sample sizes reach this and R-hat is at most
        1.01, and warns if it runs out of draws first. Laplace takes this many independent draws
        in all. NUTS cannot stop early, so it takes all its draws, and warns if they fall short.
    store : str or path, optional
        A folder, such as "fit.zarr", to which the draws go as they are made. The fit then reads
        them from there as they are needed. Repeat the call to resume a fit that was stopped, or to
        open one that has finished. A store of any other fit is refused.
    client : dask.distributed.Client, optional
        Runs the chains of Gibbs or Laplace on its cluster, with the same draws.

    Returns
    -------
    xarray.DataTree
        A fit for ArviZ, with the groups posterior, log_likelihood, sample_stats and observed_data.
        Integrated terms add the group waic, and Laplace adds mode.
    """
    require_choice("method", method, METHODS)
    require_choice("log_likelihood", log_likelihood, TERMS)
    given = {"draws": draws, "cores": cores, "ess": ess}
    require_count(1, chains=chains, **{name: x for name, x in given.items() if x is not None})
    require_count(0, tune=0 if tune is None else tune)
    require_probability(target_accept=target_accept)
    require_client(client)
    if hold_at_mode and method != "laplace":
        raise InputError('hold_at_mode is an approximation, so it needs method="laplace".')
    model = pm.Model.get_context(error_if_none=False) if model is None else model
    if not isinstance(model, pm.Model):
        raise InputError(
            "The first argument must be a model, such as a factory in sz.models gives."
        )
    rng, runner = generator(random_seed), Runner(cores or available_cores(), progressbar, client)
    seed = int(random_seed if isinstance(random_seed, Integral) else rng.integers(2**63))
    persist = draws is None and (chains > 1 or ess is not None) and method in ("auto", "gibbs")
    settings = Settings(
        method,
        draws or 1000,
        tune,
        chains,
        target_accept,
        hold_at_mode,
        persist,
        log_likelihood,
        ess,
    )

    try:
        structure = recognise(model)
    except NotLatentGaussian as reason:
        if store is not None or client is not None:
            raise InputError(
                f"`store` and `client` need a latent Gaussian model, and this is not one, because "
                f"{reason}. Leave them out."
            ) from None
        return _sample_whole_model(
            model, str(reason), settings, np.random.default_rng(seed), runner
        )
    structure.require_fittable()
    each = chains * bytes_for_each_draw(structure) if store is None else 0
    settings = replace(settings, draws=_draws(draws, settings, each))
    if store is None:
        idata = fit(structure, settings, np.random.default_rng(seed), runner)
        _add_deterministics(model, idata)
    else:
        call = asdict(settings) | {"draws": draws, "random_seed": seed}
        call["deterministics"] = sorted(each.name for each in model.deterministics)
        del call["persist"]  # it follows from the rest
        with open_store(store, structure, call, is_seeded=random_seed is not None) as opened:
            idata = _fit_in_store(model, structure, settings, runner, opened)
    warn_of_problems(structure, idata)
    return idata


def _fit_in_store(
    model: pm.Model, structure: Structure, settings: Settings, runner: Runner, store: Store
) -> xr.DataTree:
    if not store.is_finished:
        idata = fit(structure, settings, np.random.default_rng(store.seed), runner, store)
        _add_deterministics(model, idata, store)
        if idata.attrs.get("interrupted"):
            return idata
        store.finish(idata)
    return store.open()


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
    if settings.ess:
        idata.attrs["target_ess"] = settings.ess
        warn_of_problems(None, idata)
    return idata


def _draws(given: int | None, settings: Settings, each: int) -> int:
    """For each chain, where a draw from every chain takes `each` bytes of memory."""
    if settings.ess and settings.method == "laplace":
        needed = ceil(settings.ess / settings.chains)
        if given and given < needed:
            warn(f"ess={settings.ess} needs {needed} draws in each chain, and `draws` is {given}.")
        return min(given or needed, needed)
    if given:
        return given
    draws = next((count for count, most in DEFAULT_BYTES.items() if count * each <= most), 125)
    if settings.ess:
        share = ceil(settings.ess / settings.chains)
        affordable = int(DEFAULT_BYTES[1000] / max(each, 1))
        return max(draws, 2 * share, min(DRAWS_FOR_AN_EFFECTIVE_ONE * share, affordable))
    if draws < 1000:
        warn(
            f"Taking {draws} draws in each chain, since 1,000 would need {each / 1e6:.1f} GB. "
            "Pass `draws` to choose for yourself, or `store` to keep them on disk."
        )
    return draws


def _add_deterministics(model: pm.Model, idata: xr.DataTree, store: Store | None = None) -> None:
    names = [each.name for each in model.deterministics if each.name not in idata["posterior"]]
    if not names:
        return
    posterior = idata["posterior"].to_dataset()

    def computed(**at: slice) -> xr.Dataset:
        part = posterior.isel(at).compute()
        return pm.compute_deterministics(part, var_names=names, model=model, progressbar=False)

    if store is None:
        idata["posterior"] = posterior.assign(computed().data_vars)
        return
    first, arrays = computed(chain=slice(1), draw=slice(1)), {}
    for name, x in first.items():
        sizes = {dim: posterior.sizes[dim] if dim in DRAW else n for dim, n in x.sizes.items()}
        arrays[name] = store.array("posterior", name, sizes, x.dtype, DRAWS_IN_A_CHUNK)
    size = sum(x.size for x in posterior.isel(draw=0).values())
    size += posterior.sizes["chain"] * sum(x.size for x in first.values())
    for run in draw_ranges(posterior.sizes["draw"], size):
        for name, x in computed(draw=run).items():
            arrays[name][:, run] = x.values
    added = {name: (first[name].dims, lazy(x)) for name, x in arrays.items()}
    idata["posterior"] = posterior.assign(added).assign_coords(first.drop_dims(DRAW).coords)
