"""The main job: both coal-mining models, fitted exactly to a real series."""

from pathlib import Path

from matplotlib.figure import Figure

import spatialzoo as sz
from spatialzoo.inference.verdict import sampler_cautions


def run_demo(folder: Path) -> int:
    """Returns 1 unless every R-hat is at most 1.01 and every ESS at least 400."""
    folder.mkdir(parents=True, exist_ok=True)
    table, fits = sz.examples.colliery_disasters(), {}
    print("British colliery disasters in each year, 1851-1962 (Jarrett 1979)", flush=True)
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    for field, ax in zip(("car", "sar"), figure.subplots(2, sharey=True), strict=True):
        model = sz.models.coal_mining("disasters ~ 1", table, time="year", field=field)
        fits[field] = sz.sample(model, random_seed=1)
        estimates = sz.summary(fits[field]).round({"ess_bulk": 0, "ess_tail": 0, "geweke": 2})
        print(
            f"\n{field.upper()} field\n{estimates.to_string(float_format='{:.5g}'.format)}",
            flush=True,
        )
        sz.plots.plot_series(model, fits[field], ax=ax)
    print(f"\nComparison\n{sz.compare(fits).round(2).to_string()}")
    figure.savefig(folder / "fit.png", dpi=110)
    print(f"\nWrote {folder / 'fit.png'}")
    return int(any(map(sampler_cautions, fits.values())))
