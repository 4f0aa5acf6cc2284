"""The start of an output's section in the report: its surrogate, and the candidates that it was chosen from.

Q² is the share of the output's variance that a surrogate predicts, on runs that it has not seen.
"""

import numpy as np

from ....surrogates.base import learning_curve
from ....surrogates.common.validation import POOR_Q2
from ....surrogates.field.estimator import FieldSurrogate
from ....surrogates.selection.auto import AutoSurrogate
from ....surrogates.selection.comparison import q2_text
from ...results.result import StudyResult
from ..blocks import Block, table
from ..curves import held_out_images
from ..figures import SMALL, Image, image

_LEAST_RUNS_FOR_LEARNING_CURVE = 10
_MOST_SHARES = 8
_HOW_TO_READ_SCORES = (
    "Scores are on held-out runs, and coverage is that of the 95 % prediction intervals. The choice also weighs "
    "what those runs cannot show, such as the tails of the input laws."
)


def surrogate_blocks(study: StudyResult, output: str) -> list[Block]:
    """Lay out an output's surrogate. For a number, the candidates' scores and answers are shown too."""
    model = study.surrogates[output]
    text = [study.surrogate_sentence(output), f"In full, it is {model.description_}."]
    if isinstance(model, FieldSurrogate):
        return [Block("Surrogate", text, images=held_out_images(model, study.axes[output], output))]

    rows = {}
    for name, scores in model.comparison_.scores.items():
        other_scores = {score: value for score, value in scores.items() if score != "q2"}
        rows[name] = {"Q²": q2_text(scores["q2"]), "weight": model.weights_.get(name), **other_scores}
    blocks = [Block("Surrogates", [*text, _HOW_TO_READ_SCORES], [table(rows)], _validation_images(model))]
    if answers := study.answers.get(output):
        blocks.append(_side_by_side(answers))
    return blocks


def _validation_images(model: AutoSurrogate) -> list[Image]:
    """Plot the held-out predictions of the chosen candidates and of the first two in the comparison.

    The first chosen one also has its residuals plotted. A poor surrogate has a learning curve, which shows whether
    more runs would help.
    """
    plots = model.comparison_.plots()
    chosen = list(model.weights_)
    leading = list(model.comparison_.validations)[:2]
    images = []
    for name in dict.fromkeys([*chosen, *leading]):
        images.append(image(plots[f"predicted:{name}"], f"{name}: predicted against observed", size=SMALL))
    if chosen:
        images.append(image(plots[f"residuals:{chosen[0]}"], f"{chosen[0]}: residuals", size=SMALL))
    if model.q2_ < POOR_Q2 and len(model.trained_.runs) >= _LEAST_RUNS_FOR_LEARNING_CURVE:
        images.append(image(learning_curve(model).draw, "Learning curve", size=SMALL))
    return images


def _side_by_side(answers: dict[str, dict[str, float]]) -> Block:
    """Lay out a table with a column for each candidate. ``answers[candidate][label]`` is one of its figures."""
    first = next(iter(answers.values()))  # it decides the order of the rows, and the digits
    shares = [label for label in first if label.startswith(("total", "Shapley"))]
    shares.sort(key=lambda label: -np.nan_to_num(first[label]))
    digits = _significant_digits(first["mean"], first["std"])

    rows = {}
    for label in first:
        if label not in shares:  # a moment or a quantile
            rows[label] = {name: f"{figures[label]:#.{digits}g}" for name, figures in answers.items()}
    for label in shares[:_MOST_SHARES]:
        rows[label] = {name: f"{figures[label]:.3f}" for name, figures in answers.items()}
    text = "All on the same, smaller sample. Where the accurate ones agree, the choice does not matter."
    return Block("What each surrogate would say", [text], [table(rows)])


def _significant_digits(mean: float, std: float) -> int:
    """Return enough digits, from 4 to 12, for a value near the mean to show a thousandth of the standard deviation."""
    ratio = 0.0
    if std:
        ratio = np.nan_to_num(abs(mean) / std)
    return int(np.clip(4 + np.log10(ratio + 1), 4, 12))
