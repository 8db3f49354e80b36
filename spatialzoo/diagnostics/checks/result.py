"""The result of `sz.check`, and how it is shown."""

import textwrap
from dataclasses import dataclass
from html import escape

CHECKS = {
    "r_hat": "R-hat",
    "ess": "Effective sample size",
    "ess_tail": "Effective sample size in the tails",
    "geweke": "Geweke's test",
    "divergences": "Divergences",
    "modes": "Weights of the modes",
    "pareto_k": "Pareto k",
    "calibration": "Calibration of the predictions",
    "dispersion": "Dispersion",
    "excess_zeros": "Excess zeros",
    "heavy_tails": "Heavy tails",
    "residual_correlation": "Spatial correlation in the residuals",
    "coarse_mesh": "Mesh spacing",
    "thin_margin": "Mesh margin",
    "field": "The fields' other limits",
    "prior_conflict": "Agreement of the priors with the data",
    "prior_dominated": "Learning from the data",
}


@dataclass(frozen=True)
class Check:
    """What `sz.check` found.

    Attributes
    ----------
    flags : dict of str to bool
        For every check, whether it found a problem. False if it was skipped or does not apply.
    advice : list of str
        Each problem, and what to do about it.
    skipped : dict of str to str
        The reason for each check that could not be made.
    listed : tuple of str
        The checks that apply to this model and fit, which are those that are printed.
    """

    flags: dict[str, bool]
    advice: list[str]
    skipped: dict[str, str]
    listed: tuple[str, ...]

    @property
    def ok(self) -> bool:
        """Whether no check found a problem."""
        return not any(self.flags.values())

    def _states(self) -> list[tuple[str, str]]:
        return [
            ("skipped", f"{CHECKS[name]} ({self.skipped[name]})")
            if name in self.skipped
            else ("PROBLEM" if self.flags[name] else "ok", CHECKS[name])
            for name in self.listed
        ]

    def __repr__(self) -> str:
        lines = [f"{state:8} {title}" for state, title in self._states()]
        advice = [textwrap.fill(f"- {each}", 88, subsequent_indent="  ") for each in self.advice]
        return "\n".join([*lines, "", *(advice or ["No problems were found."])])

    def _repr_html_(self) -> str:
        styles = {"PROBLEM": "color:#D55E00;font-weight:bold", "skipped": "color:gray"}
        rows = "".join(
            f'<tr><td style="text-align:left;{styles.get(state, "")}">{state}</td>'
            f'<td style="text-align:left">{escape(title)}</td></tr>'
            for state, title in self._states()
        )
        items = "".join(f"<li>{escape(each)}</li>" for each in self.advice)
        return f"<table>{rows}</table>" + (
            f"<ul>{items}</ul>" if items else "No problems were found."
        )
