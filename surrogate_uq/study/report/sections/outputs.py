"""The rest of an output's section in the report: a block for each of its results, of whatever analysis."""

import numpy as np

from ....analyses.propagation.result import Propagation
from ....core.results import Result
from ...results.presentation import Presentation
from ...results.result import StudyResult
from ..blocks import MOST_SMALL_PLOTS, Block, table
from ..curves import map_images
from ..figures import SMALL, Image, image, label_with_unit

_OF_ONE_INPUT = "input:"  # starts the name of a plot of one input's main effect
_MANY_OUTPUTS = 4  # with so many, each has fewer plots of main effects
_MOST_EFFECTS_AMONG_MANY = 4


def result_blocks(study: StudyResult, output: str, result: Result, key: str, presentation: Presentation) -> list[Block]:
    """Lay out a result, whose key in results.json is ``key``: its sentence, its warnings, its table and its plots."""
    block = Block(presentation.title, text=[study.worded(output, result)], warnings=list(result.warnings))
    axis = study.axes.get(output)  # None for an output that is one number
    label = label_with_unit(output, study.units.get(output, ""))

    if axis and axis.mesh and key in ("propagation", "sobol"):  # a field is shown as maps
        block.text.append(f"Every figure is in {study.field_file(output)}, for ParaView.")
        if key == "sobol":
            block.tables.append(table(result.rows()))
        block.images = map_images(key, result, axis)
        return [block]

    block.images = _main_effect_images(study, result, label)
    if block.images:  # they take the place of the table, and of the other plots
        return [block]

    for kind, draw in result.plots().items():
        caption = presentation.captions.get(kind, presentation.title)
        block.images.append(image(draw, caption, label, along=axis))
    rows = result.rows()
    if axis:
        rows = axis.labelled(rows)
        if key == "propagation":
            block.text.append(
                "The shaded bands hold position by position. The dotted lines hold 95 % of the whole curves."
            )
    if isinstance(result, Propagation) and result.plain:  # the same figures without a surrogate
        block.text.append(result.saving())
        for row, figure in result.plain.items():
            is_bounded = np.isfinite(figure.interval).all()
            rows[row]["from the runs alone"] = figure if is_bounded else figure.estimate
    block.tables.append(table(rows))
    return [block]


def _main_effect_images(study: StudyResult, result: Result, label: str) -> list[Image]:
    """Return a small plot of each input's main effect, if the result has such plots. ``label`` names the output."""
    most = MOST_SMALL_PLOTS
    if len(study.outputs) >= _MANY_OUTPUTS:
        most = _MOST_EFFECTS_AMONG_MANY
    plots = result.plots()
    kinds = [kind for kind in plots if kind.startswith(_OF_ONE_INPUT)]
    images = []
    for kind in kinds[:most]:
        name = kind.removeprefix(_OF_ONE_INPUT)
        images.append(image(plots[kind], f"Main effect of {name}", label, SMALL))
    return images
