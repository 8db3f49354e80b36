"""Sixteen analyses from R-INLA, inlabru, sdmTMB, spmodel, spatialreg and glmmTMB.

    python studies/peer_suite.py [PART ...] [--cores N] [--draws N]

Each part fits a model of peer_models.py, and prints a Markdown table beside the published
estimates. The last table is the one in docs/peer-suite.md. It needs the reference data.
"""

import numpy as np
import peer_models as models
from peer_tables import (
    against,
    against_each,
    against_nuts,
    draws_of,
    fit,
    main,
    read,
    results,
    show,
    summary_row,
)

import spatialzoo as sz

DRAW = ("chain", "draw")
GORILLAS = {"Intercept": (0.688, 0.517), "field_range": 2.137, "field_sd": 1.134}
ROBINS = {
    "alpha_s_range": (1091, 341),
    "alpha_s_sd": (2.06, 0.45),
    "epsilon_range": (6884, 5292),
    "epsilon_sd": (0.386, 0.148),
    "tau_range": (827, 295),
    "tau_sd": (0.0671, 0.0149),
}


def against_inla_field(idata, folder):
    field = idata["posterior"]["field"]
    against_each("The field", field.mean(DRAW), field.std(DRAW), read(folder, "inla_field"))


def spdetoy():
    idata = fit("spdetoy", models.spdetoy())
    published = {"Intercept": (9.486, 0.725), "field_range": (0.404, 0.092)}
    against(idata, published | {"field_sd": (1.925, 0.314), "sigma": (0.5235, 0.056)})
    against_inla_field(idata, "spdetoy")


def parana_rain():
    idata = fit("parana_rain", models.parana_rain())
    published = {"Intercept": (1.566, 0.558), "field_range": (11.0, 10.0)}
    against(idata, published | {"field_sd": (0.408, 0.275), "sea_sd": (0.088, 0.040)})
    against_inla_field(idata, "parana_rain")


def tokyo_rain():
    model = models.tokyo_rain()
    idata = fit("tokyo_rain", model)
    against(idata, {"precision": (11_020, 13_459)}, precision=draws_of(idata)["time_sd"] ** -2)
    eta = sz.outputs.components(model, idata)["total"]
    against_each("The linear predictor", eta["mean"], eta["sd"], read("tokyo_rain", "inla_eta"))


def piemonte_pm10():
    idata = fit("piemonte_pm10", models.piemonte_pm10())
    draws = draws_of(idata)
    published = {"A": (-0.20, 0.05), "UTMX": (-0.16, 0.16), "UTMY": (-0.18, 0.15)}
    published |= {"WS": (-0.06, 0.01), "TEMP": (-0.12, 0.04), "HMIX": (-0.02, 0.01)}
    published |= {"PREC": (-0.05, 0.01), "EMI": (0.04, 0.01)}
    published = {f"scale({name})": estimate for name, estimate in published.items()}
    published |= {"Intercept": (3.69, 0.45), "noise_variance": (0.0326, 0.0014)}
    published |= {"field_variance": (1.276, 0.240), "field_range": (275, 16.8)}
    # R-INLA's variance is the field's own, and our sd is that of one day's innovation.
    variance = draws["field_sd"] ** 2 / (1 - draws["rho_time"] ** 2)
    published["rho_time"] = 0.9601, 0.0081
    against(idata, published, noise_variance=draws["sigma"] ** 2, field_variance=variance)


def london_suicides():
    published = {"Intercept": (0.059, 0.016), "deprivation": (0.089, 0.023)}
    published["fragmentation"] = 0.180, 0.021
    against(fit("london_suicides", models.london_suicides()), published)


def georgia_birthweight():
    fits = {
        str(k): fit(f"georgia {k}", models.georgia_birthweight(k), log_likelihood="conditional")
        for k in (1, 2, 3)
    }
    scores = sz.compare(fits).loc[list(fits), ["p_dic", "dic"]]
    scores["DIC less model 1's"] = scores["dic"] - scores["dic"].iloc[0]
    scores["published pD"], scores["published difference"] = [173.2, 155.9, 306.7], [0, -5.8, -55.1]
    show(scores)


def gorilla_nests():
    model = models.gorilla_nests()
    idata = fit("gorilla_nests", model)
    against(idata, GORILLAS)
    show(sz.outputs.total(model, idata))


def robins():
    idata = fit("robins", models.robins())
    published = {"site_precision": (2.21, 0.41)} | ROBINS
    against(idata, published, site_precision=draws_of(idata)["site_sd"] ** -2)


def spmodel_form(values):
    """The parameters of the covariance v exp(−d / r)."""
    return {"v": values["field_sd"] ** 2, "r": values["field_range"] / 3}


def moss_zinc():
    idata = fit("moss_zinc", models.moss_zinc())
    draws = draws_of(idata)
    published = {"Intercept": (9.768, 0.252), "log_dist2road": (-0.5629, 0.0201)}
    published |= {"v": 0.3595, "r": 8237, "nugget": 0.0790}
    against(idata, published, **spmodel_form(draws), nugget=draws["sigma"] ** 2)


