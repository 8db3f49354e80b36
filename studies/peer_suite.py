"""Sixteen analyses from R-INLA, inlabru, sdmTMB, spmodel, spatialreg and glmmTMB.

    python studies/peer_suite.py [PART ...] [--cores N] [--draws N]

Each part fits the published model through the public interface, and prints a Markdown table beside
the published estimates. Priors are the published ones where there are any, and else the defaults.
"""

import geopandas
import numpy as np
import pandas as pd
import pymc as pm
import shapely
from peer_tables import DATA, against, against_each, against_nuts, draws_of, fit, main, show

import spatialzoo as sz
from spatialzoo.priors import IID, Areal, Covariogram, Matern, RandomWalk, pc_range, pc_sd

SUITE, XY, DRAW = DATA / "peer_suite", ("X", "Y"), ("chain", "draw")
GAMMA = sz.priors.on_precision(pm.Gamma.dist(1, 0.0005))
DEPTH = "depth_scaled + depth_scaled2"
compose = sz.models.compose


def read(folder, name="data"):
    return pd.read_csv(SUITE / folder / f"{name}.csv")


def mesh_of(folder, stem="mesh"):
    vertices, triangles = (read(folder, f"{stem}_{part}") for part in ("vertices", "triangles"))
    return sz.geometry.Mesh(vertices, triangles, crs="planar")


def pc_matern(name, below, above, probability=0.5):
    range_prior = pc_range(below, probability, dimension=2)
    return {f"{name}_range": range_prior, f"{name}_sd": pc_sd(above, probability)}


def against_inla_field(idata, folder):
    field = idata["posterior"]["field"]
    against_each("The field", field.mean(DRAW), field.std(DRAW), read(folder, "inla_field"))


def spdetoy():
    priors = pc_matern("field", 0.3, 1) | {"sigma": pc_sd(1, 0.5), "beta": pm.Normal.dist(0, 10)}
    where = {"coords": ("s1", "s2"), "mesh": mesh_of("spdetoy")}
    idata = fit("spdetoy", sz.models.matern_field("y ~ 1", read("spdetoy"), **where, priors=priors))
    published = {"Intercept": (9.486, 0.725), "field_range": (0.404, 0.092)}
    against(idata, published | {"field_sd": (1.925, 0.314), "sigma": (0.5235, 0.056)})
    against_inla_field(idata, "spdetoy")


def parana_rain():
    terms = [
        RandomWalk("sea_group_km", name="sea"),
        Matern(mesh_of("parana_rain"), coords=("lon", "lat"), crs="planar"),
    ]
    priors = pc_matern("field", 1, 1) | {"sea_sd": pc_sd(1, 0.5), "alpha": pm.Gamma.dist(2, 0.2)}
    priors["beta"] = pm.Normal.dist(0, 1000**0.5)
    model = compose("rain ~ 1", read("parana_rain"), terms=terms, family="gamma", priors=priors)
    idata = fit("parana_rain", model)
    published = {"Intercept": (1.566, 0.558), "field_range": (11.0, 10.0)}
    against(idata, published | {"field_sd": (0.408, 0.275), "sea_sd": (0.088, 0.040)})
    against_inla_field(idata, "parana_rain")


def tokyo_rain():
    model = compose(
        "y ~ time",
        read("tokyo_rain"),
        terms=[RandomWalk("time", order=2, scaled=False)],
        family="binomial",
        exposure="n",
        priors={"time_sd": pc_sd(1, 0.01)},
    )
    idata = fit("tokyo_rain", model)
    against(idata, {"precision": (11_020, 13_459)}, precision=draws_of(idata)["time_sd"] ** -2)
    eta = sz.outputs.components(model, idata)["total"]
    against_each("The linear predictor", eta["mean"], eta["sd"], read("tokyo_rain", "inla_eta"))


