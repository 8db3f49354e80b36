"""A model in words and formulas, from its terms alone, so that composed models are told too."""

from typing import Any, NamedTuple, cast

from spatialzoo import priors
from spatialzoo.composition.model import ComposedModel
from spatialzoo.errors import listing
from spatialzoo.priors.terms.share import SpatialShare


class Part(NamedTuple):
    words: str
    formula: str


_FAMILIES = {
    "gaussian": ("a measurement with normal noise", "y ~ N(η, sigma²)"),
    "poisson": ("a Poisson count", "y ~ Poisson(μ),   log μ = η"),
    "negative_binomial": ("a negative binomial count", "y ~ NegativeBinomial(μ),   log μ = η"),
    "bernoulli": ("a yes or a no", "y ~ Bernoulli(p),   logit p = η"),
    "binomial": ("a count of successes", "y ~ Binomial(trials, p),   logit p = η"),
}
_AREAL = {
    "icar": ("an intrinsic CAR", "Q = (D − W) / sd²,   summing to zero"),
    "car": ("a proper CAR", "Q = (D − ρW) / sd²"),
    "sar": ("a SAR", "Q = (I − ρD⁻¹W)ᵀ(I − ρD⁻¹W) / sd²"),
    "leroux": ("a Leroux CAR", "Q = (ρ(D − W) + (1 − ρ)I) / sd²"),
    "bym": ("a BYM", "u + v,   u an intrinsic CAR,   v independent"),
    "bym2": ("a BYM2", "sd (√mixing u + √(1 − mixing) v),   u a scaled CAR,   v independent"),
}
_MATRICES = "C and G are the mass and stiffness matrices."
_SPDE = "Q = T (K²C + G) C⁻¹ (K²C + G) T,   T = diag τ,   K = diag κ"


def describe(composed: ComposedModel) -> list[Part]:
    recipe, design = composed.recipe, composed.design
    kind, likelihood = _FAMILIES.get(name := composed.family.name, (name, f"y ~ {name}(η)"))
    several = len(design.responses) > 1
    words = f"{'Each of' if several else 'The response'} {_names(design.responses)} is {kind}"
    sums = ["xᵀβ"] * bool(composed.coefficients.size) + [field.name for field in composed.fields]
    if recipe.exposure and composed.family.exposure == "rate":
        words += f", whose mean is proportional to “{recipe.exposure}”"
        sums.insert(0, f"log({recipe.exposure})")
    elif recipe.exposure:
        words += f" among “{recipe.exposure}” trials"
    words += (
        f". The covariates x come from {_names(design.covariates)}." if design.covariates else "."
    )
    first = Part(words, f"{likelihood}\nη = {' + '.join(sums)}")
    return [first, *(_term(term, composed) for term in recipe.terms)]


def _names(names: Any) -> str:
    *others, last = [f"“{name}”" for name in ([names] if isinstance(names, str) else names)]
    return f"{', '.join(others)} and {last}" if others else last


def _term(term: Any, composed: ComposedModel) -> Part:
    varying = ""
    if getattr(term, "nonstationary", None):
        varying = f" Its log range and log sd are linear in {_names(term.nonstationary)}."
    match term:
        case priors.IID():
            name = term.name or term.group
            words = f"Each “{term.group}” has an effect of its own, independent of the others."
            return Part(words, f"{name}_effect ~ N(0, {name}_sd²)")
        case priors.Series():
            rough = term.kind == "car"
            words = f"The field is a {'rough' if rough else 'smooth'} trend over “{term.time}”."
            if not (term.reflecting or term.unit_mass):
                smoothness = "1/2" if rough else "close to 3/2"
                words += f" It is stationary, with a Matérn covariance of smoothness {smoothness}."
                return Part(words, "cov(f(s), f(t)) = field_sd² ρ(|t − s| / field_range)")
            matrix = "κ²C + G" if rough else "κ⁴C + 2κ²G + G C⁻¹ G"
            return Part(f"{words} {_MATRICES}", f"field ~ N(0, Q⁻¹),   Q = τ ({matrix})")
        case priors.RandomWalk():
            closing = ", which closes on itself" * term.cyclic
            words = f"There is a random walk over “{term.time}”{closing}."
            return Part(words, f"f(t) − f(s) ~ N(0, c {term.name}_sd² |t − s|)")
        case priors.RoadMatern():
            words = f"“{term.name}” is a Matérn field along “{term.position}”"
            words += f", apart for each “{term.road}”" if term.road else ""
            if term.year:
                words += f", and {'the same' if term.lasting else 'new'} in every “{term.year}”"
            return Part(f"{words}.{varying} {_MATRICES}", f"{term.name} ~ N(0, Q⁻¹),   {_SPDE}")
        case priors.Matern():
            words = f"“{term.name}” is a Matérn surface on a mesh of {len(term.mesh):,} nodes."
            return Part(f"{words}{varying} {_MATRICES}", f"{term.name} ~ N(0, Q⁻¹),   {_SPDE}")
        case priors.Barrier():
            words = (
                f"“{term.name}” is a Matérn surface on a mesh of {len(term.mesh):,} nodes, which "
                f"goes round barriers: in them its range r is {term.range_fraction:g} times that "
                "in open space."
            )
            return Part(words, "u − ∇·(r²/8)∇u = r √(π/2) sd × white noise")
        case priors.Covariogram():
            used = cast(priors.Covariogram, term.resolved(composed.fields))
            words = f"“{term.name}” has the {used.describe(composed.recipe.data)}."
            return Part(words, "cov(uᵢ, uⱼ) = sd² ρ(dᵢⱼ / range),   ρ(1) ≈ 0.05")
        case priors.Areal():
            return _areal(term, composed)
        case SpatialShare():
            words = "“spatial_share” is the part of the sites' variation that is spatial."
            spatial, other = f"sd({term.spatial})", f"sd({term.independent})"
            return Part(words, f"spatial_share = {spatial} / ({spatial} + {other})")
    return Part(f"There is a term of the author's own, {type(term).__name__}.", "")


def _areal(term: priors.Areal, composed: ComposedModel) -> Part:
    kind, formula = _AREAL[term.kind]
    words = (
        f"“{term.name}” is {kind} field over the {len(term.graph):,} values of “{term.area}”, so "
        "neighbours are alike."
    )
    words += " W holds the neighbours' weights, and D its row sums." * ("W" in formula)
    if len(term.graph.islands):
        words += f" These have no neighbours: {listing(term.graph.islands, 20)}."
    if term.time:
        words += f" It gives the innovations e of an autoregression over “{term.time}”."
        lags = "ρ_T φ(t − 1)" if term.order == 1 else "ρ₁ φ(t − 1) + ρ₂ φ(t − 2)"
        formula += f"\nφ(t) = {lags} + e(t)"
    if composed.parameters.response_axis:
        words += f" The responses' covariance “{term.name}_cov” takes the place of sd²."
    return Part(words, formula)
