"""The report's section on a calibration: the posterior, the fit to the measurements, and what changed by it."""

from markupsafe import Markup

from ....analyses.calibration.result import Calibration
from ....analyses.failure.result import FailureResult
from ....core.results import Result
from ...results.result import StudyResult
from ...stages.registry import presentation_of
from ..blocks import Block, table
from ..figures import SMALL, image


def calibration_blocks(study: StudyResult, calibration: Calibration) -> list[Block]:
    """Lay out the section."""
    posterior = Block(
        "",
        text=[calibration.sentence(), "The draws are in posterior.csv. Every answer below uses this posterior."],
        tables=[table(calibration.rows())],
        warnings=list(calibration.warnings),
    )
    if len(calibration.parameters) > 1:
        posterior.images.append(image(calibration.draw, "The posterior, pair by pair", size=(4.6, 4)))

    fit = Block("The fit")
    for key, draw in calibration.plots().items():
        kind, _, name = key.partition(":")  # as in "prior:E" for a parameter, or "fit:y" for an output
        if kind == "prior":
            posterior.images.append(image(draw, f"Prior and posterior of {name}", size=SMALL))
        elif kind == "fit":
            fit.images.append(image(draw, f"{name}: predictions over the measurements", along=study.axes.get(name)))
        elif kind == "residuals":
            fit.images.append(image(draw, f"{name}: residuals", along=study.axes.get(name)))
        elif kind == "left_out":
            fit.images.append(image(draw, "Each experiment, predicted from the others"))
    return [posterior, fit, *(_before_and_after(study, output) for output in study.before)]


def _before_and_after(study: StudyResult, output: str) -> Block:
    """Lay out a table of an output's sentences under the priors, beside those under the posterior."""
    results = study.outputs[output]
    rows = {}
    for key, earlier in study.before[output].items():
        presentation = presentation_of(key)
        if not presentation.in_summary:
            continue
        if isinstance(earlier, list):
            pairs = _paired(earlier, results.get(key, []))
        elif key == "sobol" and key not in results:
            # A posterior makes the inputs dependent, so Shapley effects may have taken the place of Sobol' indices.
            pairs = [(earlier, results.get("shapley"))]
        else:
            pairs = [(earlier, results.get(key))]
        for number, (before, after) in enumerate(pairs, 1):
            label = presentation.title
            if number > 1:
                label += f" {number}"
            rows[label] = {"before": study.worded(output, before), "after": ""}
            if after:
                rows[label]["after"] = study.worded(output, after)
    return Block(f"{output}, before and after", tables=[Markup('<div class="prose">{}</div>').format(table(rows))])


def _paired(earlier: list[Result], later: list[Result]) -> list[tuple[Result, Result | None]]:
    """Return each earlier result with the later one that answers the same question, or with None.

    An analysis that could not be made is missing from its list, so the places in the two lists need not agree.
    """
    unpaired = list(later)
    pairs = []
    for before in earlier:
        after = next((result for result in unpaired if _may_ask_the_same(before, result)), None)
        unpaired = [result for result in unpaired if result is not after]
        pairs.append((before, after))
    return pairs


def _may_ask_the_same(before: Result, after: Result) -> bool:
    """Return False if two results of one kind are known to be about different events."""
    if not isinstance(before, FailureResult) or not isinstance(after, FailureResult):
        return True
    if before.system != after.system:
        return False
    if not before.system:
        return before.side == after.side and before.threshold == after.threshold
    if before.components and after.components:
        return before.components.keys() == after.components.keys()
    return True
