"""The report's section on the runs: what they were made for, where they failed, and how an adaptive design went."""

from ....core.results import Result
from ...results.result import StudyResult
from ..blocks import MOST_SMALL_PLOTS, Block, table
from ..figures import SMALL, image


def design_blocks(study: StudyResult) -> list[Block]:
    """Lay out the section."""
    design = study.design
    runs_by_stage = {stage: {"runs": count} for stage, count in study.runs["by_stage"].items()}
    tables = [table(runs_by_stage, "stage")]
    if design.failed:
        tables.append(table(design.rows(), "design"))
        caption = "Where runs failed"
    else:
        caption = "The design, on the inputs that matter most"
    blocks = [Block("", [design.sentence()], tables, [image(design.draw, caption)], list(design.warnings))]
    if study.adaptive:
        blocks.append(_refinement(study.adaptive))
    return blocks


def _refinement(refinement: Result) -> Block:
    """Lay out how the precision, and each figure, changed as an adaptive design added runs."""
    images = [image(refinement.draw, "Precision against the runs")]
    _, *plots_of_figures = refinement.plots().items()  # the first is that of the precision
    for label, draw in plots_of_figures[:MOST_SMALL_PLOTS]:
        images.append(image(draw, f"The {label} against the runs", size=SMALL))
    return Block("How the answers settled", [refinement.sentence()], [table(refinement.rows())], images)
