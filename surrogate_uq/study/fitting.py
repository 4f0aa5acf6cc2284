"""Fitting a surrogate to a table of runs, so that its warnings name the runs as the user knows them."""

from ..inputs.columns import Columns
from ..simulators.curves.grid import Grid
from ..simulators.run_table import RunTable
from ..surrogates.common.runs import Runs
from ..surrogates.field.estimator import FieldSurrogate
from ..surrogates.field.landmarks import Registration, Trace
from ..surrogates.selection.auto import AutoSurrogate

Fitted = AutoSurrogate | FieldSurrogate  # of a number, or of a curve
LEAST_RUNS = 3  # that must have an output for a surrogate of it to be fitted


def fitted_to(
    model: AutoSurrogate, runs: Runs, table: RunTable, output: str, columns: Columns, grid: Grid | None
) -> Fitted:
    """Return ``model`` fitted to ``runs``; or for a curve, which has a ``grid``, a ``FieldSurrogate`` built on it.

    ``table`` holds the same runs in the same order. It gives the labels of the suspects, the runs that may be glitches.
    """
    if grid is not None:
        return _fitted_to_curves(model, runs, table, output, columns, grid)
    model.fit_runs(runs, columns)
    model.if_suspects_are_true()  # fitted now, since the analyses that need it run in processes of their own
    model.trained_.suspect_labels = list(map(table.label, model.suspect_runs_))
    return model


def _fitted_to_curves(
    model: AutoSurrogate, runs: Runs, table: RunTable, output: str, columns: Columns, grid: Grid
) -> FieldSurrogate:
    """Return the surrogate of a curve. If the curve has positions, the fit also sees each run on its own steps."""
    along = None
    traces: list[Trace | None] = []
    if not grid.indexed:
        along = grid.positions
        for curve in table.curves(output, grid):
            traces.append(Trace(curve.positions, curve.values) if curve else None)
    field = FieldSurrogate(model, along=along, weights=grid.weights)
    field.fit_runs(runs, columns, traces)
    field.suspect_labels_ = list(map(table.label, field.suspect_runs_))
    return field


def follows_own_steps(model: Fitted) -> bool:
    """Return whether a curve was learnt from each run's own steps, and not from the common grid."""
    return isinstance(model, FieldSurrogate) and isinstance(model.modes_.alignment, Registration)
