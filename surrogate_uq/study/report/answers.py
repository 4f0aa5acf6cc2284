"""The report's first screen: each question, answered in plain sentences."""

import numpy as np

from ...analyses.propagation.monte_carlo import Propagation
from ...core.notes import has_code
from ...surrogates.common.validation import POOR_Q2
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.selection.comparison import q2_text
from ..results.result import StudyResult

_QUESTIONS = {
    "What it does": ("propagation", "expectation", "taylor", "wilks", "quantile_intervals", "extreme_quantiles"),
    "What drives it": ("sobol", "shapley", "regression"),
    "How likely failure is": ("failures",),
    "What the coarse runs saved": ("fidelity",),
}


def answers(study: StudyResult, output: str) -> dict[str, list[str]]:
    sentences = list(study.said(output))
    said = {question: [text for key, text in sentences if key in keys] for question, keys in _QUESTIONS.items()}
    said["How far to trust this"] = _trust(study, output)
    said["What to do next"] = _next_steps(study, output)
    return {question: sentences for question, sentences in said.items() if sentences}


def own_warnings(study: StudyResult, output: str) -> list[str]:
    return [
        note
        for note in study.warnings_of(output)
        if note.code != "laws_taken_as_exact" and note not in study.shared_warnings
    ]


def _rests_on_poor_surrogate(study: StudyResult, output: str) -> bool:
    return (
        has_code(study.warnings_of(output), "poor_surrogate")
        or study.surrogates[output].q2_ < POOR_Q2
        and has_code(study.warnings_of(output), "few_runs")
    )


def _trust(study: StudyResult, output: str) -> list[str]:
    model, results = study.surrogates[output], study.outputs[output]
    sentences = []
    if np.isfinite(model.q2_):
        grade = "very well" if model.q2_ >= 0.99 else "fairly well" if model.q2_ >= POOR_Q2 else "poorly"
        error = (
            ""
            if isinstance(model, FieldSurrogate)
            else f", typical error {model.trained_.validation.rmse:.2g} {study.units.get(output, '')}".rstrip()
        )
        sentences.append(
            f"On runs that it has not seen, the surrogate predicts {grade} (Q² = {q2_text(model.q2_)}{error})."
        )
    sentences += study.focus_sentences(output)
    if isinstance(distribution := results.get("propagation"), Propagation) and distribution.saving():
        sentences.append(distribution.saving())
    if model.q2_ < POOR_Q2 and not _rests_on_poor_surrogate(study, output) and output not in study.focused:
        sentences.append("The figures above do not rest on it.")
    if any(failure.method in ("defensive", "two_stage") for failure in results.get("failures", [])):
        sentences.append("The failure probability was checked on the simulator itself.")
    if "data_uncertainty" in results:
        sentences.append("The intervals on the mean and on probabilities allow for how few measurements there are.")
    elif results:
        sentences.append("The intervals take the input laws and the simulator as right.")
    return sentences


def _next_steps(study: StudyResult, output: str) -> list[str]:
    model, results, steps = study.surrogates[output], study.outputs[output], []
    if study.runs["failed"]:
        steps.append("Find out why runs fail, mend it, and run again with --retry-failed.")
    if _rests_on_poor_surrogate(study, output):
        steps.append("Add runs to the design before using the surrogate's figures; the runs already made are kept.")
    for failure in results.get("failures", []):
        if failure.method == "surrogate":
            steps.append("Check the failure probability with runs of the simulator.")
        elif failure.cv > 0.1 and not failure.n_crashed:
            steps.append("Raise the failure budget to narrow its interval.")
        if (gains := failure.elasticities()) and gains[
            best := max(gains, key=lambda name: gains[name].estimate)
        ].interval[0] > 0:
            steps.append(
                f"Going by the surrogate, each 1 % off the deviation of {best} takes {gains[best].estimate:.2g} % off "
                "the failure probability."
            )
    if "data_uncertainty" in results and results["data_uncertainty"].warnings:
        learnt = [name for name, law in study.inputs.laws.items() if law.n_measurements] if study.inputs else []
        steps.append(f"Measure {', '.join(learnt) or 'the inputs'} more times.")
    if "data_or_runs" in results:
        steps.append(results["data_or_runs"].advice)
    shares = results["shapley"].effects if "shapley" in results else {}
    shares = results["sobol"].ranked() if "sobol" in results else shares
    if len(shares) > 1 and not _rests_on_poor_surrogate(study, output) and np.isfinite(model.q2_):
        largest = max(share.estimate for share in shares.values())
        leaders = [name for name, share in shares.items() if share.estimate >= 0.85 * largest]
        if largest >= 0.25 and len(leaders) < len(shares):
            steps.append(f"To narrow the spread, work on {' and '.join(leaders)} first.")
    if not steps:
        steps.append("Read the warnings below." if study.warnings_of(output) else "Nothing here calls for more runs.")
    return list(dict.fromkeys(steps))