def moose_presence():
    idata = fit("moose_presence", models.moose_presence())
    published = {"Intercept": (-0.874, 1.141), "elev": (0.002365, 0.003184)}
    against(idata, published | {"v": 3.746, "r": 32_030}, **spmodel_form(draws_of(idata)))


def columbus_crime():
    published = {"Intercept": (59.893, 5.366), "INC": (-0.9413, 0.3306), "HOVAL": (-0.3023, 0.0905)}
    published |= {"rho_space": (0.5618, 0.1339), "field_sd": 9.776}
    against(fit("columbus_crime", models.columbus_crime()), published)


def ohio_lung():
    against_nuts("ohio_lung", models.ohio_lung())


def salamanders():
    against_nuts("salamanders", models.salamanders())


def cod_estimates(*estimates):
    names = ["Intercept", *models.DEPTH.split(" + "), "field_range", "field_sd", "yearly_sd"]
    return dict(zip([*names, "phi", "power"], estimates, strict=False))


def pcod_a():
    published = (1.139, 0.44), (-2.169, 0.21), (-1.590, 0.13), (43.5, 9.5), (1.65, 0.22)
    against(fit("pcod A", models.pcod_a()), cod_estimates(*published))


def pcod_b():
    beta = (1.373, 0.58), (-2.475, 0.25), (-1.830, 0.15)
    fields = (50.0, 10.1), (1.91, 0.27), (0.95, 0.15)
    against(fit("pcod B", models.pcod_b()), cod_estimates(*beta, *fields))


def pcod_c():
    beta = (3.288, 0.21), (-1.914, 0.15), (-1.433, 0.089)
    fields = (19.8, 3.0), (1.40, 0.16), (1.55, 0.13)
    family = (11.03, 0.38), (1.501, 0.012)
    against(fit("pcod C", models.pcod_c()), cod_estimates(*beta, *fields, *family))


def pcod_d():
    model = models.pcod_d()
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
    results[-1].gap = gap.abs().max()
    show(ours[["mean", "lower", "upper"]].assign(**others, gap=gap))


def pcod_e():
    published = {"zero_field_range": (61.4, 14.1), "zero_field_sd": (1.71, 0.27)}
    published |= {"zero_yearly_sd": (0.81, 0.14), "field_range": (14.8, 5.0)}
    published |= {"field_sd": (0.69, 0.23), "yearly_sd": (1.45, 0.34), "alpha": (1.03, 0.05)}
    against(fit("pcod E", models.pcod_e()), published)


def pcod_f():
    against(fit("pcod F", models.pcod_f()), {"field_range": 33.2})
    # sdmTMB prints 6.1 and 86.0, whose ratio is the square of the ranges'; see peer_differences.py.
    range_, stretch = (6.1 * 86.0) ** 0.5, (86.0 / 6.1) ** 0.25
    published = {"field_range_shortest": range_ / stretch, "field_range_longest": range_ * stretch}
    against(fit("pcod F, anisotropic", models.pcod_f(True)), published | {"field_angle": 126})


# What the manual's table says of each: the analysis, the model and the source.
PARTS = {
    spdetoy: ("SPDE toy (simulated)", "Gaussian, Matérn", "R-INLA"),
    parana_rain: ("Paraná rain", "Gamma, Matérn and a random walk", "R-INLA"),
    tokyo_rain: ("Tokyo rain", "Binomial, a walk of second order", "R-INLA"),
    piemonte_pm10: ("Piemonte PM10", "Gaussian, Matérn ⊗ AR(1)", "R-INLA"),
    london_suicides: ("London suicides", "Poisson, BYM", "R-INLA"),
    georgia_birthweight: ("Georgia birth weights", "Poisson; three space-time models", "R-INLA"),
    gorilla_nests: ("Gorilla nests", "Cox process", "inlabru"),
    robins: ("Robins", "Negative binomial, slopes that vary in space", "R-INLA"),
    moss_zinc: ("Zinc in moss", "Gaussian, exponential covariogram", "spmodel"),
    moose_presence: ("Moose", "Bernoulli, exponential covariogram", "spmodel"),
    columbus_crime: ("Columbus crime", "SAR errors", "spatialreg"),
    ohio_lung: ("Ohio lung cancer", "Poisson, two CARs that share ρ", "sdmTMB"),
    salamanders: ("Salamanders", "Zero-inflated Poisson", "glmmTMB"),
    pcod_a: ("Pacific cod A", "Bernoulli, Matérn", "sdmTMB"),
    pcod_b: ("Pacific cod B", "A, with a field for each year", "sdmTMB"),
    pcod_c: ("Pacific cod C", "Tweedie, with the fields of B", "sdmTMB"),
    pcod_d: ("Pacific cod D", "Tweedie, and yearly biomass", "sdmTMB"),
    pcod_e: ("Pacific cod E", "Hurdle-gamma, smooths and four fields", "sdmTMB"),
    pcod_f: ("Pacific cod F", "Tweedie, without and with anisotropy", "sdmTMB"),
}

if __name__ == "__main__":
    rows = [summary_row(*PARTS[part], fits) for part, fits in main(__doc__, PARTS).items()]
    print("\n| Analysis | Model | From | Gap | R-hat | ESS | Seconds |", "|---" * 7 + "|", sep="\n")
    print(*rows, sep="\n")
