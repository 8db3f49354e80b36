"""The crash models at full size. Prints Markdown tables, and exits non-zero if a check fails.

python studies/crashes.py [reference] [vecchia] [montana] [large] [--cores N] [--small]
"""

import argparse
import json
import resource
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import softmax

import spatialzoo as sz
from spatialzoo.composition.pymc_model import composed_of
from spatialzoo.inference.modes import Profile
from spatialzoo.inference.target import Target

SHARED = Path(__file__).resolve().parents[2] / "shared"


def show(title, table):
    print(f"\n### {title}\n\n| | {' | '.join(table.columns)} |\n|---{'|---' * table.shape[1]}|")
    for name, row in table.iterrows():
        cells = (f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3f}".replace("nan", "") for x in row)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def fit(model, options, **settings):
    settings |= {"chains": 2, "draws": 100, "tune": 100} if options.small else {}
    return sz.sample(model, cores=options.cores, random_seed=1, progressbar=False, **settings)


def converged(summary):
    return summary["r_hat"].max() <= 1.01 and summary["ess_bulk"].min() >= 400


def crash_full(**keywords):
    """The exponential model of the simulated reference data, and the true values."""
    folder = SHARED / "reference" / "crash_full"
    table = pd.read_csv(folder / "data.csv")
    stated = json.loads((folder / "truth.json").read_text())
    truth = {f"beta[{name.strip('()')}]": value for name, value in stated["beta"].items()}
    truth |= {"site_sd": stated["sigma2_v"] ** 0.5, "field_sd": stated["sigma2_u"] ** 0.5}
    truth |= {"field_range": stated["effective_range_m"]}
    formula = "crashes ~ " + " + ".join(list(stated["beta"])[1:])
    where = {"site": "area", "spatial": "exponential", "coords": ("x", "y"), "exposure": "length"}
    return sz.models.crash_frequency(formula, table, **where, **keywords), pd.Series(truth)


def reference(options):
    """Convergence with default settings, and recovery of the simulated truth."""
    model, truth = crash_full()
    idata = fit(model, options)
    summary = sz.summary(idata).assign(truth=truth)
    columns = ["truth", "mean", "2.5%", "97.5%", "ess_bulk", "r_hat"]
    show(f"Simulated crash_full: {idata.attrs['model']}, {idata.attrs['method']}", summary[columns])
    jointly = sz.summary(idata, probability=1 - 0.05 / len(truth)).loc[truth.index]
    inside = truth.between(jointly.iloc[:, 2], jointly.iloc[:, 3])
    return {
        "crash_full converges": converged(summary),
        "the truth is inside the 95% simultaneous credible intervals": inside.all(),
    }


def vecchia(options):
    """Vecchia's posterior against the exact one, both by Laplace's method."""
    model, exact = crash_full()[0], crash_full(approximation="exact")[0]
    posterior = fit(model, options, method="laplace", chains=1, draws=400)["posterior"].to_dataset()
    efficiency, changes = against_exact(model, exact, posterior, 5 if options.small else 50)
    show(f"From Vecchia to exact; the weights' ESS is {efficiency:.2%} of the draws", changes)
    return {
        "the weights' ESS is at least half of the draws": efficiency > 0.5,
        "no mean moves by 0.1 sd, and no sd by 10%": changes.abs().max(axis=None) < 0.1,
    }


