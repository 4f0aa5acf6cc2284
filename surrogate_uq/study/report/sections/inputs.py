"""The report's section on the inputs: their laws (distributions), their dependence, and the laws learnt from data."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats

from ....core.numeric import Array
from ....core.plotting import BLUE, literal
from ....core.results import Result
from ....inputs.joint import Inputs
from ...results.result import StudyResult
from ..blocks import MOST_SMALL_PLOTS, Block, table
from ..figures import image, law_image

_PERCENTILES = (5, 50, 95)
_DEPENDENCE_POINTS = 5000  # in the sample that gives Kendall's τ
_MOST_DOTS = 1000
_MOST_PAIRS = 20


def input_blocks(study: StudyResult, inputs: Inputs) -> list[Block]:
    """Lay out the section. ``inputs`` has the laws as the study file states them, before any calibration."""
    laws = Block("", tables=[table(_law_rows(inputs))])
    plotted = _most_influential_first(study, inputs)[:MOST_SMALL_PLOTS]
    for name, law in inputs.laws.items():
        if name in plotted:
            laws.images.append(law_image(name, law, inputs.units.get(name, "")))

    blocks = [laws]
    if inputs.independent:
        laws.text.append("The inputs are independent.")
    else:
        blocks.append(_dependence(inputs))
    for name, fits in study.fits.items():
        blocks.append(_learnt_law(name, *fits.values()))
    return blocks


def _law_rows(inputs: Inputs) -> dict[str, dict[str, str]]:
    """Return a row for each input, with its law, its unit and a few percentiles."""
    rows = {}
    for name, law in inputs.laws.items():
        row = {"law": repr(law), "unit": inputs.units.get(name, "")}
        for p in _PERCENTILES:
            if law.levels or name in inputs.decisions:  # a category or a decision has none
                row[f"{p:g} %"] = ""
            else:
                row[f"{p:g} %"] = f"{law.ppf(p / 100):.5g}"
        rows[name] = row
    return rows


def _most_influential_first(study: StudyResult, inputs: Inputs) -> list[str]:
    """Return the names of the inputs that vary, in order of their largest share of any output's variance."""
    shares_by_output = [_variance_shares(results) for results in study.outputs.values()]

    def largest_share(name: str) -> float:
        return max((shares[name] for shares in shares_by_output if name in shares), default=0)

    return sorted(inputs.varying.names, key=lambda name: -largest_share(name))


def _variance_shares(results: dict[str, Any]) -> dict[str, float]:
    """Return each input's total Sobol' index for one output, or else its Shapley effect. An undefined one is 0."""
    if "sobol" in results:
        shares = results["sobol"].total_order
    elif "shapley" in results:
        shares = results["shapley"].effects
    else:
        return {}
    return {name: float(np.nan_to_num(share.estimate)) for name, share in shares.items()}


def _learnt_law(name: str, fit: Result, parameters: Result) -> Block:
    """Lay out how an input's law was learnt: the ``fit`` of each family, and the uncertainty of its ``parameters``."""
    return Block(
        f"{name}, learnt from measurements",
        text=[fit.sentence(name), parameters.sentence(name)],
        tables=[table(fit.rows()), table(parameters.rows())],
        images=[image(fit.draw, "Q-Q plot of the best law"), image(parameters.draw, "Plausible parameters")],
        warnings=[*fit.warnings, *parameters.warnings],
    )


def _dependence(inputs: Inputs) -> Block:
    """Lay out the copulas, a table of the most dependent pairs of inputs, and a plot of the first pair."""
    sample = dict(zip(inputs.names, inputs.sample(_DEPENDENCE_POINTS, 0).T))
    rows = _pair_rows(inputs, sample)
    strongest = sorted(rows, key=lambda pair: -abs(rows[pair]["Kendall's τ"]))[:_MOST_PAIRS]

    def draw(ax: Any) -> None:
        first, second = strongest[0]
        ax.plot(sample[first][:_MOST_DOTS], sample[second][:_MOST_DOTS], ".", color=BLUE, alpha=0.4, rasterized=True)
        ax.set(xlabel=literal(first), ylabel=literal(second))

    return Block(
        "Dependence",
        text=[f"Copula: {copula!r}." for copula in inputs.dependence.copulas],
        tables=[table({", ".join(pair): rows[pair] for pair in strongest})],
        images=[image(draw, "The most dependent pair")],
    )


def _pair_rows(inputs: Inputs, sample: dict[str, Array]) -> dict[tuple[str, str], dict[str, Any]]:
    """Return a row for each pair of inputs that a copula joins: Kendall's τ in the sample, and the tail dependence."""
    rows = {}
    for copula in inputs.dependence.copulas:
        members = copula.inputs or inputs.names
        for (i, first), (j, second) in combinations(enumerate(members), 2):
            tau = stats.kendalltau(sample[first], sample[second]).statistic
            if copula.measure == "pearson":  # the copula's own parameters then depend on the laws
                lower = upper = np.nan
            else:
                lower, upper = copula.tail_dependence(i, j)
            rows[first, second] = {
                "copula": copula.family,
                "Kendall's τ": round(tau, 2),
                "lower tail": lower,
                "upper tail": upper,
            }
    return rows
