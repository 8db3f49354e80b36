"""The areal models on published, real and full-size simulated data.

    python studies/areas.py [part ...]

Each part is one fit with default settings on one core.
"""

import json
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import spatialzoo as sz

SHARED = Path(__file__).resolve().parents[2] / "shared"
DAMAGE = "rock + adhesion + water ~ repair_rock + repair_adhesion + repair_water"


def read(name):
    return sz.read_table(SHARED / name)


def fit(model, **options):
    """The fit, and rows for its convergence and its cost."""
    start = time.process_time()
    idata = sz.sample(model, cores=1, random_seed=1, progressbar=False, **options)
    seconds, table = time.process_time() - start, sz.summary(idata)
    print(table.to_string(float_format="{:.4g}".format), file=sys.stderr)
    ess, r_hat = table["ess_bulk"].min(), table["r_hat"].max()
    return idata, [
        ("smallest bulk ESS", f"{ess:.0f}", "400 or more", ess >= 400),
        ("largest R-hat", f"{r_hat:.3f}", "1.01 or less", r_hat <= 1.01),
        ("CPU seconds", f"{seconds:.0f}", "", None),
    ]


def near(name, draws, target, sds):
    """Is the posterior mean within so many posterior sds of the target?"""
    mean, sd = float(draws.mean()), float(draws.std())
    gap = (mean - target) / sd
    return name, f"{mean:.4g} ({sd:.2g})", f"{target:.4g} ({gap:+.2f} sd)", abs(gap) <= sds


def published(posterior, targets, sds):
    """Targets are named as coefficients or parameters, with "²" for a square."""
    rows = []
    for name, target in targets.items():
        plain = name.removesuffix("²")
        draws = posterior[plain] if plain in posterior else posterior["beta"].sel(coef=plain)
        rows.append(near(name, draws if plain == name else draws**2, target, sds))
    return rows


def described(idata, *names):
    table = sz.summary(idata, var_names=names)
    return [
        (name, f"{row['mean']:.3f} ({row['2.5%']:.3f}, {row['97.5%']:.3f})", "", None)
        for name, row in table.iterrows()
    ]


def scotland():
    """With the priors of Morris's Stan program."""
    table = read("data/scotland_lip/districts.csv").eval("aff = aff_pct / 10")
    priors = {
        "beta": pm.Normal.dist(0, 1),
        "field_sd": pm.HalfNormal.dist(1),
        "mixing": pm.Beta.dist(0.5, 0.5),
    }
    model = sz.models.disease_map(
        "observed ~ aff",
        table,
        graph=read("data/scotland_lip/edges.csv"),
        area="district",
        exposure="expected",
        priors=priors,
    )
    idata, rows = fit(model)
    targets = {"Intercept": -0.217, "aff": 0.365, "field_sd": 0.514, "mixing": 0.878}
    k = float(az.loo(idata, pointwise=True).pareto_k.max())
    rows.append(("largest Pareto k", f"{k:.2f}", "0.7 or less", k <= 0.7))
    return published(idata["posterior"], targets, 0.25) + rows


def glasgow_prices():
    """The zone without a price is left out of the graph, as CARBayes's example has it."""
    table, graph = read("data/glasgow/pricedata.csv"), read("data/glasgow/edges.csv")
    model = sz.models.disease_map(
        "log(price) ~ crime + rooms + sales + driveshop + type",
        table,
        graph=graph[graph["a"].isin(table["IZ"]) & graph["b"].isin(table["IZ"])],
        area="IZ",
        field="leroux",
        family="gaussian",
        priors="paper",
    )
    idata, rows = fit(model)
    targets = {"Intercept": 4.1337, "rooms": 0.2336, "sigma²": 0.0224, "field_sd²": 0.0536}
    return published(idata["posterior"], targets | {"rho_space": 0.911}, 0.6) + rows


