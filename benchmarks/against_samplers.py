"""Our default engine beside other people's samplers, on the same data and priors."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import rutting_peer
from harness import Row, apart, by_rate, ours, require_r, shared, with_nutpie, with_r
from scipy import sparse
from scipy.sparse.linalg import splu

import spatialzoo as sz

DAMAGE = "rock + adhesion + water ~ repair_rock + repair_adhesion + repair_water"


def rutting_model(segments: int = 4030) -> pm.Model:
    table = sz.examples.simulated_rutting(nonstationary=True, segments=segments)
    where = {"position": "position", "year": "year", "nonstationary": "aadt", "mesh_step": 60}
    return sz.models.rutting_i("rutting ~ 1", table, **where)


def _plain_rutting() -> pm.Model:
    return rutting_peer.peer(rutting_model())


def rutting() -> Iterator[Row]:
    names = ["beta", "sigma", "year_sd", "field_range", "field_sd"]
    names += ["field_range_slope", "field_sd_slope"]
    run = ours(rutting_model)
    peer = apart(with_nutpie, _plain_rutting, names, chains=2, tune=400, draws=1000)
    run.draws |= {"beta": run.draws["beta[Intercept]"]}
    run.draws |= {name: run.draws[f"{name}[aadt]"] for name in names[-2:]}
    yield by_rate("Rutting I, non-stationary (simulated)", "NUTS on everything", run, peer, 200)


def _numbered(edges: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    return edges.apply(lambda ids: pd.Index(labels.unique()).get_indexer(ids) + 1)


def scotland() -> Iterator[Row]:
    require_r("CARBayes")
    table, edges = shared("data/scotland_lip/districts.csv"), shared("data/scotland_lip/edges.csv")
    where = {"graph": edges, "area": "district", "exposure": "expected", "priors": "paper"}
    run = ours(partial(sz.models.disease_map, "observed ~ aff_pct", table, field="bym", **where))
    peer = with_r("carbayes.R", "scotland", table=table, edges=_numbered(edges, table["district"]))
    yield by_rate("Scottish lip cancer, BYM", "CARBayes", run, peer, 10)


def glasgow() -> Iterator[Row]:
    require_r("CARBayesST")
    table = shared("data/glasgow/pollutionhealthdata.csv").sort_values(["year", "IZ"])
    edges, formula = shared("data/glasgow/edges.csv"), "observed ~ jsa + price + pm10"
    where = {"graph": edges, "area": "IZ", "time": "year", "exposure": "expected"}
    run = ours(
        partial(sz.models.disease_map, formula, table, field="leroux", priors="paper", **where)
    )
    peer = with_r("carbayes.R", "glasgow", table=table, edges=_numbered(edges, table["IZ"]))
    yield by_rate("Glasgow admissions, CAR-AR(1)", "CARBayesST", run, peer, 20)


def tunnel() -> Iterator[Row]:
    """The peer would need days to converge, so only its time for an iteration is measured."""
    require_r("CARBayesST")
    table = shared("reference/tunnel_full/data.csv").sort_values(["year", "area"])
    edges = shared("reference/tunnel_full/edges.csv")
    where = {"graph": edges, "area": "area", "time": "year", "priors": "paper"}
    run = ours(partial(sz.models.tunnel_damage, DAMAGE, table, **where), draws=250)
    peer = with_r("carbayes.R", "tunnel", table=table, edges=_numbered(edges, table["area"]))
    iterations, memory = run.seconds / peer.seconds, run.gigabytes / peer.gigabytes
    yield Row(
        "Tunnel, 44,910 latent values (simulated)",
        str(run),
        f"CARBayesST, one iteration: {peer}",
        f"the time of {iterations:.0f} iterations; {memory:.2f} of the memory",
        "ESS 400 in 250 iterations; half the memory",
        run.ess >= 400 and iterations <= 250 and memory <= 0.5,
    )


def crashes() -> Iterator[Row]:
    """As for the tunnel, the peer is timed for an iteration."""
    require_r("rjags")
    table = shared("reference/crash_full/data.csv")
    covariates = list(table.loc[:, "log_aadt":"shoulder_ge10"])
    where = {"site": "area", "coords": ("x", "y"), "exposure": "length", "priors": "paper"}
    formula = "crashes ~ " + " + ".join(covariates)
    build = partial(sz.models.crash_frequency, formula, table, spatial="exponential", **where)
    run, peer = ours(build, draws=500), with_r("jags.R", *covariates, table=table)
    iterations = run.seconds / peer.seconds
    yield Row(
        "Crashes, covariogram, 865 sites (simulated)",
        str(run),
        f"JAGS, one iteration: {peer}",
        f"the time of {iterations:.1f} iterations",
        "ESS 400 in 5 iterations",
        run.ess >= 400 and iterations <= 5,
    )


def _new_york_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    table = shared("data/nyc_pedestrians/tracts.csv")
    return table.assign(people=table["population"].clip(10)), shared(
        "data/nyc_pedestrians/edges.csv"
    )


def _new_york() -> pm.Model:
    table, edges = _new_york_data()
    priors = {"beta": pm.Normal.dist(0, 5), "field_sd": pm.HalfNormal.dist(1)}
    where = {"graph": edges, "area": "tract", "exposure": "people"}
    return sz.models.disease_map("injuries ~ 1", table, **where, priors=priors)


def _plain_new_york() -> pm.Model:
    """Non-centred, with the exact constraint of ZeroSumNormal (Morris et al. 2019)."""
    table, edges = _new_york_data()
    (a, b), size = _numbered(edges, table["tract"]).to_numpy().T - 1, len(table)
    links = sparse.csc_array((np.ones(len(a)), (a, b)), (size, size))
    laplacian = sparse.csgraph.laplacian(links + links.T).tocsc()
    pinned = splu(laplacian + sparse.csc_array(([1.0], ([0], [0])), (size, size))).solve(
        np.eye(size)
    )
    variances = pinned.diagonal() - 2 * pinned.mean(axis=0) + pinned.mean()
    with pm.Model() as model:
        beta, sd = pm.Normal("beta", 0, 5), pm.HalfNormal("field_sd", 1)
        mixing, iid = pm.Uniform("mixing"), pm.Normal("iid", shape=size)
        icar = pm.Flat(
            "icar", shape=size, transform=pm.distributions.transforms.ZeroSumTransform([-1])
        )
        pm.Potential("differences", -((icar[a] - icar[b]) ** 2).sum() / 2)
        spatial = pt.sqrt(mixing / np.exp(np.log(variances).mean())) * icar
        risk = pt.exp(beta + sd * (spatial + pt.sqrt(1 - mixing) * iid))
        pm.Poisson("injuries", table["people"].to_numpy() * risk, observed=table["injuries"])
    return model


def new_york() -> Iterator[Row]:
    run, names = ours(_new_york), ["beta", "field_sd", "mixing"]
    peer = apart(with_nutpie, _plain_new_york, names, chains=2, tune=500, draws=3000)
    run.draws["beta"] = run.draws["beta[Intercept]"]
    yield by_rate("New York, BYM2, 1,921 tracts", "PyMC with nutpie", run, peer, 5)
