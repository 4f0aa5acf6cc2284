"""Whether an adaptive design should stop, and what more precision would cost, from the history of its rounds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .precision import LARGEST_ERROR, PRECISE, STALLED, Round

SMALLEST_ERROR = 1e-12  # stands in for 0, in a logarithm or a divisor
_MOST_RUNS = 1e9
# An error is taken to fall as a power of the runs, between a plain sample's and a very smooth fit's.
_SLOWEST_POWER = 0.5
_FASTEST_POWER = 3.0

# These were chosen by trial; benchmarks/adaptive.py would show a change.
_STALL_GROWTH = 3.0  # runs have stopped helping when so many times more have not narrowed the widest interval
_STALL_ROUNDS = 3  # that are compared, then and now


def reason_to_stop(history: Sequence[Round], precision: float) -> str | None:
    """Return ``PRECISE`` or ``STALLED`` if there is a reason to stop besides the budget, and otherwise None.

    An interval can be narrow by chance, and stopping on the first would pick out those chances. So the last batch must
    also have borne out the answers before it. Nor does a design stop while runs are due to test its evidence.
    """
    history = _comparable(history)
    last = history[-1]
    if last.unexplored:
        return None
    if len(history) > 1 and last.worst.error <= precision and _borne_out(history[-2], last, precision):
        if last.reached <= precision:
            return PRECISE
        return STALLED  # what is left is due to crashed or censored runs, which more runs would not mend
    if _has_stalled(history, precision):
        return STALLED
    return None


def _comparable(history: Sequence[Round]) -> list[Round]:
    """Return the rounds that had every figure that is asked for now, with only those figures."""
    labels = {answer.label for answer in history[-1].answers}
    rounds = []
    for one in history:
        answers = [answer for answer in one.answers if answer.label in labels]
        if len(answers) == len(labels):
            rounds.append(replace(one, answers=answers))
    return rounds


def _borne_out(before: Round, now: Round, precision: float) -> bool:
    """Return whether each answer has stayed in its earlier interval, or has moved by no more than the precision."""
    earlier = {answer.label: answer for answer in before.answers}
    for answer in now.answers:
        old = earlier[answer.label]
        if old.low <= answer.value <= old.high or not answer.error:
            continue
        longer_side = max(answer.high - answer.value, answer.value - answer.low)
        unit = longer_side / answer.error  # in which the error is measured
        if abs(answer.value - old.value) > precision * unit:
            return False
    return True


def _has_stalled(history: Sequence[Round], precision: float) -> bool:
    """Return whether the latest rounds are all no more precise than was usual with far fewer runs."""
    runs = history[-1].runs
    # The first round is left out, since its few runs may make it look precise.
    much_earlier = [one.worst.error for one in history[1:] if one.runs * _STALL_GROWTH <= runs]
    if not much_earlier:
        return False
    usual_then = np.median(much_earlier[-_STALL_ROUNDS:])
    best_now = min(one.worst.error for one in history[-_STALL_ROUNDS:])
    return bool(precision < usual_then <= best_now)


def runs_for(history: Sequence[Round], precision: float) -> int:
    """Return the runs in all that this ``precision`` would take, by the power law that the worst error has followed."""
    history = _comparable(history)
    runs = np.array([one.runs for one in history], dtype=float)
    errors = np.clip([one.worst.error for one in history], SMALLEST_ERROR, LARGEST_ERROR)
    power = _SLOWEST_POWER
    if len(np.unique(runs)) > 2:
        slope, _ = np.polyfit(np.log(runs), np.log(errors), 1)
        power = np.clip(-slope, _SLOWEST_POWER, _FASTEST_POWER)
    growth = max(errors[-1] / precision, 1) ** (1 / power)
    return int(np.ceil(min(runs[-1] * growth, _MOST_RUNS)))
