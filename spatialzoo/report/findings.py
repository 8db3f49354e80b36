"""The sentences with which a report opens. Each follows from numbers that the page also shows."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from spatialzoo.composition.model import ComposedModel
from spatialzoo.diagnostics.checks.check import OF_CHAINS
from spatialzoo.diagnostics.checks.result import CHECKS, Check
from spatialzoo.priors.terms.presentation import quoted
from spatialzoo.report.effects import Effect
from spatialzoo.report.estimates import Estimates
from spatialzoo.report.formatting import capital, exact, number, percent, series_of
from spatialzoo.report.places import Places
from spatialzoo.report.rankings import Ranked
from spatialzoo.report.scales import LIKELY
from spatialzoo.report.strips import stretches

MOST_EFFECTS, MOST_NAMED = 3, 3
FEWEST_DRAWS = 400
_MEANINGS = {
    "pareto_k": "a few observations sway the fit",
    "calibration": "the predictions do not match the spread of the data",
    "dispersion": "the data vary more, or less, than the model allows",
    "excess_zeros": "the model does not account for the number of zeros",
    "heavy_tails": "the data have more extreme values than the model allows",
    "residual_correlation": "some spatial pattern is left unexplained",
    "coarse_mesh": "the mesh is too coarse",
    "thin_margin": "the mesh ends too near the data",
    "prior_conflict": "a prior disagrees with the data",
    "prior_dominated": "the data say little about some parameters",
}


class Trust(NamedTuple):
    level: str  # "good", "care" or "bad"
    verdict: str
    reasons: str


def what_matters(effects: list[Effect]) -> list[str]:
    """The largest effects whose intervals exclude "no effect", and the covariates with none."""
    if not effects:
        return ["The model has no covariates, so it does not say what lies behind the pattern."]
    clear = sorted((each for each in effects if each.is_clear), key=lambda each: -each.size)
    largest: dict[tuple[str, str], Effect] = {}
    for effect in clear:
        largest.setdefault((effect.covariate, effect.subject), effect)
    told = list(largest.values())[:MOST_EFFECTS]
    sentences = [_effect(each) for each in told]
    named = {each.covariate for each in told}
    if rest := list(dict.fromkeys(x.covariate for x in clear if x.covariate not in named)):
        sentences.append(f"There is also a clear effect of {quoted(rest)}.")
    named |= set(rest)
    if unclear := list(dict.fromkeys(x.covariate for x in effects if x.covariate not in named)):
        sentences.append(
            f"The data show no clear effect of {series_of([f'“{x}”' for x in unclear], 'or')}, "
            "which does not prove that there is none."
        )
    return sentences


def _effect(effect: Effect) -> str:
    value, digits = effect.median, effect.digits
    interval = f"95% interval {number(effect.lower, digits)} to {number(effect.upper, digits)}"
    if not effect.is_ratio:
        amount = f"{number(abs(value), digits)} {'higher' if value > 0 else 'lower'}"
    elif value >= 2:
        amount = f"{number(value, 2)} times as high"
    else:
        share = 100 * abs(value - 1)
        amount = f"{'over 99' if 99 < share < 100 and value < 1 else number(share, 2)}% "
        amount += "higher" if value > 1 else "lower"
    verb = "are" if effect.subject.startswith("odds") else "is"
    return (
        f"{capital(effect.change)}{effect.caveat}, the {effect.subject} {verb} {amount} "
        f"({effect.measure.lower()} {number(value, digits)}, {interval})."
    )


def first_for_any(places: Places, combined: Ranked | None) -> list[str]:
    """The head of the one list for several responses, if there is one."""
    if combined is None or combined.table is None or places.heading not in combined.table:
        return []
    first, *others = map(places.called, places.find(combined.table[places.heading][:MOST_NAMED]))
    words = f"With the responses taken together, “{combined.title}” begins with {first}."
    return [words + f" Next is {', and then '.join(others)}." * bool(others)]


def where_to_act(places: Places, estimates: Estimates) -> str:
    quantity, order, noun = estimates.quantity, estimates.order(), places.noun
    now = {name: values[-1] for name, values in estimates.values.items()}
    likely = order[now["exceedance"][order] >= LIKELY]
    when = f"for {places.step_column} {places.steps[-1]}, " if places.step_column else ""
    claim = f"a probability of {LIKELY:.0%} or more that the {quantity.words} is above "
    claim += exact(quantity.threshold) + f" ({quantity.basis})" * bool(quantity.basis)

    def value(place: int) -> str:
        ends = (number(now[name][place], estimates.digits) for name in ("mean", "lower", "upper"))
        return "{} (95% interval {} to {})".format(*ends)

    if not len(likely):
        best = order[now["exceedance"][order].argmax()]
        words = f"{when}no {noun} stands out: none of the {len(order):,} has {claim}. "
        if (probability := now["exceedance"][best]) < 0.005:
            best = order[now["mean"][order].argmax()]
            words += f"The highest estimate is {value(best)}, at {places.called(best)}."
        else:
            share = percent(probability) if probability < LIKELY - 0.005 else "just under that"
            words += f"The nearest is {places.called(best)}, with a probability of {share} and an "
            words += f"estimate of {value(best)}."
        return capital(words)

    if len(likely) == len(order):
        words = f"{when}every {noun} has {claim}. "
    else:
        verb = "stand out: each has" if len(likely) > 1 else "stands out: it has"
        words = f"{when}{len(likely):,} of the {len(order):,} {noun}s {verb} {claim}. "
        words = words if when else f"{'in all,' if len(likely) > 1 else 'only'} {words}"
    first, *others = map(places.called, likely[:MOST_NAMED])
    words += f"The highest ranked is {first}" if others else f"That is {first}"
    words += f", with an estimate of {value(likely[0])}."
    runs = stretches(places.strip, likely, order) if places.strip else []
    if 0 < len(runs) < len(likely):  # neighbours would otherwise take up all the names
        one, many = ("period", "periods") if noun == "time" else ("stretch", "stretches")
        count = f"one {one}" if len(runs) == 1 else f"{len(runs):,} {many}"
        words += f" They form {count}{', among them' * (len(runs) > MOST_NAMED)}: "
        words += f"{'; '.join(runs[:MOST_NAMED])}."
    elif others:
        words += f" Next is {', and then '.join(others)}."
    return capital(words)


def trust_in(
    composed: ComposedModel, idata: xr.DataTree, posterior: xr.Dataset, checks: Check
) -> Trust:
    flagged = [name for name in CHECKS if checks.flags.get(name)]
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    grave = ["the fit was interrupted"] * bool(idata.attrs.get("interrupted"))
    if {*flagged} & {*OF_CHAINS, "modes"}:
        grave.append("the sampler has not been shown to converge")
    elif count < FEWEST_DRAWS:
        grave.append(f"there are only {count:,} draws, too few for the intervals and probabilities")
    doubts = [
        _MEANINGS.get(name, f"the check “{CHECKS[name]}” found a problem")
        for name in flagged
        if name not in (*OF_CHAINS, "modes")
    ]
    free = [posterior[each.name].values for each in composed.parameters.free]
    if count > 1 and free and not any(np.ptp(x, axis=(0, 1)).any() for x in free):
        doubts.append("the hyperparameters were held fixed, so the intervals may be too narrow")

    made = [name for name in checks.listed if name not in checks.skipped]
    lacking = [name for name in checks.listed if name in checks.skipped and name not in OF_CHAINS]
    notes = f" {len(lacking)} of the checks could not be made." * bool(lacking)
    if idata.attrs.get("approximate"):
        notes += " The posterior is an approximation, by Laplace's method."
    reasons = "".join(f" {capital(each)}." for each in [*grave, *doubts])
    if grave:
        return Trust("bad", "Do not rely on these results yet.", (reasons + notes).strip())
    if doubts:
        return Trust("care", "Use these results with care.", (reasons + notes).strip())
    reasons = f"The fit passed {len(made)} checks, though no check can prove a model right."
    return Trust("good", "The checks found nothing wrong.", reasons + notes)
