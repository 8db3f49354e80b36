"""How the comparisons with other packages are run and printed."""

import argparse
import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import spatialzoo as sz

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SUITE = DATA / "peer_suite"
# Keeping no log-likelihood changes no draw, and saves much of the time.
settings = {"cores": 1, "random_seed": 1, "progressbar": False, "log_likelihood": False}
options = argparse.Namespace(keep=None)


@dataclass
class Result:
    """What the closing table says of one fit."""

    title: str
    r_hat: float
    ess: float
    seconds: float
    gap: float = np.nan  # the largest, in published sds


results: list[Result] = []


def read(folder, name="data"):
    return pd.read_csv(SUITE / folder / f"{name}.csv")


def cpu_seconds():
    """Of this process and its finished workers."""
    return sum(os.times()[:4])


def fit(title, model, **changes):
    """Sample, and print the title, the cost, the convergence and every warning."""
    start = cpu_seconds()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sz.SpatialzooWarning)
        idata = sz.sample(model, **settings | changes)
    seconds, table, posterior = cpu_seconds() - start, sz.summary(idata), idata["posterior"]
    print(
        f"\n### {title}\n\n{idata.attrs['method']}, {posterior.sizes['chain']} × "
        f"{posterior.sizes['draw']} draws, {idata.attrs.get('sweeps', 'no')} sweeps, "
        f"{seconds:.0f} CPU seconds; R-hat {table['r_hat'].max():.3f}, "
        f"ESS {table['ess_bulk'].min():.0f}\n",
        *(f"- warning: {each.message}" for each in caught),
        sep="\n",
        flush=True,
    )
    results.append(Result(title, table["r_hat"].max(), table["ess_bulk"].min(), seconds))
    if options.keep:
        name = "".join(filter(str.isalnum, title))
        sz.save(model, idata, options.keep / f"{name}.nc", overwrite=True)
    return idata


def draws_of(idata):
    """The posterior's variables by name, with each coefficient under its own."""
    posterior = idata["posterior"].to_dataset()
    coefficients = posterior["coef"].values if "beta" in posterior else []
    return dict(posterior.data_vars) | {x: posterior["beta"].sel(coef=x) for x in coefficients}


def show(table):
    print(f"\n| | {' | '.join(table.columns)} |\n|---{'|---' * table.shape[1]}|")
    for name, row in table.iterrows():
        print(f"| {name} | {' | '.join(map(_text, row))} |", flush=True)


def _text(x):
    if isinstance(x, str):
        return x
    return "" if np.isnan(x) else f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.4g}"


def against(idata, published, **derived):
    """`published` has an estimate and its sd by name. Where it has no sd, the gap is in ours."""
    draws, rows = draws_of(idata) | derived, {}
    for name, given in published.items():
        (theirs, their_sd), ours = np.r_[given, np.nan][:2], np.asarray(draws[name])
        gap = (ours.mean() - theirs) / (ours.std() if np.isnan(their_sd) else their_sd)
        note = " of ours" * bool(np.isnan(their_sd))
        rows[name] = ours.mean(), ours.std(), np.median(ours), theirs, their_sd, f"{gap:+.2f}{note}"
        if not note:
            results[-1].gap = np.fmax(results[-1].gap, abs(gap))
    columns = ["mean", "sd", "median", "published", "its sd", "gap in sds"]
    show(pd.DataFrame.from_dict(rows, "index", columns=columns))


def against_each(name, mean, sd, published):
    """For the many values of a field, beside a table of their published means and sds."""
    gaps = np.abs(np.asarray(mean) - published["mean"]) / published["sd"]
    low, high = np.quantile(np.asarray(sd) / published["sd"], [0, 1])
    print(
        f"\n{name}: of {len(gaps):,} means, the furthest is {gaps.max():.2f} published sds away. "
        f"The sds are {low:.2f} to {high:.2f} times the published ones."
    )


def against_nuts(title, model):
    """Each gap is in units of its Monte Carlo error."""
    ours, nuts = (
        sz.summary(fit(f"{title}, {method}", model, method=method)) for method in ("auto", "nuts")
    )
    results.pop()  # NUTS is the yardstick here, and not one of our results
    error = np.sqrt(sum(each["sd"] ** 2 / each["ess_bulk"] for each in (ours, nuts)))
    table = ours[["mean", "sd"]].join(nuts[["mean", "sd"]], rsuffix=" by NUTS")
    show(table.assign(gap=(ours["mean"] - nuts["mean"]) / error))


def summary_row(analysis, model, source, fits):
    """One analysis in the manual's table: the worst of its fits, and the time of each."""
    gap = np.fmax.reduce([each.gap for each in fits])
    r_hat, ess = max(each.r_hat for each in fits), min(each.ess for each in fits)
    figures = ["" if np.isnan(gap) else f"{gap:.2f}", f"{r_hat:.3f}", f"{ess:,.0f}"]
    seconds = ", ".join(f"{each.seconds:,.0f}" for each in fits)
    return f"| {' | '.join([analysis, model, source, *figures, seconds])} |"


def main(description, parts):
    """Run the parts that the command names, and return the results of each one's fits."""
    names = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description.partition("\n")[0])
    parser.add_argument("parts", nargs="*", choices=list(names), help="by default, all")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="save the fits there")
    changes = ("cores", "chains", "draws", "tune")
    for name in changes:
        parser.add_argument(f"--{name}", type=int, help="as for sz.sample")
    parser.parse_args(namespace=options)
    settings.update({x: getattr(options, x) for x in changes if getattr(options, x) is not None})
    by_part = {}
    for name in options.parts or names:
        results.clear()
        names[name]()
        by_part[names[name]] = list(results)
    return by_part