def piemonte_pm10():
    table, where = read("piemonte_pm10"), ("UTMX", "UTMY")
    published = {"A": (-0.20, 0.05), "UTMX": (-0.16, 0.16), "UTMY": (-0.18, 0.15)}
    published |= {"WS": (-0.06, 0.01), "TEMP": (-0.12, 0.04), "HMIX": (-0.02, 0.01)}
    published |= {"PREC": (-0.05, 0.01), "EMI": (0.04, 0.01)}
    published = {f"scale({name})": estimate for name, estimate in published.items()}
    mesh = sz.geometry.make_mesh(table, coords=where, edge=60, outer_edge=200, margin=140, cutoff=0)
    term = Matern(mesh, coords=where, time="day", stationary=True)
    model = compose("log(PM10) ~ " + " + ".join(published), table, terms=[term])
    idata = fit(f"piemonte_pm10, {len(mesh)} nodes", model)
    draws = draws_of(idata)
    published |= {"Intercept": (3.69, 0.45), "noise_variance": (0.0326, 0.0014)}
    published |= {"field_variance": (1.276, 0.240), "field_range": (275, 16.8)}
    # R-INLA's variance is the field's own, and our sd is that of one day's innovation.
    variance = draws["field_sd"] ** 2 / (1 - draws["rho_time"] ** 2)
    published["rho_time"] = 0.9601, 0.0081
    against(idata, published, noise_variance=draws["sigma"] ** 2, field_variance=variance)


def london_suicides():
    model = sz.models.disease_map(
        "suicides ~ deprivation + fragmentation",
        read("london_suicides"),
        graph=geopandas.read_file(SUITE / "london_suicides" / "boroughs.geojson"),
        area="NAME",
        field="bym",
        exposure="E",
        priors={"field_sd": GAMMA, "field_iid_sd": GAMMA},
    )
    published = {"Intercept": (0.059, 0.016), "deprivation": (0.089, 0.023)}
    against(fit("london_suicides", model), published | {"fragmentation": (0.180, 0.021)})


def georgia_birthweight():
    table = read("georgia_birthweight").eval("t = year - 1999")
    counties = geopandas.read_file(SUITE / "georgia_birthweight" / "counties.geojson")
    bym = Areal(counties, "NAME", kind="bym")
    years = [RandomWalk("year", scaled=False), IID("year")]
    models = {
        "1": ("low ~ t", [bym, IID("NAME", "slope", by="t")]),
        "2": ("low ~ 1", [bym, *years]),
        "3": ("low ~ 1", [bym, *years, sz.priors.Interaction(IID("NAME"), IID("year"))]),
    }
    fits = {}
    for name, (formula, terms) in models.items():
        priors = {f"{term.name or 'year'}_sd": GAMMA for term in terms} | {"field_iid_sd": GAMMA}
        model = compose(formula, table, terms=terms, family="poisson", exposure="E", priors=priors)
        fits[name] = fit(f"georgia_birthweight {name}", model, log_likelihood="conditional")
    scores = sz.compare(fits).loc[list(models), ["p_dic", "dic"]]
    scores["DIC less model 1's"] = scores["dic"] - scores["dic"].iloc[0]
    scores["published pD"], scores["published difference"] = [173.2, 155.9, 306.7], [0, -5.8, -55.1]
    show(scores)


def gorillas():
    """The nests, their window, the mesh, the priors and inlabru's estimates."""
    window = shapely.Polygon(read("gorilla_nests", "boundary"))
    published = {"Intercept": (0.688, 0.517), "field_range": 2.137, "field_sd": 1.134}
    priors = pc_matern("field", 5, 0.1, 0.01)
    return read("gorilla_nests", "nests"), window, mesh_of("gorilla_nests"), priors, published


def gorilla_nests():
    nests, window, mesh, priors, published = gorillas()
    model = sz.models.point_process(
        "nests ~ 1", nests, domain=window, coords=("x", "y"), mesh=mesh, priors=priors
    )
    idata = fit("gorilla_nests", model)
    against(idata, published)
    show(sz.outputs.total(model, idata))


def gorilla_integration():
    """What the integration rule changes, by Laplace's method: finer cells, and inlabru's nodes."""
    nests, window, mesh, priors, published = gorillas()
    cells = sz.geometry.count_events(nests, window, coords=("x", "y"), cell_size=0.03)
    weights = cells["area"].to_numpy() @ mesh.projector(cells[["x", "y"]])
    nodes = pd.DataFrame(mesh.vertices, columns=["x", "y"]).assign(area=weights, count=0)
    exact_places = nests[["x", "y"]].assign(area=1e-9, count=1)
    at_nodes = pd.concat([nodes[weights > 0], exact_places], ignore_index=True)
    options = {"coords": ("x", "y"), "mesh": mesh, "family": "poisson", "exposure": "area"}
    for rule, table in (("cells of 30 m", cells), ("the mesh's nodes", at_nodes)):
        model = sz.models.matern_field("count ~ 1", table, **options, priors=priors)
        against(fit(f"gorilla_nests, integrated over {rule}", model, method="laplace"), published)


