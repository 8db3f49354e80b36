"""The road models at full size and on real data, with the sampler's default settings.

    python studies/roads.py [PART ...] [--cores N]

Prints Markdown tables, and exits non-zero if a check fails. A true value counts as recovered if it
lies within the central 99.8% of the posterior, since some fifty are checked.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import spatialzoo as sz
from spatialzoo.labelling import scalar_draws

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
WHERE = {"position": "position", "year": "year"}
RUTTING = {"i": "rutting_i", "ii": "rutting_ii"}
SHORT = 600  # segments, for the vague priors; the fewer the data, the more those matter
failures: list[str] = []
settings = {"cores": None, "random_seed": 1, "progressbar": False}


def require(passed, claim):
    print(f"- {'ok' if passed else 'FAILED'}: {claim}", flush=True)
    if not passed:
        failures.append(claim)


def fit(title, model, truth=None, *, must_converge=True):
    """Sample, and print the estimates and every warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sz.SpatialzooWarning)
        idata = sz.sample(model, **settings)
    table, draws = sz.summary(idata), scalar_draws(idata["posterior"].to_dataset())
    print(f"\n### {title}\n\n{idata.attrs['method']}, {idata.attrs.get('sweeps')} sweeps")
    print("\n| | true | median | 95% credible interval | ESS | R-hat |\n|---|---|---|---|---|---|")
    ranks = []
    for name, row in table[~table.index.str.contains("_tau|_kappa")].iterrows():
        true = np.ravel((truth or {}).get(name.partition("[")[0], np.nan))[0]
        ranks += [] if np.isnan(true) else [np.mean(draws[name] < true)]
        print(
            f"| {name} | {'' if np.isnan(true) else f'{true:.3g}'} | {np.median(draws[name]):.3g} "
            f"| {row['2.5%']:.3g} to {row['97.5%']:.3g} | {row.ess_bulk:.0f} | {row.r_hat:.3f} |"
        )
    said = [str(each.message) for each in caught]
    print("", *(f"- warning: {message}" for message in said), sep="\n")
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    figures = f"{title}: R-hat {r_hat:.3f}, ESS {ess:.0f}"
    if must_converge:
        require(r_hat <= 1.01 and ess >= 400, figures)
    else:
        require(
            r_hat <= 1.01 or any("disagree" in each for each in said), f"{figures}, or it warns"
        )
    if truth:
        tails = np.minimum(ranks, 1 - np.array(ranks))
        inside = (
            f"{(tails >= 0.025).sum()} of {len(tails)} true values in their 95% credible intervals"
        )
        require(tails.min() >= 0.001, f"{title}: recovered, with {inside}")
    return idata


def advantage(idata, other):
    """How much higher the first fit's elpd is, and the standard error of that."""
    table = sz.compare({"first": idata, "second": other})
    return table.loc["first", "elpd_loo"] - table.loc["second", "elpd_loo"], table["dse"].max()


def rutting(kind, table, nonstationary, **options):
    factory = getattr(sz.models, RUTTING[kind])
    covariate = "aadt" if nonstationary else None
    return factory("rutting ~ 1", table, **WHERE, nonstationary=covariate, **options)


def simulated(kind, nonstationary):
    table = sz.examples.simulated_rutting(model=kind, nonstationary=nonstationary)
    title = f"Simulated {kind.upper()}, {'non-' * nonstationary}stationary"
    return table, title, fit(title, rutting(kind, table, nonstationary), table.attrs["truth"])


def against_the_other(nonstationary):
    table, title, right = simulated("i", nonstationary)
    other = fit(f"{title}, by the other model", rutting("i", table, not nonstationary))
    gain, error = advantage(right, other)
    claim = f"LOO favours the true model by {gain:.1f} ± {error:.1f}"
    require(gain > 2 * error if nonstationary else abs(gain) < max(4, 2 * error), claim)


def i_stationary():
    against_the_other(False)


def i_nonstationary():
    against_the_other(True)


