"""The main job: both coal-mining models, fitted exactly to a real series."""

from pathlib import Path

from matplotlib.figure import Figure

import spatialzoo as sz
from spatialzoo.cli.commands import estimates_text
from spatialzoo.errors import InputError
from spatialzoo.inference.results.cautions import sampler_cautions


def run_demo(folder: Path) -> int:
    """Returns 1 unless every R-hat is at most 1.01 and every ESS at least 400."""
    if folder.is_file():
        raise InputError(f"{folder} is a file. Give a folder as `output`.")
    folder.mkdir(parents=True, exist_ok=True)
    table, models, fits = sz.examples.colliery_disasters(), {}, {}
    print("British colliery disasters in each year, 1851-1962 (Jarrett 1979)", flush=True)
    figure = Figure(figsize=(8, 6.5), layout="constrained")
    for field, ax in zip(("car", "sar"), figure.subplots(2, sharey=True), strict=True):
        model = sz.models.coal_mining("disasters ~ 1", table, time="year", field=field)
        models[field], fits[field] = model, sz.sample(model, random_seed=1)
        print(f"\n{field.upper()} field\n{estimates_text(sz.summary(fits[field]))}", flush=True)
        sz.plots.plot_series(model, fits[field], ax=ax)
    comparison = sz.compare(fits)
    print(f"\nComparison\n{comparison.round(2).to_string()}")
    figure.savefig(folder / "fit.png", dpi=110)
    print(f"\nWrote {folder / 'fit.png'}")
    best, report = comparison.index[0], folder / "report.html"
    sz.write_report(models[best], fits[best], report, comparison=comparison, overwrite=True)
    print(f"Wrote {report}")
    return int(any(map(sampler_cautions, fits.values())))