def robins():
    table, where = read("robins"), ("x_km", "y_km")
    mesh = sz.geometry.make_mesh(table, coords=where, edge=150, outer_edge=600, margin=800)
    slopes = {"alpha_s": None, "epsilon": "log_hrs", "tau": "std_yr"}
    terms = [IID("site"), *(Matern(mesh, coords=where, by=x, name=k) for k, x in slopes.items())]
    priors = {"site_sd": pc_sd(1, 0.1)}
    for name in slopes:
        priors |= pc_matern(name, 500, 1)
    model = compose("count ~ 0", table, terms=terms, family="negative_binomial", priors=priors)
    idata = fit(f"robins, {len(mesh)} nodes", model)
    published = {"site_precision": (2.21, 0.41)}
    published |= {"alpha_s_range": (1091, 341), "alpha_s_sd": (2.06, 0.45)}
    published |= {"epsilon_range": (6884, 5292), "epsilon_sd": (0.386, 0.148)}
    published |= {"tau_range": (827, 295), "tau_sd": (0.0671, 0.0149)}
    against(idata, published, site_precision=draws_of(idata)["site_sd"] ** -2)


def exponential_model(folder, formula, family, priors=None):
    table = read(folder)
    table["place"] = table.groupby(["x", "y"]).ngroup()
    term = Covariogram("place", coords=("x", "y"))
    return compose(formula, table, terms=[term], family=family, priors=priors)


def spmodel_form(idata):
    """The parameters of the covariance v exp(−d / r)."""
    draws = draws_of(idata)
    return {"v": draws["field_sd"] ** 2, "r": draws["field_range"] / 3}


def moss_zinc():
    idata = fit("moss_zinc", exponential_model("moss_zinc", "log_Zn ~ log_dist2road", "gaussian"))
    published = {"Intercept": (9.768, 0.252), "log_dist2road": (-0.5629, 0.0201)}
    published |= {"v": 0.3595, "r": 8237, "nugget": 0.0790}
    against(idata, published, **spmodel_form(idata), nugget=draws_of(idata)["sigma"] ** 2)


def moose_presence():
    idata = fit(
        "moose_presence", exponential_model("moose_presence", "presence ~ elev", "bernoulli")
    )
    published = {"Intercept": (-0.874, 1.141), "elev": (0.002365, 0.003184)}
    against(idata, published | {"v": 3.746, "r": 32_030}, **spmodel_form(idata))


def columbus_crime():
    term = Areal(read("columbus_crime", "edges"), "id", kind="sar")
    model = compose("CRIME ~ INC + HOVAL", read("columbus_crime"), terms=[term], noise=False)
    published = {"Intercept": (59.893, 5.366), "INC": (-0.9413, 0.3306), "HOVAL": (-0.3023, 0.0905)}
    published |= {"rho_space": (0.5618, 0.1339), "field_sd": 9.776}
    against(fit("columbus_crime", model), published)


def ohio_lung():
    counties = geopandas.read_file(SUITE / "ohio_lung" / "counties.geojson")
    model = compose(
        "cases ~ 0 + factor(year) + pct_male",
        read("ohio_lung"),
        terms=[
            Areal(counties, "county", kind="car"),
            Areal(counties, "county", kind="car", replicate="year", name="yearly"),
        ],
        family="poisson",
        exposure="pop",
        priors={"yearly_rho_space": "rho_space"},
    )
    against_nuts("ohio_lung", model)


def salamanders():
    formula = "count ~ mined + (1 | site); zero ~ mined"
    against_nuts(
        "salamanders", compose(formula, read("salamanders"), family="zero_inflated_poisson")
    )


def two_fields(mesh):
    """sdmTMB's default: a lasting field and one for each year, which share their range."""
    lasting = Matern(mesh, coords=XY)
    yearly = Matern(mesh, coords=XY, replicate="year", name="yearly")
    return [lasting, yearly], {"yearly_range": "field_range"}


def yearly_cod(formula, family):
    terms, priors = two_fields(mesh_of("pcod"))
    return compose(formula, read("pcod"), terms=terms, family=family, priors=priors)


