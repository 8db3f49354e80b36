"""Why some results of peer_suite.py differ from the published ones. Each part tests a cause.

    python studies/peer_differences.py [PART ...]

It needs the reference data, and R's fmesher for the authors' own meshes. Nothing here runs a chain.
"""

from itertools import product

import dense_peers as dense
import numpy as np
import pandas as pd
import peer_meshes
import peer_models as models
import pymc as pm
from peer_suite import GORILLAS, ROBINS, spmodel_form
from peer_tables import against, fit, main, read, show
from scipy import special
from scipy.spatial.distance import cdist

import spatialzoo as sz
from spatialzoo.priors.hyperpriors.prior import Prior

FLAT, WIDE = Prior("LogFlat"), pm.Normal.dist(0, 100)


def mode_of(title, model):
    idata = fit(title, model, method="laplace", hold_at_mode=True, draws=10)
    return {name: x.item() for name, x in idata["mode"].data_vars.items() if not x.ndim}


def show_rows(rows):
    show(pd.DataFrame.from_dict(rows, "index"))


def parana():
    """The intercept's sd at one θ, and on a grid of θ that is cut at ever longer ranges."""
    model = dense.ParanaRain(read("parana_rain"), peer_meshes.supplied("parana_rain"))
    mode = dense.maximum(lambda theta: model(theta)[0], np.log([6, 0.3, 0.07, 15]))

    def moments(thetas, points):
        log_density, means, variances = points.T
        weights = special.softmax(log_density)
        sd = (weights @ (variances + (means - weights @ means) ** 2)) ** 0.5
        return {"range": weights @ np.exp(thetas[:, 0]), "intercept": weights @ means, "its sd": sd}

    published = np.r_[np.log([11.0, 0.408, 0.088]), mode[3]]
    rows = {
        title: moments(theta[None], np.array([model(theta)]))
        for title, theta in (("At the mode", mode), ("At R-INLA's means", published))
    }
    # The data fix sd / range, so the grid follows that ridge. The other two stay at their mode.
    along, across = np.arange(-2.5, 4.3, 0.25), np.arange(-1.2, 1.3, 0.3)
    thetas = np.array([mode + np.array([a, a + b, 0, 0]) for a, b in product(along, across)])
    points = np.array([*map(model, thetas)])
    for cut in (10, 12, 25, 70, 500):
        kept = np.exp(thetas[:, 0]) < cut
        mass = {"share of the posterior": special.softmax(points[:, 0])[kept].sum()}
        rows[f"Ranges under {cut}"] = moments(thetas[kept], points[kept]) | mass
    show_rows(rows | {"R-INLA": {"range": 11.0, "intercept": 1.566, "its sd": 0.558}})


def _georgia_scores(table, neighbours, walking_slopes, rate):
    """pD and DIC of the three models. County number k is row k of `neighbours`.

    Model k has k precisions beside the two of the BYM, and `rate` is that of their gamma priors.
    """
    county, year = np.eye(159)[table["number"]], np.eye(11)[table["year"] - 2000]
    ones, t = np.ones((len(table), 1)), table[["year"]].to_numpy() - 1999.0
    icar = np.linalg.pinv(np.diag(neighbours.sum(axis=1)) - neighbours, hermitian=True)
    across, along = (np.linalg.pinv(dense.walk_structure(np.arange(n)), 1e-10) for n in (159, 11))
    common = [(ones, []), (county, [icar, np.eye(159)])]
    # A walk that sums to zero has a singular covariance. The common slope takes up its level.
    slopes = [(t, []), (county * t, [across + 1 / 159 if walking_slopes else np.eye(159)])]
    years = [(year, [along, np.eye(11)])]
    y, expected = table["low"].to_numpy(), table["E"].to_numpy()
    return [
        dense.poisson_dic(y, expected, common + blocks, more == 3, np.r_[5e-4, 5e-4, [rate] * more])
        for blocks, more in ((slopes, 1), (years, 2), (years, 3))
    ]


def georgia():
    """DIC on these data, and with each feature of the authors' script added in turn."""
    table, counties = read("georgia_birthweight"), models.counties("georgia_birthweight")
    graph = sz.geometry.as_graph(counties, id_column="NAME")
    table["number"] = pd.Index(graph.labels).get_indexer(table["NAME"])
    # The map has four more polygons, which are slivers of these counties.
    slivers = [table[table["NAME"] == name] for name in ("Macon", "Taylor", "Taylor", "Lee")]
    repeated = pd.concat([table, *slivers])
    alphabetical = repeated.assign(number=pd.factorize(repeated["NAME"], sort=True)[0])
    rows = {}
    for title, data, *choices in (
        ("These data", table, False, 5e-4),
        ("With a row for each of 163 polygons", repeated, False, 5e-4),
        ("And counties numbered by name, on a graph in map order", alphabetical, False, 5e-4),
        ("And slopes that are a random walk over those numbers", alphabetical, True, 5e-4),
        ("And R-INLA's default rate of 0.00005 outside the BYM", alphabetical, True, 5e-5),
    ):
        rows[title] = _georgia_scores(data, graph.weights.toarray(), *choices)
    rows["Published"] = [(173.2, 11871.7), (155.9, 11865.9), (306.7, 11816.6)]
    for title, scores in rows.items():
        (p1, p2, p3), (one, two, three) = zip(*scores, strict=True)
        rows[title] = {"pD 1": p1, "pD 2": p2, "pD 3": p3, "DIC 1": one}
        rows[title] |= {"2 less 1": two - one, "3 less 2": three - two}
    show_rows(rows)


