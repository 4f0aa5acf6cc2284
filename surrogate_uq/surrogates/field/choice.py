"""Choosing the *form* in which curves are reduced to modes: their scale, and their alignment.

Curves ``Y`` have shape (n, m), with a column for each position, and are NaN beyond their own ends. A curve's *code* is
the moves that align it, if any, followed by the coefficients of its principal modes. There are two kinds of alignment:
a shift and a stretch of the whole axis (``Alignment``), and a stretch between each two landmarks (``Registration``).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...core.numeric import Array, varies
from ..common.runs import Runs
from ..kriging.search import plain_process
from .alignment import Alignment, likely_moves, phase_moves
from .landmarks import Registration, Trace, likely_registrations
from .modes import EVERYWHERE, Encoding, Modes

# These are heuristics. benchmarks/curves.py would show a change.
_LEAST_RUNS = 8  # with fewer, the simplest form is taken
_MOST_RUNS = 200  # that the choice looks at
_MOST_POSITIONS = 2000  # that it looks at
_LEAST_POSITIONS_TO_ALIGN = 20
_MOST_POSITIONS_TO_ALIGN = 20_000
_LEAST_RATIO_TO_RESCALE = 2  # of the highest value to the lowest, for a root or a logarithm to be tried
_TRIED_MODES = 6
# An alignment is promising if with this many modes it reproduces the curves better than the simplest form does with
# one more. Only the most promising of each kind are tried.
_SCREENING_MODES = 2
_TRIED_ALIGNMENTS = 2
# Shifts and stretches are measured by integrals over a curve, so they are smooth in the inputs. The final surrogates
# predict them up to ten times better than a quick trial does, but gain little on landmarks. So an alignment by
# landmarks must win by this factor.
_LANDMARK_HANDICAP = 4.0
_SIMPLEST_ADVANTAGE = 0.95  # this multiplies the error of the simplest form, so that a near tie goes to it

# A form builds the modes and the codes of some of the curves (rows), to be decoded at some of the positions (columns).
Form = Callable[[slice, slice], Encoding]


class _Forms(NamedTuple):
    """The forms to choose among."""

    simplest: Form
    rescaled: list[Form]  # the simplest one, on a root or a logarithm of the values
    aligned: list[Form]


class _Judge:
    """Measures the error of a form, on a subset of the curves and the positions that keeps the choice cheap.

    Errors are averaged over the inputs' distributions, or runs that an adaptive step placed at a rare event would
    choose a form that suits only them.
    """

    def __init__(self, runs: Runs, Y: Array, weights: Array) -> None:
        self.rows = slice(min(len(runs), _MOST_RUNS))
        self.columns = slice(None, None, int(np.ceil(Y.shape[1] / _MOST_POSITIONS)))
        self.X = runs.X[self.rows]
        self.curves = Y[self.rows, self.columns]
        self.position_weights = weights[self.columns]
        self.run_weights = runs.weights[self.rows] + 1e-12  # so that they cannot all be 0

    def encoded(self, form: Form) -> Encoding:
        """Return the modes and the codes of the subset, in this form."""
        return form(self.rows, self.columns)

    def truncation_error(self, encoding: Encoding, count: int) -> float:
        """Return the error of the curves that are rebuilt from their moves and their first ``count`` modes."""
        modes, codes = encoding
        return self._error(modes, codes[:, : modes.offset + count])

    def prediction_error(self, encoding: Encoding) -> float:
        """Return the error by which the forms are ranked, that of the curves rebuilt from ``_TRIED_MODES`` modes.

        It is meant to include the leave-one-out error of plain kriging on each number of the code. It does not, since
        indexing by a mask copies the columns, and the residuals are taken from those copies.
        """
        modes, codes = encoding
        predicted = codes[:, : modes.offset + _TRIED_MODES].copy()
        for column in predicted.T[varies(predicted)]:
            column -= plain_process(Runs(self.X, column.copy())).leave_one_out_residuals()
        return self._error(modes, predicted)

    def _error(self, modes: Modes, codes: Array) -> float:
        """Return the mean squared error of the curves that these codes give, in units of the curves' range."""
        columns = EVERYWHERE  # the modes were built on the subset of the positions
        if isinstance(modes.alignment, Registration):  # but these have a grid of their own
            columns = self.columns
        unit = np.nanmax(self.curves) - np.nanmin(self.curves) or 1
        squares = ((modes.decoded(codes, columns) - self.curves) / unit) ** 2
        return float(np.average(np.nan_to_num(squares) @ self.position_weights, weights=self.run_weights))


def best_modes(runs: Runs, Y: Array, along: Array | None, weights: Array, traces: Sequence[Trace]) -> Encoding:
    """Return the modes and the codes of all the curves ``Y``, in the form that has the least error.

    The first rows of ``Y`` are those of the ``runs``; any others come from a coarser simulator. ``traces`` are the
    same curves, each on its own run's grid. ``along`` are the positions, or None for values that lie on no axis, and
    ``weights`` say what each position stands for.
    """
    forms = _forms(Y, along, weights, traces)
    judge = _Judge(runs, Y, weights)
    best = forms.simplest
    if len(judge.curves) >= _LEAST_RUNS and varies(np.nan_to_num(judge.curves)).any():
        best = _best_form(forms, judge)
    return best(EVERYWHERE, EVERYWHERE)