def ii_stationary():
    simulated("ii", False)


def ii_nonstationary():
    simulated("ii", True)


def wider(fields):
    """Design A with variances of 100, and of 20 for the slopes."""
    base, slope = pm.LogNormal.dist(0, 10), pm.Normal.dist(0, 20**0.5 / 10_000)
    stems = [f"{field}_{part}" for field in fields for part in ("tau", "kappa")]
    return "design_a", dict.fromkeys(stems, base) | {f"{stem}_slope": slope for stem in stems}


def vague_i():
    table = sz.examples.simulated_rutting(nonstationary=True, segments=SHORT)
    for name, priors in {"design A": "design_a", "wider priors": wider(["field"])}.items():
        model = rutting("i", table, True, mesh_step=60, priors=priors)
        fit(f"Simulated I, {name}", model, table.attrs["truth"])


def vague_ii(name="design A", priors="design_a", margin=None):
    table = sz.examples.simulated_rutting(model="ii", nonstationary=True, segments=SHORT)
    model = rutting("ii", table, True, mesh_step=60, margin=margin, priors=priors)
    fit(f"Simulated II, {name}", model, must_converge=False)


def wider_ii():
    vague_ii("wider priors", wider(["field", "stress"]), margin=4 * 20 * (SHORT - 1))


def told_apart(simulate, build, replicates):
    """Differences in DIC and in −Σ log CPO, non-stationary less stationary, as in section 5.2."""
    options = settings | {"method": "laplace", "chains": 1, "draws": 300}
    print("\n| Simulated data | Score | Median | Least | Greatest | Non-stationary wins |")
    print("|---" * 6 + "|")
    gaps = {}
    for nonstationary in (False, True):
        table = simulate(nonstationary=nonstationary)
        models = {"stationary": build(table, False), "non-stationary": build(table, True)}
        name = list(models)[nonstationary]
        scores = sz.diagnostics.comparison_study(
            models[name], table.attrs["truth"], fit_with=models, replicates=replicates, **options
        )
        for score, values in {"DIC": scores["dic"], "CPO": -scores["log_cpo"]}.items():
            by_model = values.unstack()
            gap = gaps[name, score] = by_model["non-stationary"] - by_model["stationary"]
            figures = " | ".join(f"{x:.1f}" for x in gap.quantile([0.5, 0, 1]))
            print(f"| {name} | {score} | {figures} | {(gap < 0).sum()} of {gap.count()} |")
    print()
    return gaps


def apart_rutting():
    gaps = told_apart(
        partial(sz.examples.simulated_rutting, segments=1000),
        partial(rutting, "i", mesh_step=60),
        replicates=20,
    )
    for score in ("DIC", "CPO"):
        apart = gaps["non-stationary", score].max() < gaps["stationary", score].min()
        require(apart, f"{score} separates the two kinds of rutting in every replicate")


def apart_accidents():
    told_apart(partial(sz.examples.simulated_accidents, segments=1000), accident_model, 8)


def two_modes():
    """With one year the fields can swap, so exactly half the posterior has the longer stress."""
    table = sz.examples.simulated_rutting(
        model="ii", segments=300, years=1, missing=0, field_range=3000, field_sd=1.5,
        stress_range=150, stress_sd=1, sigma=0.3,
    )  # fmt: skip
    with warnings.catch_warnings(action="ignore"):
        model = rutting("ii", table, False)
    idata = fit("Simulated II, two modes of equal mass", model, must_converge=False)
    longer = idata["posterior"]["stress_range"] > idata["posterior"]["field_range"]
    shares, disagree = longer.mean("draw").values, sz.summary(idata)["r_hat"].max() > 1.01
    claim = f"the chains spend {shares.round(2)} of their draws in one mode"
    require(disagree or abs(shares.mean() - 0.5) < 0.1, claim)


def accident_model(table, nonstationary):
    covariate = "curvature" if nonstationary else None
    return sz.models.accidents("accident ~ 1", table, position="position", nonstationary=covariate)