def piemonte():
    """The maximum of the likelihood on several meshes, and with none. No prior plays a part."""
    table = read("piemonte_pm10").sort_values(["day", "station"])
    stations = table[["UTMX", "UTMY"]].to_numpy()[:24]
    x = table[models.PM10_COVARIATES]
    design = ((x - x.mean()) / x.std()).assign(one=1).to_numpy().reshape(182, 24, -1)
    y = np.log(table["PM10"]).to_numpy().reshape(182, 24)

    def correlation(mesh, range_):
        if mesh is None:
            scaled = np.maximum(8**0.5 * cdist(stations, stations) / range_, 1e-12)
            return scaled * special.k1(scaled)
        weights = mesh.projector(stations).toarray()
        return weights @ np.linalg.solve(dense.spde_precision(mesh, range_, 1), weights.T)

    def estimates(mesh):
        def evidence(theta):
            (range_, variance, noise), rho = np.exp(theta[:3]), np.tanh(theta[3])
            covariance = variance * correlation(mesh, range_)
            return dense.autoregression_evidence(y, design, covariance, rho, noise)

        theta = dense.maximum(evidence, np.r_[np.log([260, 1.2, 0.033]), 1.9])
        return dict(zip(names, [*np.exp(theta[:3]), np.tanh(theta[3])], strict=True))

    names = ["range", "field variance", "noise variance", "rho_time"]
    around = {"edge": 60, "outer_edge": 200, "margin": 140, "cutoff": 0, "crs": "planar"}
    meshes = {
        "The authors' settings": peer_meshes.piemonte(),
        "Ours, around the region": peer_meshes.piemonte(authors=False),
        "Ours, around the stations": sz.geometry.make_mesh(stations, **around),
    }
    rows = {f"{title}, {len(mesh)} nodes": estimates(mesh) for title, mesh in meshes.items()}
    rows["No mesh"] = estimates(None)
    show_rows(rows | {"Published": dict(zip(names, [275, 1.276, 0.0326, 0.9601], strict=True))})


def gorillas():
    """What the integration rule changes, by Laplace's method: finer cells, and inlabru's nodes."""
    nests, window, mesh, priors = models.gorillas()
    cells = sz.geometry.count_events(nests, window, coords=("x", "y"), cell_size=0.03)
    weights = cells["area"].to_numpy() @ mesh.projector(cells[["x", "y"]])
    nodes = pd.DataFrame(mesh.vertices, columns=["x", "y"]).assign(area=weights, count=0)
    exact_places = nests[["x", "y"]].assign(area=1e-9, count=1)
    at_nodes = pd.concat([nodes[weights > 0], exact_places], ignore_index=True)
    options = {"coords": ("x", "y"), "mesh": mesh, "family": "poisson", "exposure": "area"}
    for rule, table in (("cells of 30 m", cells), ("the mesh's nodes", at_nodes)):
        model = sz.models.matern_field("count ~ 1", table, **options, priors=priors)
        against(fit(f"gorilla_nests, integrated over {rule}", model, method="laplace"), GORILLAS)


def robins():
    """The mode on the vignette's mesh, and on a coarser one with a wider margin."""
    sizes = {"edge": 150, "outer_edge": 600, "margin": 800}
    wide = sz.geometry.make_mesh(read("robins"), coords=("x_km", "y_km"), **sizes)
    rows = {}
    for title, mesh in (("The authors' settings", peer_meshes.robins()), ("Wider", wide)):
        mode = mode_of(title := f"{title}, {len(mesh)} nodes", models.robins(mesh))
        rows[title] = {name: mode[name] for name in ROBINS}
    # R-INLA's marginals are nearly lognormal, and the mode of the log is then the median.
    medians = {name: mean / np.hypot(1, sd / mean) for name, (mean, sd) in ROBINS.items()}
    show_rows(rows | {"Published, as the median of a lognormal": medians})


def moose():
    """With flat priors, the mode is the maximum of spmodel's restricted likelihood."""
    flat = {"field_range": FLAT, "field_sd": FLAT, "beta": WIDE}
    rows = {
        title: spmodel_form(mode_of(title, models.moose_presence(priors)))
        for title, priors in (("Default priors", None), ("Flat priors", flat))
    }
    show_rows(rows | {"spmodel": {"v": 3.746, "r": 32_030}})


def cod_anisotropy():
    """sdmTMB prints the range times each eigenvalue of H. Distances scale with their roots."""
    flat = dict.fromkeys(["field_range", "field_sd", "phi"], FLAT)
    flat |= {"beta": WIDE, "field_anisotropy": WIDE}
    rows = {}
    for title, priors in (("Default priors", None), ("Flat priors", flat)):
        mode = mode_of(title, models.pcod_f(True, priors))
        short, long, range_ = (mode[f"field_range{x}"] for x in ("_shortest", "_longest", ""))
        rows[title] = {"shortest": short, "longest": long, "angle": mode["field_angle"]}
        rows[f"{title}, as sdmTMB would print it"] = rows[title] | {
            "shortest": short**2 / range_,
            "longest": long**2 / range_,
        }
    show_rows(rows | {"sdmTMB": {"shortest": 6.1, "longest": 86.0, "angle": 126}})


if __name__ == "__main__":
    main(__doc__, (parana, georgia, piemonte, gorillas, robins, moose, cod_anisotropy))
