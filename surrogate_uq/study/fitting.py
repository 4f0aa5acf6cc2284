"""Fitting a surrogate to a table of runs, so that its warnings name the runs as the user knows them."""

from ..inputs.columns import Columns
from ..simulators.curves.grid import Grid
from ..simulators.run_table import RunTable
from ..surrogates.common.runs import Runs
from ..surrogates.field.estimator import FieldSurrogate
from ..surrogates.field.landmarks import Registration, Trace
from ..surrogates.selection.auto import AutoSurrogate

Fitted = AutoSurrogate | FieldSurrogate


def fitted_to(
    model: AutoSurrogate, runs: Runs, table: RunTable, output: str, columns: Columns, grid: Grid | None
) -> Fitted:
    if grid is not None:
        along = None if grid.indexed else grid.positions
        field = FieldSurrogate(model, along=along, weights=grid.weights)
        curves = [] if grid.indexed else table.curves(output, grid)
        field.fit_runs(runs, columns, [Trace(curve.positions, curve.values) if curve else None for curve in curves])
        field.suspect_labels_ = list(map(table.label, field.suspect_runs_))
        return field
    model.fit_runs(runs, columns)
    model.if_suspects_are_true()  # fitted now, since the analyses that need it run in processes of their own
    model.trained_.suspect_labels = list(map(table.label, model.suspect_runs_))
    return model


def follows_own_steps(model: Fitted) -> bool:
    """Whether a curve was learnt from each run's own steps, and not from the common grid."""
    return isinstance(model, FieldSurrogate) and isinstance(model.modes_.alignment, Registration)
