"""Time reading a table and building its model, at 1 and 10 times the size of a state's roads.

    python benchmarks/reading.py [--rows N] [--table FILE.csv]

The table is simulated, with the 190,889 rows and 14 columns of the Minnesota crash panel, unless
a clean CSV file with the columns segment and crashes is given. The larger table repeats its rows
for new segments. The model has site effects and a CAR field along the segments.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import spatialzoo as sz
from spatialzoo import read_table

MINNESOTA_ROWS = 190_889
SEVERITIES = ["fatal", "injury_a", "injury_b", "injury_c", "damage_only", "unclassified"]


def simulated_panel(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    segment, year = np.divmod(np.arange(rows), 12)
    counts = {name: rng.poisson(0.3, rows) for name in SEVERITIES}
    return pd.DataFrame(
        {
            "segment": segment + 1,
            "year": year + 2003,
            "pavement": rng.choice(["BAB", "BOB", "BOC", "CD"], rows),
            "iri": np.where(rng.random(rows) < 0.02, np.nan, rng.integers(30, 300, rows)),
            **{name: rng.uniform(0, 5, rows).round(1) for name in ["rqi", "sr", "pqi"]},
            "crashes": sum(counts.values()),
            **counts,
        }
    )


def build(table: pd.DataFrame) -> None:
    sites = table["segment"].unique()
    graph = sz.geometry.Graph.from_edges(np.column_stack([sites[:-1], sites[1:]]))
    sz.models.crash_frequency("crashes ~ 1", table, site="segment", spatial="car", graph=graph)


def cpu_seconds(job: Callable[[Any], Any], source: Any) -> float:
    """The least of three runs."""
    times = []
    for _ in range(3):
        start = time.process_time()
        job(source)
        times.append(time.process_time() - start)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", type=int, default=MINNESOTA_ROWS, help="rows of the smaller run")
    parser.add_argument("--table", type=Path, help="a clean CSV file in place of the simulation")
    options = parser.parse_args()
    if options.table:
        table = pd.read_csv(options.table, nrows=options.rows)
    else:
        table = simulated_panel(options.rows)

    print(f"{'rows':>10} {'read_table, s':>14} {'read_csv, s':>12} {'ratio':>6} {'build, s':>9}")
    ours, builds, codes = [], [], pd.factorize(table["segment"])[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        for copies in (1, 10):
            parts = [table.assign(segment=codes + k * len(table)) for k in range(copies)]
            pd.concat(parts).to_csv(path, index=False)
            builds.append(cpu_seconds(build, read_table(path)))
            pd.testing.assert_frame_equal(read_table(path), pd.read_csv(path))
            ours.append(cpu_seconds(read_table, path))
            theirs = cpu_seconds(pd.read_csv, path)
            rows, ratio = copies * len(table), ours[-1] / theirs
            print(f"{rows:10,} {ours[-1]:14.3f} {theirs:12.3f} {ratio:6.1f} {builds[-1]:9.3f}")
    for job, (small, large) in {"read": ours, "build": builds}.items():
        print(f"Ten times the rows take {large / small:.1f} times as long to {job}.")


if __name__ == "__main__":
    main()
