"""What one choice costs: the leave-one-out terms, the default priors, or the engine."""

from collections.abc import Iterator
from functools import partial
from statistics import median

import problems
from harness import Row, options, ours, ours_in_turns
from rows import by_rate


def loo_share() -> Iterator[Row]:
    """Leaving the terms out changes no draw, so the difference in time is theirs."""
    for problem, build in {
        "Gaussian: rutting (simulated)": problems.rutting,
        "Bernoulli: Pacific cod A": partial(problems.published, "pcod_a"),
        "Poisson: Glasgow admissions": problems.glasgow,
        "Gamma: Paraná rain": partial(problems.published, "parana_rain"),
        "Zero-inflated Poisson: salamanders": partial(problems.published, "salamanders"),
        "Tweedie: Pacific cod C": partial(problems.published, "pcod_c"),
        "Negative binomial: robins, with one field": problems.plain_robins,
    }.items():
        run, bare = ours_in_turns(build, {}, {"log_likelihood": False})
        shares = [1 - b.seconds / a.seconds for a, b in zip(run.each, bare.each, strict=True)]
        result = f"the leave-one-out terms take {median(shares):.0%} of the time"
        result += f" ({min(shares):.0%} to {max(shares):.0%})" * (len(shares) > 1)
        yield Row(problem, str(run), f"With no log-likelihood: {bare}", result)


def crash_priors() -> Iterator[Row]:
    """The default priors let either sd near zero, where a chain can stick."""
    run, paper = (ours(partial(problems.crashes, priors)) for priors in ("default", "paper"))
    result = f"{run.rate / paper.rate:.2f} times the ESS/s"
    result += f"; the lowest ESS from any seed is {min(each.ess for each in run.each):,.0f}"
    problem = "Crashes, 865 sites (simulated), default priors"
    yield Row(problem, str(run), f"The paper's priors: {paper}", result)


def engines() -> Iterator[Row]:
    """Whether "auto" picks well. Both exact engines take the same number of draws."""
    names = ["scotland", "rutting", "glasgow", "new_york", "crashes", "gulf", "tunnel"]
    for name in names[:1] if options.tiny else names:
        build = getattr(problems, name)
        size = {"chains": 2, "draws": 250, "tune": 150} if name == "tunnel" else {}
        run = ours(build, **size)
        other = None if options.ours_only else ours(build, method="nuts", **size)
        yield by_rate(f'"auto" on {name}', "Our NUTS", run, other)
