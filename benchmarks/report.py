"""Measure the size of a report on many areas, and the time to write it and to open it.

    python benchmarks/report.py [--areas N] [--draws N] [--keep FOLDER]

The map and the counts are simulated. Each area has a ragged border of about 40 points. Opening is
timed in headless Chromium, until the map is on the screen; it needs `chromium` and `chromedriver`.
"""

import argparse
import runpy
import tempfile
import time
from pathlib import Path

import geopandas
import numpy as np
import pymc as pm
import shapely

import spatialzoo as sz

SIDE = 300_000  # metres
PAINTED = "requestAnimationFrame(() => requestAnimationFrame(arguments[0]))"


def simulated_model(areas: int) -> pm.Model:
    rng, frame = np.random.default_rng(1), shapely.box(0, 0, SIDE, SIDE)
    xy = rng.uniform(0, SIDE, (areas, 2))
    cells = shapely.voronoi_polygons(shapely.multipoints(xy), extend_to=frame, ordered=True)
    cells = shapely.intersection(shapely.get_parts(cells), frame)
    table = geopandas.GeoDataFrame({"area": np.arange(areas)}, geometry=cells, crs=25833)
    graph = sz.geometry.as_graph(table.set_index("area"))

    width = SIDE / np.sqrt(areas)
    ragged = shapely.transform(
        shapely.segmentize(cells, width / 9),
        lambda points: points + width / 25 * np.sin(points[:, ::-1] * 20 / width),
    )
    table = table.set_geometry(ragged, crs=25833)
    table = table.assign(x=rng.normal(size=areas), expected=rng.uniform(5, 40, areas))
    field = 0.3 * np.sin(xy[:, 0] / 20_000) * np.cos(xy[:, 1] / 30_000)
    table["cases"] = rng.poisson(table["expected"] * np.exp(0.1 * table["x"] + field))
    options = {"graph": graph, "area": "area", "exposure": "expected", "field": "icar"}
    return sz.models.disease_map("cases ~ x", table, **options)


def timed(label: str, action) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    action()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{label}: {wall:.1f} s ({cpu:.1f} s of CPU in Python)", flush=True)


def open_in_browser(page: Path) -> None:
    browser = runpy.run_path(str(Path(__file__).resolve().parents[1] / "tests" / "browser.py"))
    if not (browser["CHROMIUM"] and browser["DRIVER"]):
        print("Opening is not timed, since chromium or chromedriver is missing.")
        return
    with browser["start"]() as driver:
        driver.set_script_timeout(600)
        driver.execute_cdp_cmd("Performance.enable", {"timeDomain": "threadTicks"})

        def measure(label: str, action) -> None:
            start, before = time.perf_counter(), busy()
            action()
            driver.execute_async_script(PAINTED)
            wall, cpu = time.perf_counter() - start, busy() - before
            print(f"{label}: {wall:.1f} s ({cpu:.1f} s of CPU in the page's own thread)")

        def busy() -> float:
            metrics = driver.execute_cdp_cmd("Performance.getMetrics", {})["metrics"]
            return next(each["value"] for each in metrics if each["name"] == "TaskDuration")

        switch = "document.querySelector('#layers [value=exceedance]').click()"
        measure("Open", lambda: browser["visit"](driver, page))
        measure("Switch to exceedance", lambda: driver.execute_script(switch))
        if errors := driver.get_log("browser"):
            raise SystemExit(f"The page has errors: {errors}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--areas", type=int, default=20_000)
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--keep", type=Path, help="A folder in which to leave the report.")
    options = parser.parse_args()
    model = simulated_model(options.areas)
    settings = {"method": "laplace", "hold_at_mode": True, "chains": 1, "cores": 1}
    idata = sz.sample(model, draws=options.draws, random_seed=1, progressbar=False, **settings)
    print(f"{options.areas:,} simulated areas, {options.draws:,} draws")
    with tempfile.TemporaryDirectory() as folder:
        page = (options.keep or Path(folder)).resolve() / "many_areas.html"
        timed("The map alone, by sz.explore", lambda: sz.explore(model, idata))
        timed("The report", lambda: sz.write_report(model, idata, page, overwrite=True))
        print(f"Size: {page.stat().st_size / 1e6:.1f} MB", flush=True)
        open_in_browser(page)


if __name__ == "__main__":
    main()