def against_exact(approximate, exact, posterior, count):
    """How far the exact form moves the posterior, at some of Vecchia's draws of θ.

    Each draw is weighted by p(y | θ) in the exact form over that in Vecchia's. Laplace's method
    gives both, so its own error largely cancels, and it gives the latent modes at each θ too.
    """
    targets = [Target(composed_of(model).structure) for model in (approximate, exact)]
    parameters, profiles = composed_of(approximate).parameters, list(map(Profile, targets))
    draws = posterior.stack(sample=("chain", "draw")).sortby("field_range")
    # Evenly through the ranges, so that the longest, where the forms differ most, have their share.
    chosen = draws.isel(
        sample=((np.arange(count) + 0.5) * draws.sizes["sample"] / count).astype(int)
    )
    hyper = {each.name: chosen[each.name].values for each in parameters.free}
    thetas = [parameters.to_free({name: x[k] for name, x in hyper.items()}) for k in range(count)]
    log_densities, modes = [], []
    for target, profile in zip(targets, profiles, strict=True):
        pairs = [
            (at.log_density, target.report(at.whitening.conditional, at.u))
            for at in map(profile.fit, thetas)
        ]
        log_densities.append(np.array([value for value, _ in pairs]))
        modes.append({name: np.array([x[name] for _, x in pairs]) for name in pairs[0][1]})
    weights, changes = softmax(log_densities[1] - log_densities[0]), {}
    for name, x in (hyper | {"log field_range": np.log(hyper["field_range"])}).items():
        x = (x - x.mean()) / x.std()
        changes[name] = [weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2) - 1]
    for name in modes[0]:
        sd = posterior[name].std(("chain", "draw")).values
        shifts = (weights @ modes[1][name] - modes[0][name].mean(axis=0)) / sd
        changes[f"{name} (largest)"] = [max(shifts, key=abs), np.nan]
    columns = ["change of mean, in sds", "relative change of sd"]
    return 1 / (weights @ weights) / count, pd.DataFrame.from_dict(
        changes, "index", columns=columns
    )


def montana(options):
    """The three models on real five-year totals, without the one segment of length zero."""
    import geopandas

    folder = SHARED / "data" / "montana_crashes"
    table = pd.read_csv(folder / "segments.csv").query("length_mi > 0")
    lines = geopandas.read_file(folder / "segments.geojson").to_crs("EPSG:32100")
    # The lines were simplified at 100 m, so a side road can stop that far short of its junction.
    network = sz.data_adapters.network_from_lines(lines, site="segment", tolerance=100)
    print(f"\n{len(table):,} segments; {network.graph}")
    where = {"site": "segment", "graph": network, "coords": ("x_km", "y_km")}
    fits, checks = {}, {}
    for spatial in ("none", "car", "exponential"):
        model = sz.models.crash_frequency(
            "crashes ~ log(aadt)", table, spatial=spatial, exposure="length_mi", **where
        )
        fits[spatial] = idata = fit(model, options)
        summary = sz.summary(idata)[["mean", "2.5%", "97.5%", "ess_bulk", "r_hat"]]
        show(f"Montana: {idata.attrs['model']}, {idata.attrs['method']}", summary)
        checks[f"Montana converges with spatial={spatial!r}"] = converged(summary)
    scores = sz.compare(fits)
    show("Montana by LOO", scores[["elpd_loo", "elpd_diff", "dse", "pareto_k", "dic"]])
    return checks | {"every Pareto k is below 0.7": scores["pareto_k"].max() < 0.7}


def large(options):
    """A short run at 20,000 simulated sites. It is too short to judge convergence."""
    table, _ = sz.examples.simulated_crashes(sites=1000 if options.small else 20_000)
    where = {"site": "site", "coords": ("x", "y"), "exposure": "length"}
    model = sz.models.crash_frequency(table.attrs["formula"], table, spatial="exponential", **where)
    idata = fit(model, options, method="gibbs", chains=1, draws=150, tune=150)
    names = ["site_sd", "field_sd", "field_range"]
    summary = sz.summary(idata, var_names=names).assign(truth=pd.Series(table.attrs["truth"]))
    show(
        f"{table['site'].nunique():,} simulated sites: {idata.attrs['model']}",
        summary[["truth", "mean", "sd", "ess_bulk"]],
    )
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")
    errors = (summary["mean"] - summary["truth"]) / summary["sd"]
    return {"the short run is within 4 sds of the truth": (errors.abs() < 4).all()}


def main():
    studies = {study.__name__: study for study in (reference, vecchia, montana, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"among {', '.join(studies)}; by default all")
    parser.add_argument("--cores", type=int, default=1)
    parser.add_argument("--small", action="store_true", help="only show that the script runs")
    options, checks = parser.parse_args(), {}
    for part in options.parts or studies:
        checks |= studies[part](options)
    print("\n| Check | Result |\n|---|---|")
    for name, passed in checks.items():
        print(f"| {name} | {'passed' if passed else 'FAILED'} |")
    return int(not all(checks.values()))


if __name__ == "__main__":
    sys.exit(main())