def rare_accidents():
    for nonstationary in (False, True):
        tables = (
            sz.examples.simulated_accidents(nonstationary=nonstationary, random_seed=seed)
            for seed in range(1000)
        )
        table = next(table for table in tables if table["accident"].sum() == 44)
        title = f"44 simulated accidents, {'non-' * nonstationary}stationary"
        fit(title, accident_model(table, nonstationary), table.attrs["truth"])


def many_accidents():
    for nonstationary in (False, True):
        table = sz.examples.simulated_accidents(nonstationary=nonstationary, beta=-1, field_sd=1)
        model = accident_model(table, nonstationary)
        title = f"{table['accident'].sum()} simulated accidents, {'non-' * nonstationary}stationary"
        rows = sz.outputs.fitted(model, fit(title, model, table.attrs["truth"]))
        true = table["true_mu"].to_numpy()
        covered = np.mean((rows["lower"] <= true) & (true <= rows["upper"]))
        correlation = np.corrcoef(rows["mean"], true)[0, 1]
        claim = f"correlation {correlation:.2f} with the true probabilities, {covered:.1%} covered"
        require(correlation > 0.7 and covered > 0.9, claim)


def units():
    table = sz.examples.simulated_rutting(nonstationary=True, segments=100)
    other = table.assign(position=table["position"] / 1000, aadt=table["aadt"] / 10_000)
    first = sz.summary(fit("Simulated I, metres and vehicles", rutting("i", table, True)))
    second = sz.summary(fit("Simulated I, km and ten-thousands", rutting("i", other, True)))
    factors = {"beta[Intercept]": 1, "sigma": 1, "field_sd": 1, "field_range": 1000}
    factors |= {"field_range_slope[aadt]": 1e-4, "field_sd_slope[aadt]": 1e-4}
    gaps = (second["mean"] * pd.Series(factors) - first["mean"]) / first["sd"]
    require(gaps.abs().max() < 0.15, f"the means differ by at most {gaps.abs().max():.2g} sd")


def alabama():
    table = sz.read_table(DATA / "alabama_iri" / "iri.csv")
    where = {"position": "begin_mi", "year": "year", "road": "route"}
    table = sz.data_adapters.add_rutting(table, depth="iri", **where).query("2017 <= year <= 2020")
    print(f"\n{table['rutting'].count()} changes; {table['maintenance'].sum()} are resurfacing.")
    fits = {}
    for kind, name in RUTTING.items():
        model = getattr(sz.models, name)("rutting ~ 1", table, **where, nonstationary="aadt")
        fits[kind] = fit(f"Alabama, {kind.upper()}", model)
    print("- LOO favours I over II by {:.1f} ± {:.1f}".format(*advantage(fits["i"], fits["ii"])))


def minnesota():
    segments = sz.read_table(DATA / "minnesota_highways" / "segments.csv")
    years = sz.read_table(DATA / "minnesota_highways" / "segment_years.csv")
    table = segments[segments["highway"] == "I94-D"].assign(
        fatal=lambda t: t["segment"].map(years.groupby("segment")["fatal"].sum() > 0),
        mile=lambda t: (t["begin_mi"] + t["end_mi"]) / 2,
    )
    model = sz.models.accidents("fatal ~ log(aadt) + log(length_mi)", table, position="mile")
    fit(f"Minnesota I-94, {table['fatal'].sum()} of {len(table)} segments", model)


PARTS = {
    part.__name__: part
    for part in (
        i_stationary, i_nonstationary, ii_stationary, ii_nonstationary,
        vague_i, vague_ii, wider_ii, two_modes, apart_rutting, apart_accidents,
        rare_accidents, many_accidents, units, alabama, minnesota,
    )
}  # fmt: skip


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", choices=list(PARTS), help="by default, all")
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    settings["cores"] = options.cores
    for name in options.parts or PARTS:
        PARTS[name]()
    sys.exit(f"{len(failures)} checks failed." if failures else 0)


if __name__ == "__main__":
    main()