def cod_estimates(*estimates):
    names = [
        "Intercept",
        *DEPTH.split(" + "),
        "field_range",
        "field_sd",
        "yearly_sd",
        "phi",
        "power",
    ]
    return dict(zip(names, estimates, strict=False))


def pcod_a():
    where = {"coords": XY, "mesh": mesh_of("pcod")}
    model = sz.models.matern_field(f"present ~ {DEPTH}", read("pcod"), **where, family="bernoulli")
    published = (1.139, 0.44), (-2.169, 0.21), (-1.590, 0.13), (43.5, 9.5), (1.65, 0.22)
    against(fit("pcod A", model), cod_estimates(*published))


def pcod_b():
    idata = fit("pcod B", yearly_cod(f"present ~ {DEPTH}", "bernoulli"))
    beta = (1.373, 0.58), (-2.475, 0.25), (-1.830, 0.15)
    against(idata, cod_estimates(*beta, (50.0, 10.1), (1.91, 0.27), (0.95, 0.15)))


def pcod_c():
    idata = fit("pcod C", yearly_cod(f"density ~ {DEPTH}", "tweedie"))
    beta = (3.288, 0.21), (-1.914, 0.15), (-1.433, 0.089)
    fields = (19.8, 3.0), (1.40, 0.16), (1.55, 0.13)
    against(idata, cod_estimates(*beta, *fields, (11.03, 0.38), (1.501, 0.012)))


def pcod_d():
    model = yearly_cod("density ~ 0 + factor(year)", "tweedie")
    idata = fit("pcod D", model)
    grid = read("pcod", "grid").merge(read("pcod")[["year"]].drop_duplicates(), how="cross")
    tonnes = np.array(
        [
            [936, 1832, 1757, 452, 723, 1358, 1423, 1487, 750],
            [654, 1359, 1224, 329, 519, 1029, 1038, 1116, 544],
            [1341, 2470, 2522, 622, 1008, 1792, 1950, 1982, 1035],
        ]
    )
    log_sd = np.log(tonnes[2] / tonnes[1]) / (2 * 1.96)
    weight = 4 / 1000  # density is in kg/km², and a cell has 4 km²
    ours = sz.outputs.total(model, idata, grid, weights=weight, by="year")
    plain = read("pcod").groupby("year")["density"].mean() * grid.groupby("year").size() * weight
    others = {"mean catch times area": plain, "published": tonnes[0]}
    gap = np.log(ours["mean"] / tonnes[0]) / log_sd
    show(ours[["mean", "lower", "upper"]].assign(**others, gap=gap))


def pcod_e():
    table = read("pcod")
    mesh = sz.geometry.make_mesh(table, coords=XY, edge=25, outer_edge=60, margin=30, cutoff=15)
    terms, tie = two_fields(mesh)
    model = compose(
        "density ~ s(depth); zero ~ s(depth)",
        table,
        terms={"mu": terms, "zero": terms},
        family="hurdle_gamma",
        priors=tie | {"zero_yearly_range": "zero_field_range"},
    )
    published = {"zero_field_range": (61.4, 14.1), "zero_field_sd": (1.71, 0.27)}
    published |= {"zero_yearly_sd": (0.81, 0.14), "field_range": (14.8, 5.0)}
    published |= {"field_sd": (0.69, 0.23), "yearly_sd": (1.45, 0.34), "alpha": (1.03, 0.05)}
    against(fit(f"pcod E, {len(mesh)} nodes", model), published)


def pcod_f():
    table, mesh = read("pcod").query("year >= 2011"), mesh_of("pcod", "mesh_2011")
    stretched = {"field_range_shortest": 6.1, "field_range_longest": 86.0, "field_angle": 126}
    for anisotropic, published in ((False, {"field_range": 33.2}), (True, stretched)):
        term = Matern(mesh, coords=XY, anisotropic=anisotropic)
        model = compose("density ~ 1", table, terms=[term], family="tweedie")
        against(fit(f"pcod F, anisotropic={anisotropic}", model), published)


PARTS = (
    spdetoy, parana_rain, tokyo_rain, piemonte_pm10, london_suicides, georgia_birthweight,
    gorilla_nests, robins, moss_zinc, moose_presence, columbus_crime, ohio_lung, salamanders,
    pcod_a, pcod_b, pcod_c, pcod_d, pcod_e, pcod_f, gorilla_integration,
)  # fmt: skip

if __name__ == "__main__":
    main(__doc__, PARTS)
