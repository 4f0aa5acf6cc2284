"""The report's first screen: each question about an output, answered in plain sentences.

Q² is the share of an output's variance that its surrogate predicts, on runs that it has not seen.
"""

from typing import Any

import numpy as np

from ...analyses.failure.result import FailureResult
from ...analyses.propagation.result import Propagation
from ...core.notes import has_code
from ...surrogates.common.validation import POOR_Q2
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.selection.comparison import q2_text
from ..results.presentation import LEADING_QUESTIONS
from ..results.result import StudyResult
from ..stages.registry import presentation_of

# These thresholds are matters of judgement. They choose words, and change no figure.
_VERY_GOOD_Q2 = 0.99
_WIDE_CV = 0.1  # a failure probability with a larger coefficient of variation calls for more runs
_NOTABLE_SHARE = 0.25  # of the variance; no input is singled out unless one has this much
_NEARLY_THE_LARGEST = 0.85  # an input with this much of the largest share is named too


def answers(study: StudyResult, output: str) -> dict[str, list[str]]:
    """Return the questions about an output that have an answer, in order, each with its sentences."""
    sentences: dict[str, list[str]] = {question: [] for question in LEADING_QUESTIONS}
    for key, sentence in study.said(output):
        presentation = presentation_of(key)
        if presentation.on_first_screen:
            sentences.setdefault(presentation.question, []).append(sentence)
    sentences.setdefault("How far to trust this", []).extend(_trust(study, output))
    sentences.setdefault("What to do next", []).extend(_next_steps(study, output))
    return {question: answer for question, answer in sentences.items() if answer}


def own_warnings(study: StudyResult, output: str) -> list[str]:
    """Return the warnings that go under an output's answers. Those that all the outputs share come later, once."""
    shared = study.shared_warnings
    # The first screen has the wider intervals, which do not take the laws as exact.
    return [note for note in study.warnings_of(output) if note.code != "laws_taken_as_exact" and note not in shared]


def _rests_on_poor_surrogate(study: StudyResult, output: str) -> bool:
    """Whether some of an output's figures come from a poor surrogate, going by the warnings that they carry."""
    warnings = study.warnings_of(output)
    if has_code(warnings, "poor_surrogate"):
        return True
    return study.surrogates[output].q2_ < POOR_Q2 and has_code(warnings, "few_runs")


def _trust(study: StudyResult, output: str) -> list[str]:
    """Return the sentences that say how good the surrogate is, what was checked, and what the intervals assume."""
    q2 = study.surrogates[output].q2_
    results = study.outputs[output]
    sentences = []
    if np.isfinite(q2):
        sentences.append(_accuracy_sentence(study, output))
    sentences += study.focus_sentences(output)

    distribution = results.get("propagation")
    if isinstance(distribution, Propagation) and distribution.saving():
        sentences.append(distribution.saving())
    if q2 < POOR_Q2 and not _rests_on_poor_surrogate(study, output) and output not in study.focused:
        sentences.append("The figures above do not rest on it.")
    if any(failure.method in ("defensive", "two_stage") for failure in results.get("failures", [])):
        sentences.append("The failure probability was checked on the simulator itself.")

    if "data_uncertainty" in results:
        sentences.append("The intervals on the mean and on probabilities allow for how few measurements there are.")
    elif results:
        sentences.append("The intervals take the input laws and the simulator as right.")
    return sentences


def _accuracy_sentence(study: StudyResult, output: str) -> str:
    """Say how well an output's surrogate predicts: in words, by Q², and for a number by its typical error."""
    model = study.surrogates[output]
    if model.q2_ >= _VERY_GOOD_Q2:
        grade = "very well"
    elif model.q2_ >= POOR_Q2:
        grade = "fairly well"
    else:
        grade = "poorly"
    scores = f"Q² = {q2_text(model.q2_)}"
    if not isinstance(model, FieldSurrogate):
        unit = study.units.get(output, "")
        scores += f", typical error {model.trained_.validation.rmse:.2g} {unit}".rstrip()
    return f"On runs that it has not seen, the surrogate predicts {grade} ({scores})."


def _next_steps(study: StudyResult, output: str) -> list[str]:
    """Return the advice that an output's results call for. There is always at least one sentence."""
    results = study.outputs[output]
    is_poor = _rests_on_poor_surrogate(study, output)
    steps = []
    if study.runs["failed"]:
        steps.append("Find out why runs fail, mend it, and run again with --retry-failed.")
    if is_poor:
        steps.append("Add runs to the design before using the surrogate's figures; the runs already made are kept.")
    for failure in results.get("failures", []):
        steps += _failure_steps(failure)
    if "data_uncertainty" in results and results["data_uncertainty"].warnings:
        steps.append(f"Measure {', '.join(_measured_inputs(study)) or 'the inputs'} more times.")
    if "data_or_runs" in results:
        steps.append(results["data_or_runs"].advice)
    if not is_poor and np.isfinite(study.surrogates[output].q2_):
        leaders = _leading_inputs(results)
        if leaders:
            steps.append(f"To narrow the spread, work on {' and '.join(leaders)} first.")

    if steps:
        return list(dict.fromkeys(steps))
    if study.warnings_of(output):
        return ["Read the warnings below."]
    return ["Nothing here calls for more runs."]


def _failure_steps(failure: FailureResult) -> list[str]:
    """Return the advice on one failure probability: how to be surer of it, and how to lower it."""
    steps = []
    if failure.method == "surrogate":
        steps.append("Check the failure probability with runs of the simulator.")
    elif failure.cv > _WIDE_CV and not failure.n_crashed:
        steps.append("Raise the failure budget to narrow its interval.")

    gains = failure.elasticities()
    if gains:
        best = max(gains, key=lambda name: gains[name].estimate)
        if gains[best].interval[0] > 0:
            steps.append(
                f"Going by the surrogate, each 1 % off the deviation of {best} takes {gains[best].estimate:.2g} % off "
                "the failure probability."
            )
    return steps


def _measured_inputs(study: StudyResult) -> list[str]:
    """Return the names of the inputs whose laws were learnt from measurements."""
    if not study.inputs:
        return []
    return [name for name, law in study.inputs.laws.items() if law.n_measurements]


def _leading_inputs(results: dict[str, Any]) -> list[str]:
    """Return the inputs with the largest shares of an output's variance, or none if no input stands out."""
    if "sobol" in results:
        shares = results["sobol"].ranked()
    elif "shapley" in results:
        shares = results["shapley"].effects
    else:
        return []
    if len(shares) < 2:
        return []
    largest = max(share.estimate for share in shares.values())
    leaders = [name for name, share in shares.items() if share.estimate >= _NEARLY_THE_LARGEST * largest]
    if largest >= _NOTABLE_SHARE and len(leaders) < len(shares):
        return leaders
    return []
