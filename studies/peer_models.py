"""The models of the published analyses, which the study and the benchmarks both fit.

Priors are the published ones where there are any, and else the defaults.
"""

import geopandas
import peer_meshes
import pymc as pm
import shapely
from peer_meshes import supplied
from peer_tables import SUITE, read

import spatialzoo as sz
from spatialzoo.priors import IID, Areal, Covariogram, Matern, RandomWalk, pc_range, pc_sd

XY = ("X", "Y")
GAMMA = sz.priors.on_precision(pm.Gamma.dist(1, 0.0005))
DEPTH = "depth_scaled + depth_scaled2"
PM10_COVARIATES = ["A", "UTMX", "UTMY", "WS", "TEMP", "HMIX", "PREC", "EMI"]
compose = sz.models.compose


def pc_matern(name, below, above, probability=0.5):
    range_prior = pc_range(below, probability, dimension=2)
    return {f"{name}_range": range_prior, f"{name}_sd": pc_sd(above, probability)}


def counties(folder):
    return geopandas.read_file(SUITE / folder / "counties.geojson")


def spdetoy():
    priors = pc_matern("field", 0.3, 1) | {"sigma": pc_sd(1, 0.5), "beta": pm.Normal.dist(0, 10)}
    where = {"coords": ("s1", "s2"), "mesh": supplied("spdetoy")}
    return sz.models.matern_field("y ~ 1", read("spdetoy"), **where, priors=priors)


def parana_rain():
    terms = [
        RandomWalk("sea_group_km", name="sea"),
        Matern(supplied("parana_rain"), coords=("lon", "lat"), crs="planar"),
    ]
    priors = pc_matern("field", 1, 1) | {"sea_sd": pc_sd(1, 0.5), "alpha": pm.Gamma.dist(2, 0.2)}
    priors["beta"] = pm.Normal.dist(0, 1000**0.5)
    return compose("rain ~ 1", read("parana_rain"), terms=terms, family="gamma", priors=priors)


def tokyo_rain():
    return compose(
        "y ~ time",
        read("tokyo_rain"),
        terms=[RandomWalk("time", order=2, scaled=False)],
        family="binomial",
        exposure="n",
        priors={"time_sd": pc_sd(1, 0.01)},
    )


def piemonte_pm10(days=182):
    term = Matern(peer_meshes.piemonte(), coords=("UTMX", "UTMY"), time="day", stationary=True)
    formula = "log(PM10) ~ " + " + ".join(f"scale({name})" for name in PM10_COVARIATES)
    return compose(formula, read("piemonte_pm10").query(f"day <= {days}"), terms=[term])


def london_suicides():
    return sz.models.disease_map(
        "suicides ~ deprivation + fragmentation",
        read("london_suicides"),
        graph=geopandas.read_file(SUITE / "london_suicides" / "boroughs.geojson"),
        area="NAME",
        field="bym",
        exposure="E",
        priors={"field_sd": GAMMA, "field_iid_sd": GAMMA},
    )


def georgia_birthweight(number):
    table = read("georgia_birthweight").eval("t = year - 1999")
    bym = Areal(counties("georgia_birthweight"), "NAME", kind="bym")
    years = [RandomWalk("year", scaled=False), IID("year")]
    formula, terms = {
        1: ("low ~ t", [bym, IID("NAME", "slope", by="t")]),
        2: ("low ~ 1", [bym, *years]),
        3: ("low ~ 1", [bym, *years, sz.priors.Interaction(IID("NAME"), IID("year"))]),
    }[number]
    priors = {f"{term.name or 'year'}_sd": GAMMA for term in terms} | {"field_iid_sd": GAMMA}
    return compose(formula, table, terms=terms, family="poisson", exposure="E", priors=priors)


def gorillas():
    """The nests, their window, the mesh and the priors."""
    window = shapely.Polygon(read("gorilla_nests", "boundary"))
    priors = pc_matern("field", 5, 0.1, 0.01)
    return read("gorilla_nests", "nests"), window, supplied("gorilla_nests"), priors


def gorilla_nests():
    nests, window, mesh, priors = gorillas()
    return sz.models.point_process(
        "nests ~ 1", nests, domain=window, coords=("x", "y"), mesh=mesh, priors=priors
    )


def robins(mesh=None):
    mesh, where = mesh or peer_meshes.robins(), ("x_km", "y_km")
    slopes = {"alpha_s": None, "epsilon": "log_hrs", "tau": "std_yr"}
    terms = [IID("site"), *(Matern(mesh, coords=where, by=x, name=k) for k, x in slopes.items())]
    priors = {"site_sd": pc_sd(1, 0.1)}
    for name in slopes:
        priors |= pc_matern(name, 500, 1)
    table = read("robins")
    return compose("count ~ 0", table, terms=terms, family="negative_binomial", priors=priors)


def _exponential(folder, formula, family, priors=None):
    table = read(folder)
    table["place"] = table.groupby(["x", "y"]).ngroup()
    term = Covariogram("place", coords=("x", "y"))
    return compose(formula, table, terms=[term], family=family, priors=priors)


def moss_zinc():
    return _exponential("moss_zinc", "log_Zn ~ log_dist2road", "gaussian")


def moose_presence(priors=None):
    return _exponential("moose_presence", "presence ~ elev", "bernoulli", priors)


def columbus_crime():
    term = Areal(read("columbus_crime", "edges"), "id", kind="sar")
    return compose("CRIME ~ INC + HOVAL", read("columbus_crime"), terms=[term], noise=False)


def ohio_lung():
    graph = counties("ohio_lung")
    return compose(
        "cases ~ 0 + factor(year) + pct_male",
        read("ohio_lung"),
        terms=[
            Areal(graph, "county", kind="car"),
            Areal(graph, "county", kind="car", replicate="year", name="yearly"),
        ],
        family="poisson",
        exposure="pop",
        priors={"yearly_rho_space": "rho_space"},
    )


def salamanders():
    formula = "count ~ mined + (1 | site); zero ~ mined"
    return compose(formula, read("salamanders"), family="zero_inflated_poisson")


def _two_fields(mesh):
    """sdmTMB's default: a lasting field and one for each year, which share their range."""
    lasting = Matern(mesh, coords=XY)
    yearly = Matern(mesh, coords=XY, replicate="year", name="yearly")
    return [lasting, yearly], {"yearly_range": "field_range"}


def _yearly_cod(formula, family):
    terms, priors = _two_fields(supplied("pcod"))
    return compose(formula, read("pcod"), terms=terms, family=family, priors=priors)


def pcod_a():
    where = {"coords": XY, "mesh": supplied("pcod")}
    return sz.models.matern_field(f"present ~ {DEPTH}", read("pcod"), **where, family="bernoulli")


def pcod_b():
    return _yearly_cod(f"present ~ {DEPTH}", "bernoulli")


def pcod_c():
    return _yearly_cod(f"density ~ {DEPTH}", "tweedie")


def pcod_d():
    return _yearly_cod("density ~ 0 + factor(year)", "tweedie")


def pcod_e():
    terms, tie = _two_fields(peer_meshes.coarse_cod())
    return compose(
        "density ~ s(depth); zero ~ s(depth)",
        read("pcod"),
        terms={"mu": terms, "zero": terms},
        family="hurdle_gamma",
        priors=tie | {"zero_yearly_range": "zero_field_range"},
    )


def pcod_f(anisotropic=False, priors=None):
    term = Matern(supplied("pcod", "mesh_2011"), coords=XY, anisotropic=anisotropic)
    table = read("pcod").query("year >= 2011")
    return compose("density ~ 1", table, terms=[term], family="tweedie", priors=priors)
