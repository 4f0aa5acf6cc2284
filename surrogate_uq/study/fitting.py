"""Fitting a surrogate to a table of runs, so that its warnings name the runs as the user knows them."""

from ..core.numeric import Array
from ..inputs.columns import Columns
from ..simulators.run_table import RunTable
from ..surrogates.common.runs import Runs
from ..surrogates.selection.auto import AutoSurrogate


def fitted_to(
    model: AutoSurrogate,
    table: RunTable,
    output: str,
    columns: Columns,
    aimed: Array | None = None,
    stochastic: bool = False,
) -> AutoSurrogate:
    model.fit_runs(Runs(table.X, table.outputs[output], aimed=aimed, stochastic=stochastic), columns)
    model.trained_.suspect_labels = list(map(table.label, model.suspect_runs_))
    return model
