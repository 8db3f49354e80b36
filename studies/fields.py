"""Chapter 5 of Krainski et al. (2018) at full size, and the archipelago's larvae.

    python studies/fields.py [nodes] [points] [gulf] [albacete] [archipelago]

Prints a Markdown table, and exits with 1 if a check fails. The first three are simulated.
`albacete` also writes maps of the probability of over 65 dB to albacete_exceedance.png.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import spatialzoo as sz

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
XY = ("x", "y")
LIMIT = 65  # dB, by day in Albacete
SD_RATIO = 1.5  # how far a posterior sd may be from the chapter's, whose draw and mesh differ

type Row = tuple[str, str, str, bool | None]  # quantity, ours, reference, whether it passes


def fit(model: Any) -> Any:
    return sz.sample(model, cores=1, random_seed=1, progressbar=False)


def shown(draws: Any) -> str:
    return f"{float(draws.mean()):.3f} ({float(draws.std()):.3f})"


def converged(idata: Any) -> Row:
    table, sizes = sz.summary(idata), idata["posterior"].sizes
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    label = f"R-hat, ESS ({sizes['node']:,} nodes, {sizes['chain']} × {sizes['draw']} draws)"
    return label, f"{r_hat:.3f}, {ess:.0f}", "1.01, 400", r_hat <= 1.01 and ess >= 400


def recovered(name: str, draws: Any, truth: float, published_sd: float) -> Row:
    mean, sd = float(draws.mean()), float(draws.std())
    passes = abs(mean - truth) < 3 * sd and 1 / SD_RATIO < sd / published_sd < SD_RATIO
    return name, shown(draws), f"true {truth:.4g} ({published_sd})", passes


def matched(name: str, draws: Any, mean: float, sd: float, *, checked: bool = True) -> Row:
    passes = abs(float(draws.mean()) - mean) <= sd
    return name, shown(draws), f"{mean} ({sd})", passes if checked else None


def rectangle(points: int | None, published_sds: tuple[float, ...]) -> Iterator[Row]:
    """Section 5.1: one draw of the field, seen without noise at every node or at some points."""
    mesh = sz.geometry.make_mesh(
        domain=shapely.box(-0.5, -0.5, 10.5, 5.5),
        edge=0.275,
        outer_edge=1,
        margin=1.5,
        crs="planar",
    )
    covariate = (mesh.vertices[:, 0] - 5) / 10
    options = {"coords": XY, "mesh": mesh, "nonstationary": {"b": covariate}, "priors": "paper"}
    table = pd.DataFrame(mesh.vertices, columns=XY).assign(u=0.0)
    truth = {"field_sd": np.exp(-1), "field_range": np.exp(covariate.min()), "field_range_slope": 1}
    blank = sz.models.matern_field("u ~ 0", table, **options)
    field = sz.outputs.simulate_fields(blank, truth, random_seed=1)["field"].values[0]
    if points:
        table = pd.DataFrame(np.random.default_rng(2).random((points, 2)) * (10, 5), columns=XY)
    table["u"] = mesh.projector(table[list(XY)]) @ field

    idata = fit(sz.models.matern_field("u ~ 0", table, noise=False, **options))
    posterior = idata["posterior"]
    slope = posterior["field_range_slope"].sel(covariate="b")
    at_centre = np.log(posterior["field_range"]) - slope * (table["x"].min() - 5) / 10
    thetas = {"θ1": np.log(posterior["field_sd"]), "θ2": at_centre, "θ3": slope}
    for (name, draws), true, sd in zip(thetas.items(), (-1, 0, 1), published_sds, strict=True):
        yield recovered(name, draws, true, sd)
    finite = bool(np.isfinite(idata["log_likelihood"]["u"]).all())
    yield "Log-likelihood terms", "finite" if finite else "not finite", "finite", finite
    yield converged(idata)


def gulf_problem(*, edge: float = 30, points: int = 1000, random_seed: int = 1) -> dict[str, Any]:
    """The arguments of `barrier_field` for section 5.2: simulated data on the real coast, in km."""
    coast = geopandas.read_file(DATA / "canada_coast" / "water.geojson")
    water = coast.to_crs("+proj=utm +zone=20 +datum=WGS84 +units=km").union_all()
    mesh = sz.geometry.make_mesh(domain=water, edge=edge, outer_edge=5 * edge, margin=180, cutoff=2)
    rng = np.random.default_rng(random_seed)
    xy = rng.uniform(*np.reshape(water.bounds, (2, 2)), (10 * points, 2))
    table = pd.DataFrame(xy[shapely.contains_xy(water, xy)][:points], columns=XY).assign(u=0.0)
    problem = {"formula": "u ~ 1", "data": table, "coords": XY, "domain": water, "mesh": mesh}
    truth = {"field_range": 200, "field_sd": 1}
    field = sz.outputs.simulate_fields(sz.models.barrier_field(**problem), truth, random_seed=rng)[
        "total"
    ]
    return problem | {"data": table.assign(u=rng.normal(field.values[0], 0.1))}


def gulf() -> Iterator[Row]:
    idata = fit(sz.models.barrier_field(**gulf_problem(), priors="paper"))
    posterior = idata["posterior"]
    yield recovered("log sd", np.log(posterior["field_sd"]), 0, 0.118)
    yield recovered("log range", np.log(posterior["field_range"]), np.log(200), 0.138)
    yield recovered("Noise precision", posterior["sigma"] ** -2, 100, 6.58)
    yield converged(idata)


def albacete() -> Iterator[Row]:
    folder = DATA / "albacete_noise"
    table = pd.read_csv(folder / "noise.csv").melt(["site", "X", "Y"], value_name="level")
    table["hour"] = table["variable"].str.extract(r"(\d+)").astype(int)
    streets = folder / "streets.geojson"
    # The chapter's mesh has no edge under 10 m, and ends 15 m beyond the square.
    mesh = sz.geometry.make_mesh(domain=streets, edge=20, outer_edge=20, margin=15, cutoff=4)
    options = {"coords": ("X", "Y"), "domain": streets, "mesh": mesh, "priors": "paper"}

    night = sz.models.barrier_field("level ~ 1", table[table["hour"] == 1], **options)
    idata = fit(night)
    yield matched("1 am: intercept", idata["posterior"]["beta"], 64.89, 1.389)
    axes = plt.subplots(2, 3, figsize=(15, 8), layout="compressed")[1].ravel()
    yield too_loud("1 am alone", sz.plots.plot_exceedance(night, idata, LIMIT, ax=axes[0]))
    yield converged(idata)

    day = sz.models.barrier_field("level ~ 1", table, time="hour", **options)
    idata = fit(day)
    posterior = idata["posterior"]
    yield matched("24 hours: intercept", posterior["beta"], 64.86, 1.468)
    yield matched("Noise precision", posterior["sigma"] ** -2, 0.153, 0.017)
    # The posterior of time_sd has density at zero, so that of the precision has no finite mean.
    precision = posterior["time_sd"] ** -2
    yield matched("Time precision, mean of the draws", precision, 0.454, 0.139, checked=False)
    median = float(precision.median())
    yield "Time precision, median", f"{median:.3f}", "0.434 (0.139)", abs(median - 0.434) <= 0.139
    yield matched("log sd", np.log(posterior["field_sd"]), 1.118, 0.232, checked=False)
    yield matched("log range", np.log(posterior["field_range"]), 3.999, 0.307, checked=False)
    yield converged(idata)
    for ax, hour in zip(axes[1:], (1, 6, 12, 18, 24), strict=True):
        sz.plots.plot_exceedance(day, idata, LIMIT, at={"hour": hour}, ax=ax)
        yield too_loud(f"Hour {hour}", ax)
    axes[0].figure.savefig("albacete_exceedance.png", dpi=100)


def too_loud(name: str, ax: Any) -> Row:
    """From a map of exceedance: the share of the streets where it is probable, and its extremes."""
    above = ax.collections[0].get_array().compressed()
    ours = f"{np.mean(above > 0.5):.0%}; probabilities of {above.min():.2f} to {above.max():.2f}"
    return f"{name}: streets probably above {LIMIT} dB", ours, "", None


def archipelago() -> Iterator[Row]:
    folder = DATA / "archipelago_fish"
    table = pd.read_csv(folder / "larvae.csv").rename(columns={"y.smelt": "smelt"})
    model = sz.models.barrier_field(
        "smelt ~ dptLUKE + dptavg15km + dist30m + joetdsumsq + lined15km + swmlog10 + temjul15",
        table,
        coords=("locx", "locy"),
        domain=folder / "water.geojson",
        mesh=sz.geometry.make_mesh(
            table, coords=("locx", "locy"), domain=folder / "water.geojson", crs="planar"
        ),
        family="poisson",
        exposure="exposure",
        crs="planar",
    )
    idata = fit(model)
    for name in ("field_range", "field_sd"):
        yield name, shown(idata["posterior"][name]), "", None
    yield converged(idata)


STUDIES = {
    "nodes": lambda: rectangle(None, (0.033, 0.041, 0.059)),
    "points": lambda: rectangle(200, (0.071, 0.125, 0.254)),
    "gulf": gulf,
    "albacete": albacete,
    "archipelago": archipelago,
}


def main(names: list[str]) -> int:
    if unknown := set(names) - set(STUDIES):
        sys.exit(f"There is no study {', '.join(unknown)}. Choose among {', '.join(STUDIES)}.")
    print(
        "| Study | Quantity | Mean (sd) | Reference (published sd) | Passes |",
        "|---" * 5 + "|",
        sep="\n",
    )
    failed = False
    for name in names or STUDIES:
        for *cells, passes in STUDIES[name]():
            verdict = "" if passes is None else "yes" if passes else "**no**"
            print("| " + " | ".join([name, *cells, verdict]) + " |", flush=True)
            failed |= passes is not None and not passes
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