def glasgow_admissions():
    model = sz.models.disease_map(
        "observed ~ jsa + price + pm10",
        read("data/glasgow/pollutionhealthdata.csv"),
        graph=read("data/glasgow/edges.csv"),
        area="IZ",
        time="year",
        field="leroux",
        exposure="expected",
        priors="paper",
    )
    idata, rows = fit(model)
    targets = {"Intercept": -0.657, "jsa": 0.0673, "price": -0.1944, "pm10": 0.0334}
    targets |= {"field_sd²": 0.0588, "rho_space": 0.5677, "rho_time": 0.756}
    return published(idata["posterior"], targets, 0.6) + rows


def recovered(posterior, truth):
    """Of 23 true values, one lies over 3.3 sds away by chance in 2% of data sets."""
    rows = []
    for name, values in truth.items():
        for at in np.ndindex(np.shape(values)):
            if name == "field_cov" and at[0] > at[1]:
                continue
            draws = posterior[name][:, :, *at]
            labels = ", ".join(str(draws[dim].item()) for dim in posterior[name].dims[2:])
            rows.append(near(f"{name}[{labels}]" if at else name, draws, np.array(values)[at], 3.3))
    return rows


def tunnel_full():
    """Simulated."""
    folder = "reference/tunnel_full"
    model = sz.models.tunnel_damage(
        DAMAGE,
        read(f"{folder}/data.csv"),
        graph=read(f"{folder}/edges.csv"),
        area="area",
        time="year",
    )
    idata, rows = fit(model)
    given = json.loads((SHARED / folder / "truth.json").read_text())
    truth = {
        "beta": pd.DataFrame(given["beta"]).to_numpy(),
        "sigma": np.sqrt(list(given["nu2"].values())),
        "field_cov": given["Sigma"],
        "rho_space": given["rho_S"],
        "rho_time": given["rho_T"],
    }
    return recovered(idata["posterior"], truth) + rows


def minnesota_model(segments=None):
    """One side of I-35: 233 segments, 12 years."""
    folder = "data/minnesota_highways"
    road = read(f"{folder}/segments.csv").query("highway == 'I35-I'")[:segments]
    table, edges = read(f"{folder}/segment_years.csv").merge(road), read(f"{folder}/edges.csv")
    table["severe"] = table[["fatal", "injury_a", "injury_b"]].sum(axis=1)
    edges = edges[edges.isin(set(road["segment"])).all(axis=1)]
    return sz.models.tunnel_damage(
        "severe + injury_c + damage_only ~ log(aadt)",
        table,
        graph=sz.geometry.Graph.from_edges(edges, labels=road["segment"]),
        area="segment",
        time="year",
        family="poisson",
        exposure="length_mi",
    )


def minnesota():
    idata, rows = fit(minnesota_model())
    return described(idata, "field_corr", "rho_space", "rho_time") + rows


def leeds_model(segments=None):
    table, edges = read("data/leeds_crashes/segments.csv"), read("data/leeds_crashes/edges.csv")
    table = table.rename(columns=lambda name: name.removeprefix("number_"))[:segments]
    edges = edges[edges.isin(set(table["segment"])).all(axis=1)]
    return sz.models.disease_map(
        "severe_crashes + slight_crashes ~ CLASSIFICA + edge_betweenness",
        table.eval("travel = road_length * total_traffic"),
        graph=sz.geometry.Graph.from_edges(edges, labels=table["segment"]),
        area="segment",
        field="leroux",
        exposure="travel",
    )


def leeds():
    idata, rows = fit(leeds_model())
    return described(idata, "field_sd", "field_corr", "rho_space") + rows


USUAL = [scotland, glasgow_prices, glasgow_admissions, tunnel_full, minnesota, leeds]
PARTS = {part.__name__: part for part in USUAL}


def main(names):
    if unknown := set(names) - set(PARTS):
        sys.exit(f"No such part: {', '.join(unknown)}. Choose from {', '.join(PARTS)}.")
    print("| Part | Quantity | Result | Target | Met |\n|---|---|---|---|---|")
    failed = False
    for part in [PARTS[name] for name in names] or USUAL:
        for *cells, met in part():
            verdict = "" if met is None else "yes" if met else "NO"
            print("|", " | ".join([part.__name__, *cells, verdict]), "|", flush=True)
            failed |= verdict == "NO"
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
