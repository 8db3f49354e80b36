"""The data and our model for each benchmark. The papers' own problems are simulated."""

import sys
from typing import Any

import pandas as pd
import pymc as pm
from harness import PEERS, SHARED, Missing, shared

import spatialzoo as sz

sys.path.append(str(PEERS.parents[1] / "studies"))

DAMAGE = "rock + adhesion + water ~ repair_rock + repair_adhesion + repair_water"


def rutting(segments: int = 4030) -> pm.Model:
    table = sz.examples.simulated_rutting(nonstationary=True, segments=segments)
    where = {"position": "position", "year": "year", "nonstationary": "aadt", "mesh_step": 60}
    return sz.models.rutting_i("rutting ~ 1", table, **where)


def tunnel_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    table = shared("reference/tunnel_full/data.csv").sort_values(["year", "area"])
    return table, shared("reference/tunnel_full/edges.csv")


def tunnel() -> pm.Model:
    table, edges = tunnel_data()
    where = {"graph": edges, "area": "area", "time": "year"}
    return sz.models.tunnel_damage(DAMAGE, table, priors="paper", **where)


def glasgow_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    table = shared("data/glasgow/pollutionhealthdata.csv").sort_values(["year", "IZ"])
    return table, shared("data/glasgow/edges.csv")


def glasgow() -> pm.Model:
    (table, edges), formula = glasgow_data(), "observed ~ jsa + price + pm10"
    where = {"graph": edges, "area": "IZ", "time": "year", "exposure": "expected"}
    return sz.models.disease_map(formula, table, field="leroux", priors="paper", **where)


def scotland_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    return shared("data/scotland_lip/districts.csv"), shared("data/scotland_lip/edges.csv")


def scotland() -> pm.Model:
    table, edges = scotland_data()
    where = {"graph": edges, "area": "district", "exposure": "expected"}
    return sz.models.disease_map("observed ~ aff_pct", table, field="bym", priors="paper", **where)


def new_york_data() -> tuple[pd.DataFrame, pd.DataFrame]:
    table = shared("data/nyc_pedestrians/tracts.csv")
    table["people"] = table["population"].clip(10)  # some tracts have no residents
    return table, shared("data/nyc_pedestrians/edges.csv")


def new_york() -> pm.Model:
    table, edges = new_york_data()
    priors = {"beta": pm.Normal.dist(0, 5), "field_sd": pm.HalfNormal.dist(1)}
    where = {"graph": edges, "area": "tract", "exposure": "people"}
    return sz.models.disease_map("injuries ~ 1", table, priors=priors, **where)


def crash_data() -> tuple[pd.DataFrame, list[str]]:
    table = shared("reference/crash_full/data.csv")
    return table, list(table.loc[:, "log_aadt":"shoulder_ge10"])


def crashes(priors: str = "default") -> pm.Model:
    table, covariates = crash_data()
    where = {"site": "area", "coords": ("x", "y"), "exposure": "length"}
    formula = "crashes ~ " + " + ".join(covariates)
    return sz.models.crash_frequency(formula, table, spatial="exponential", priors=priors, **where)


def gulf() -> pm.Model:
    if not (SHARED / "data" / "canada_coast").exists():
        raise Missing("../shared/data/canada_coast")
    from fields import gulf_problem

    return sz.models.barrier_field(**gulf_problem())


def published(name: str, **size: Any) -> pm.Model:
    """One of the models in studies/peer_models.py."""
    if not (SHARED / "data" / "peer_suite").exists():
        raise Missing("../shared/data/peer_suite")
    import peer_models

    return getattr(peer_models, name)(**size)


def plain_robins() -> pm.Model:
    table = shared("data/peer_suite/robins/data.csv")
    options = {"coords": ("x_km", "y_km"), "family": "negative_binomial"}
    return sz.models.matern_field("count ~ log_hrs + std_yr", table, **options)


def numbered(edges: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    """From 1, in the order of the table, as R wants them."""
    return edges.apply(lambda ids: pd.Index(labels.unique()).get_indexer(ids) + 1)
