"""What the choice of family changes, for a simulated tunnel and for real roads.

    python studies/family_choice.py [tunnel] [minnesota] [montana] [alabama] [--cores N]

Each part fits several families to the same rows, and prints a Markdown table.
"""

import warnings

import numpy as np
import pandas as pd
from peer_tables import DATA, fit, main, show

import spatialzoo as sz

compose = sz.models.compose


def crps(draws, y):
    """The continuous ranked probability score of each column; lower is better."""
    weights = (2 * np.arange(len(draws)) + 1 - len(draws)) / len(draws) ** 2
    return np.abs(draws - y).mean(axis=0) - weights @ np.sort(draws, axis=0)


def predicted(model, idata, table):
    draws = sz.predict(model, idata, table, random_seed=1)["predictions"]
    response = next(name for name in draws.data_vars if name != "mu")
    return draws[response].values.reshape(-1, len(table))


def tunnel():
    """Simulated rock damage. A tenth of the cells are held out, and a tenth of the other rows."""
    table, graph = sz.examples.simulated_tunnel_defects(length=1000)
    rng = np.random.default_rng(1)
    unseen = table["cell"].isin(rng.choice(graph.labels, len(graph) // 10, replace=False))
    held = {"whole cells": unseen, "single years": ~unseen & (rng.random(len(table)) < 0.1)}
    data = table.assign(rock=table["rock"].mask(unseen | held["single years"]))
    lasting = [sz.priors.Areal(graph, "cell", kind="leroux")]
    models = {
        "thesis": sz.models.tunnel_damage("rock ~ 1", data, graph=graph, area="cell", time="year"),
        "gaussian": compose("rock ~ year", data, terms=lasting),
        "tweedie": compose("rock ~ year", data, terms=lasting, family="tweedie"),
        "hurdle_gamma": compose(
            "rock ~ year; zero ~ year",
            data,
            terms={"mu": lasting, "zero": lasting},
            family="hurdle_gamma",
        ),
    }
    ahead, scores, rows = table.query("year == 2020").assign(year=2021), {}, {}
    for name, model in models.items():
        idata, rows[name] = fit(f"Simulated tunnel, {name}", model), {}
        for kind, chosen in held.items():
            draws, y = predicted(model, idata, table[chosen]), table["rock"][chosen].to_numpy()
            scores[name, kind] = crps(draws, y)
            gaps = pd.Series(scores[name, kind] - scores["thesis", kind])
            gaps = gaps.groupby(table["cell"][chosen].to_numpy()).sum()  # a cell's years are alike
            rows[name] |= {
                f"{kind}: 1,000 CRPS": 1000 * scores[name, kind].mean(),
                f"{kind}: se of its gap": 1000 * gaps.std() * np.sqrt(len(gaps)) / len(y),
                f"{kind}: 1,000 RMSE": 1000 * np.sqrt(np.mean((draws.mean(axis=0) - y) ** 2)),
            }
        forecast = predicted(model, idata, ahead)
        rows[name] |= {"negative in 2021": (forecast < 0).mean(), "zero": (forecast == 0).mean()}
    print(f"\n{len(table):,} rows, of which {(table['rock'] == 0).mean():.1%} are zero.")
    show(pd.DataFrame(rows))


def compared(title, models):
    """LOO and the estimates. Conditional terms are far quicker, and Pareto k says if they do."""
    fits = {
        name: fit(f"{title}, {name}", model, log_likelihood="conditional")
        for name, model in models.items()
    }
    with warnings.catch_warnings(action="ignore", category=sz.SpatialzooWarning):  # k is shown
        scores = sz.compare(fits).loc[list(fits), ["elpd_diff", "dse", "pareto_k"]]
    show(scores)
    summaries = {name: sz.summary(idata) for name, idata in fits.items()}
    text = "{0[mean]:.3g} ({0[sd]:.2g})".format
    estimates = pd.DataFrame({name: x.apply(text, axis=1) for name, x in summaries.items()})
    show(estimates[~estimates.index.str.contains("_tau|_kappa")].fillna(""))


def crash_families(title, table, terms):
    print(
        f"\n{title}: {len(table):,} rows, of which {(table['crashes'] == 0).mean():.0%} are zero."
    )
    families = {
        "Poisson": ("poisson", ""),
        "zero-inflated Poisson": ("zero_inflated_poisson", ""),
        "negative binomial": ("negative_binomial", ""),
        "zero-inflated NB": ("zero_inflated_negative_binomial", ""),
        "NB, alpha by traffic": ("negative_binomial", "; alpha ~ log(aadt)"),
    }
    options = {"terms": terms, "exposure": "length_mi"}
    models = {
        name: compose("crashes ~ log(aadt)" + more, table, family=family, **options)
        for name, (family, more) in families.items()
    }
    compared(title, models)


def minnesota():
    """US 2 in 2014, with a Leroux CAR along the road."""
    segments, years, edges = (
        pd.read_csv(DATA / "minnesota_highways" / f"{name}.csv")
        for name in ("segments", "segment_years", "edges")
    )
    table = segments.query("route_class == 'US' and route == 2").merge(years.query("year == 2014"))
    edges = edges[edges.isin(set(table["segment"])).all(axis=1)]
    graph = sz.geometry.Graph.from_edges(edges, labels=table["segment"])
    crash_families("Minnesota", table, [sz.priors.Areal(graph, "segment", kind="leroux")])


def montana():
    """The east of the state, with an effect for each corridor."""
    table = pd.read_csv(DATA / "montana_crashes" / "segments.csv")
    table = table.query("length_mi > 0 and x_km > 750")
    crash_families("Montana", table, [sz.priors.IID("corridor")])


def alabama():
    """The change in roughness from 2019 to 2020, where there was no resurfacing."""
    table = sz.read_table(DATA / "alabama_iri" / "iri.csv")
    where = {"position": "begin_mi", "year": "year", "road": "route"}
    table = sz.data_adapters.add_rutting(table, depth="iri", **where)
    table = table.query("year == 2020").dropna(subset="rutting")
    print(f"\nAlabama: {len(table):,} rows.")
    terms = [sz.priors.RoadMatern("begin_mi", road="route")]
    models = {
        family + label: compose("rutting ~ log(aadt)" + more, table, terms=terms, family=family)
        for family in ("gaussian", "student_t")
        for label, more in (("", ""), (", sigma by traffic", "; sigma ~ log(aadt)"))
    }
    compared("Alabama", models)


if __name__ == "__main__":
    main(__doc__, (tunnel, minnesota, montana, alabama))
