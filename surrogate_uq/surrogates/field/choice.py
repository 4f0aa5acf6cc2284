"""Choosing a curve's scale and alignment, by how well plain kriging then predicts the curves."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...core.numeric import Array, varies
from ..common.runs import Runs
from ..kriging.search import plain_process
from .alignment import Alignment, likely_moves, phase_moves
from .landmarks import Registration, Trace, likely_registrations
from .modes import Modes

_MOST_RUNS, _MOST_POSITIONS = 200, 2000  # that the choice looks at
_TRIED_MODES = 6
_TRIED_ALIGNMENTS = 2  # of each kind: those that a few modes then reproduce best
# A shift and a stretch are integrals, smooth in the inputs, and the full search gains up to ten times on them where it
# gains little on landmarks. So landmarks must beat them by this factor.
_SMOOTHER = 4.0
_MARGIN = 0.95  # by which any other form must beat the simplest

# Builds the modes and the codes of some of the curves, to be decoded at some of the positions.
Form = Callable[[slice, slice], tuple[Modes, Array]]


def best_modes(
    runs: Runs, Y: Array, along: Array | None, weights: Array, traces: Sequence[Trace]
) -> tuple[Modes, Array]:
    """``Y`` is NaN beyond a curve's own end.

    Its first rows are those of the ``runs``; the others come from a coarser code. Errors are averaged over the input
    laws, or runs that were aimed at a rare event would choose a form that suits only them.
    """
    X = runs.X
    rows, thinned = slice(min(len(X), _MOST_RUNS)), slice(None, None, -(-Y.shape[1] // _MOST_POSITIONS))
    some, everything = Y[rows, thinned], slice(None)

    def lost(modes: Modes, codes: Array) -> float:
        columns = thinned if isinstance(modes.alignment, Registration) else everything  # the others are built thinned
        squares = ((modes.decoded(codes, columns) - some) / (np.nanmax(some) - np.nanmin(some) or 1)) ** 2
        return float(np.average(np.nan_to_num(squares) @ weights[thinned], weights=runs.weights[rows] + 1e-12))

    def error(modes: Modes, codes: Array) -> float:
        predicted = codes[:, : modes.offset + _TRIED_MODES].copy()
        for column in predicted.T[varies(predicted)]:
            column -= plain_process(Runs(X[rows], column.copy())).leave_one_out_residuals()
        return lost(modes, predicted)

    simplest, scaled, aligned = _forms(Y, along, weights, traces)
    if len(some) < 8 or not varies(np.nan_to_num(some)).any():
        return simplest(everything, everything)
    first = simplest(rows, thinned)
    errors = {simplest: _MARGIN * error(*first)} | {form: error(*form(rows, thinned)) for form in scaled}
    tried = {form: form(rows, thinned) for form in aligned}
    losses = {form: lost(modes, codes[:, : modes.offset + 2]) for form, (modes, codes) in tried.items()}
    to_beat = lost(first[0], first[1][:, : first[0].offset + 3])
    for kind in (Alignment, Registration):
        promising = [form for form in tried if isinstance(tried[form][0].alignment, kind) and losses[form] < to_beat]
        for form in sorted(promising, key=losses.__getitem__)[:_TRIED_ALIGNMENTS]:
            errors[form] = error(*tried[form])
    shifts = [errors[form] for form in errors if form in tried and isinstance(tried[form][0].alignment, Alignment)]
    if shifts and min(shifts) < min(errors[simplest], _SMOOTHER * min(errors.values())):
        errors = {form: error for form, error in errors.items() if error >= min(shifts) or form in scaled}
    return min(errors, key=errors.__getitem__)(everything, everything)


def _forms(
    Y: Array, along: Array | None, weights: Array, traces: Sequence[Trace]
) -> tuple[Form, list[Form], list[Form]]:
    """The simplest form, the same on other scales, and the aligned ones."""
    own_end = bool(np.isnan(Y).any())
    lowest = min([np.nanmin(Y), *(trace.values.min() for trace in traces)])  # a curve may go lower between positions
    scales = ["root"] * bool(lowest >= 0) + ["log"] * bool(lowest > 0) if np.nanmax(Y) > 2 * lowest else []

    def as_it_is(scale: str, rows: slice, columns: slice) -> tuple[Modes, Array]:
        return Modes.of(Y[rows, columns], weights[columns], scale)

    def shifted(moves: Array, oscillating: bool, rows: slice, columns: slice) -> tuple[Modes, Array]:
        assert along is not None
        alignment = Alignment.covering(along[columns], moves[rows])
        Z = alignment.aligned(Y[rows, columns], moves[rows], oscillating)
        return Modes.of(Z, np.ones(Z.shape[1]), "plain", alignment, moves[rows])

    def registered(how: Registration, moves: Array, scale: str, rows: slice, columns: slice) -> tuple[Modes, Array]:
        return Modes.of(how.aligned(traces[rows], moves[rows]), how.weights(moves), scale, how, moves[rows])

    aligned: list[Form] = []
    registrations = []
    if along is not None and (own_end or 20 <= len(along) <= 10 * _MOST_POSITIONS):
        registrations = list(likely_registrations(along, traces, own_end))
        aligned += [partial(registered, how, moves, "plain") for how, moves in registrations]
        if not own_end:
            aligned += [partial(shifted, moves, False) for moves in likely_moves(along, Y)]
            if (phases := phase_moves(along, Y)) is not None:
                aligned.append(partial(shifted, phases, True))
    if own_end:
        return aligned[0], [partial(registered, *registrations[0], scale) for scale in scales], aligned[1:]
    return partial(as_it_is, "plain"), [partial(as_it_is, scale) for scale in scales], aligned
