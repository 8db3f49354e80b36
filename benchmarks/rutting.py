"""Rutting I, non-stationary, against NUTS on the field and the hyperparameters together.

    python benchmarks/rutting.py [--segments N] [--draws N] [--chains N] [--only ours|peer|scaling]

The data are simulated, at the size of Vedvik (2021). ESS is the smallest bulk ESS among the
intercept and the hyperparameters. CPU time counts warm-up, but not compilation. Peak memory is the
whole process's, read after our fit and before anything else has run.
"""

import argparse
import resource
import sys
import time
from math import sqrt

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from arviz_stats.base import array_stats

import spatialzoo as sz
from spatialzoo.models.pymc_model import latent_of

THESIS_SEGMENTS = 4030
NAMES = ["beta", "sigma", "year_sd", "field_range", "field_sd"]
NAMES += ["field_range_slope", "field_sd_slope"]


def problem(segments: int = THESIS_SEGMENTS) -> pm.Model:
    table = sz.examples.simulated_rutting(nonstationary=True, segments=segments)
    return sz.models.rutting_i(
        "rutting ~ 1", table, position="position", year="year", nonstationary="aadt", mesh_step=60
    )


def tenfold_problem(segments: int = THESIS_SEGMENTS) -> pm.Model:
    return problem(10 * segments)


def peer(ours: pm.Model) -> pm.Model:
    """The same posterior in plain PyMC, with the same mesh and priors, and nothing n × n.

    The field is centred, since three readings for each node pin it down. Its density takes one
    pass along the road, and so does the determinant of the tridiagonal K²C + G.
    """
    latent = latent_of(ours)
    table = latent.recipe.data.dropna(subset="rutting")
    field, y = latent.fields[0], table["rutting"].to_numpy()
    nodes, aadt = field.mesh.positions, latent.recipe.data["aadt"]
    excess, span = field.covariates[:, 0] - aadt.min(), np.ptp(aadt)
    link = 1 / np.diff(nodes)
    mass = (np.r_[0, 1 / link] + np.r_[1 / link, 0]) / 2
    year, years = pd.factorize(table["year"], sort=True)
    left = np.searchsorted(nodes, table["position"], "right") - 1
    along = (table["position"].to_numpy() - nodes[left]) * link[left]
    left = left + len(nodes) * year
    priors = {each.name: each.prior.arguments for each in latent.parameters.free}

    with pm.Model() as model:
        beta = pm.Normal("beta", y.mean(), 2.5 * y.std())
        sigma, year_sd, sd = (
            pm.Exponential(name, scale=priors[name][0]) for name in ("sigma", "year_sd", "field_sd")
        )
        range_ = pm.LogNormal("field_range", *priors["field_range"])
        range_slope, sd_slope = (
            pm.Deterministic(name, pm.Normal(f"{name}_over_span", 0, 2) / span)
            for name in ("field_range_slope", "field_sd_slope")
        )
        year_mean = pm.Normal("year_mean", beta, year_sd, shape=len(years))
        kappa = sqrt(12) / range_ * pt.exp(-range_slope * excess)
        tau = pt.exp(-sd_slope * excess) / (2 * kappa**1.5 * sd)
        diagonal = kappa**2 * mass + np.r_[0, link] + np.r_[link, 0]
        x = pm.Flat("field", shape=(len(years), len(nodes)))
        u = tau * x
        edge = pt.zeros((len(years), 1))
        white = diagonal * u - pt.concatenate([link * u[:, 1:], edge], axis=1)
        white = white - pt.concatenate([edge, link * u[:, :-1]], axis=1)
        log_det = _tridiagonal_log_det(diagonal, link) + pt.log(tau).sum()
        pm.Potential("matern", len(years) * log_det - (white**2 / mass).sum() / 2)
        at_rows = (1 - along) * x.ravel()[left] + along * x.ravel()[left + 1]
        pm.Normal("rutting", year_mean[year] + at_rows, sigma, observed=y)
    return model


def _tridiagonal_log_det(diagonal: pt.TensorVariable, link: np.ndarray) -> pt.TensorVariable:
    pivots = pytensor.scan(
        lambda entry, square, before: entry - square / before,
        sequences=[diagonal[1:], pt.as_tensor(link**2)],
        outputs_info=diagonal[0],
        return_updates=False,
    )
    return pt.log(diagonal[0]) + pt.log(pivots).sum()


def smallest_ess(idata: xr.DataTree) -> float:
    posterior = idata["posterior"]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    return min(float(array_stats.ess(posterior[name].values.reshape(shape))) for name in NAMES)


def run_ours(model: pm.Model, **sizes: int) -> tuple[xr.DataTree, float]:
    """The fit, and its CPU seconds."""
    start = time.process_time()
    idata = sz.sample(model, **sizes, cores=1, random_seed=1, progressbar=False)
    return idata, time.process_time() - start


def run_peer(model: pm.Model, **sizes: int) -> tuple[xr.DataTree, float]:
    import nutpie

    compiled = nutpie.compile_pymc_model(model, var_names=NAMES)
    start = time.process_time()
    idata = nutpie.sample(compiled, **sizes, cores=1, seed=1, progress_bar=False)
    return idata, time.process_time() - start


def seconds_for_each_draw(model: pm.Model, draws: int) -> float:
    """From two runs with one seed, which differ only in their number of draws."""
    short, long = (run_ours(model, draws=count, chains=1)[1] for count in (10, 10 + draws))
    return (long - short) / draws


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--segments", type=int, default=THESIS_SEGMENTS)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--only", choices=["ours", "peer", "scaling"])
    options = parser.parse_args()
    sizes, rates = {"draws": options.draws, "chains": options.chains}, {}
    run_ours(problem(20), draws=10, tune=10, chains=1)  # loads the compiled kernels
    model = problem(options.segments)
    for name, run in (("ours", run_ours), ("peer", run_peer)):
        if options.only in (None, name):
            idata, seconds = run(model if name == "ours" else peer(model), **sizes)
            rates[name] = (ess := smallest_ess(idata)) / seconds
            print(f"{name}: ESS {ess:.0f} in {seconds:.1f} CPU s, {rates[name]:.3g} a second")
            if name == "ours":
                peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
                print(f"peak memory: {peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB")
            del idata
    if len(rates) == 2:
        print(f"Ours gives {rates['ours'] / rates['peer']:.0f} times the ESS for each CPU second.")
    if options.only in (None, "scaling"):
        one, ten = (
            seconds_for_each_draw(each, options.draws // 2)
            for each in (model, tenfold_problem(options.segments))
        )
        print(f"A draw takes {1000 * one:.2f} ms; ten times the road, {ten / one:.1f} times that.")


if __name__ == "__main__":
    main()