def _best_form(forms: _Forms, judge: _Judge) -> Form:
    """Return the form with the least error, with an advantage to the simplest, and to a shift over landmarks."""
    simplest = judge.encoded(forms.simplest)
    errors = {forms.simplest: _SIMPLEST_ADVANTAGE * judge.prediction_error(simplest)}
    for form in forms.rescaled:
        errors[form] = judge.prediction_error(judge.encoded(form))

    aligned = {form: judge.encoded(form) for form in forms.aligned}
    to_beat = judge.truncation_error(simplest, _SCREENING_MODES + 1)
    shift_errors = _errors_of_promising(Alignment, aligned, to_beat, judge)
    errors |= shift_errors
    errors |= _errors_of_promising(Registration, aligned, to_beat, judge)

    if shift_errors:
        best_shift = min(shift_errors.values())
        if best_shift < min(errors[forms.simplest], _LANDMARK_HANDICAP * min(errors.values())):
            # The landmarks that beat the best shift have not done so by enough.
            errors = {form: error for form, error in errors.items() if error >= best_shift or form in forms.rescaled}
    return min(errors, key=lambda form: errors[form])


def _errors_of_promising(kind: type, aligned: dict[Form, Encoding], to_beat: float, judge: _Judge) -> dict[Form, float]:
    """Return the errors of those alignments of one ``kind`` that a few modes reproduce best, and within ``to_beat``."""
    truncation_errors = {}
    for form, encoding in aligned.items():
        if isinstance(encoding.modes.alignment, kind):
            truncation_errors[form] = judge.truncation_error(encoding, _SCREENING_MODES)
    promising = [form for form, error in truncation_errors.items() if error < to_beat]
    promising.sort(key=lambda form: truncation_errors[form])
    return {form: judge.prediction_error(aligned[form]) for form in promising[:_TRIED_ALIGNMENTS]}


def _forms(Y: Array, along: Array | None, weights: Array, traces: Sequence[Trace]) -> _Forms:
    """Return the forms that these curves allow."""
    scales = _other_scales(Y, traces)
    if np.isnan(Y).any():
        # Curves with their own ends must be aligned. The first registration does so by the end alone.
        assert along is not None
        by_end, *by_landmarks = likely_registrations(along, traces, own_end=True)
        return _Forms(
            simplest=partial(_registered, traces, *by_end, "plain"),
            rescaled=[partial(_registered, traces, *by_end, scale) for scale in scales],
            aligned=[partial(_registered, traces, *registration, "plain") for registration in by_landmarks],
        )

    aligned: list[Form] = []
    if along is not None and _LEAST_POSITIONS_TO_ALIGN <= len(along) <= _MOST_POSITIONS_TO_ALIGN:
        for registration, moves in likely_registrations(along, traces, own_end=False):
            aligned.append(partial(_registered, traces, registration, moves, "plain"))
        for moves in likely_moves(along, Y):
            aligned.append(partial(_shifted, Y, along, moves, oscillating=False))
        phases = phase_moves(along, Y)
        if phases is not None:
            aligned.append(partial(_shifted, Y, along, phases, oscillating=True))
    return _Forms(
        simplest=partial(_unaligned, Y, weights, "plain"),
        rescaled=[partial(_unaligned, Y, weights, scale) for scale in scales],
        aligned=aligned,
    )


def _other_scales(Y: Array, traces: Sequence[Trace]) -> list[str]:
    """Return the scales other than the plain one that are worth trying."""
    lowest = min([np.nanmin(Y), *(trace.values.min() for trace in traces)])  # a curve may go lower between positions
    scales = []
    if np.nanmax(Y) > _LEAST_RATIO_TO_RESCALE * lowest:
        if lowest >= 0:
            scales.append("root")
        if lowest > 0:
            scales.append("log")
    return scales


def _unaligned(Y: Array, weights: Array, scale: str, rows: slice, columns: slice) -> Encoding:
    """Encode the curves where they lie."""
    return Modes.of(Y[rows, columns], weights[columns], scale)


def _shifted(Y: Array, along: Array, moves: Array, rows: slice, columns: slice, *, oscillating: bool) -> Encoding:
    """Encode the curves after each has been shifted and stretched by its ``moves``."""
    alignment = Alignment.covering(along[columns], moves[rows])
    aligned = alignment.aligned(Y[rows, columns], moves[rows], oscillating)
    return Modes.of(aligned, np.ones(aligned.shape[1]), "plain", alignment, moves[rows])


def _registered(
    traces: Sequence[Trace], registration: Registration, moves: Array, scale: str, rows: slice, columns: slice
) -> Encoding:
    """Encode the curves after their landmarks have been brought together, on a grid that ignores ``columns``."""
    aligned = registration.aligned(traces[rows], moves[rows])
    return Modes.of(aligned, registration.weights(moves), scale, registration, moves[rows])
