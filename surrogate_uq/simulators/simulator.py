"""A simulator for use from Python."""

import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from copy import copy
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import SurrogateWarning, require, require_choice
from ..core.numeric import Array, as_floats, require_count
from ..inputs.joint import Inputs, require_inputs
from .campaign import Campaign
from .campaign_warnings import coarse_grid_notes, interpolation_notes, mixed_start_notes, reading_notes
from .coupling.command import Command, ExternalCode
from .coupling.live import LiveFunction
from .coupling.live_data import with_present_data
from .curves.gridding import CALL
from .execution.dispatch import Policy
from .meshes.reference import FieldGrid
from .outcome import SEED, Code
from .outputs.definitions import Outputs
from .run_table import RunTable
from .store.database import Store
from .store.versions import current_version

_COARSE_GRID = (
    "The positions that the first call chose lose detail of {}. Make the first call a whole design, or read the curves "
    "with along=."
)


class Simulator:
    """A callable (n, d) -> (n,) that makes runs in parallel, stores each at once, and repeats none.

    A failed run is NaN; ``runs()`` gives its reason. With several outputs the result has shape (n, outputs).
    A function may return a curve, as an array or a pair (positions, values): the result then has a column for each
    position in ``along``, which the first call fixes. A curve with its own end is NaN beyond it.

    Parameters
    ----------
    code : str, function or Command
        A formula; a function that takes the inputs as keywords and returns a number or a dict; or an external solver.
        With a ``seed`` keyword or a ``{{ seed }}`` field it is stochastic: each run gets a reproducible seed, and the
        rows that repeat a point in one call are replicates.
    inputs : Inputs
    output : str, list of str or dict, optional
        Which outputs to return. By default all of a Command's; a function that returns a dict needs it. For a
        function, a dict gives each output's entry as in the study file, such as ``{"mode_3": {"optional": True}}``.
    folder : path, optional
        Where the run store and the run folders are kept. By default a temporary folder.
    workers : int
        Threads, each driving one run.
    executor : concurrent.futures.Executor, optional
        Used instead of those threads.
    retries : int
        Further attempts at a failed run.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(0, 1), "b": uq.laws.uniform(0, 1)})
    >>> uq.Simulator(lambda a, b: a / b, inputs)([[1, 0.5], [1, 0]]).tolist()
    [2.0, nan]
    """

    def __init__(
        self,
        code: str | Callable[..., Any] | Command,
        inputs: Inputs,
        *,
        output: str | Sequence[str] | Mapping[str, Mapping[str, Any]] | None = None,
        folder: str | os.PathLike[str] | None = None,
        workers: int = 1,
        executor: Executor | None = None,
        retries: int = 0,
    ) -> None:
        require_inputs(inputs)
        require_count("workers", workers)
        require_count("retries", retries, 0)
        require(isinstance(code, str | Command) or callable(code), "code must be a formula, a function or a Command.")
        self.inputs = inputs
        self._policy = Policy(workers, executor, retries)
        if isinstance(output, str):
            wanted = [output]
        else:
            wanted = list(output or [])

        self._code: Code | None = None  # a formula needs none
        if isinstance(code, Command):
            require(not isinstance(output, Mapping), "a Command has its own outputs. Give output their names only.")
            self._outputs = _outputs_of_command(code, inputs)
            self._code = ExternalCode(code, inputs.names, None, inputs.columns.levels)
            self._code.require_program()
        elif isinstance(code, str):
            self._outputs = _outputs_without_files(output, wanted, inputs, {"formula": code})
        else:
            self._outputs = _outputs_without_files(output, wanted, inputs, {})
            self._code = LiveFunction(code)
        for name in wanted:
            require_choice("output", name, self._outputs.names)
        self.output_names = wanted or self._outputs.names

        self.costly = self._code is not None or folder is not None  # whether its runs are stored
        self.stochastic: bool | None = None  # not known: a code that takes no seed may still be noisy
        if self._code is None:
            self.stochastic = False
        elif self._code.seeded:
            self.stochastic = True
        self.thresholds: list[tuple[str, Any]] = []  # see ``deciding``
        if folder is None:
            self._scratch = tempfile.TemporaryDirectory()  # removed when the simulator is
            folder = self._scratch.name
        self._folder = Path(folder)

    def __call__(self, X: Any, *, along: Any = None) -> Array:
        """Return the outputs at the points ``X``, shape (n, d), after making the runs that are not yet stored.

        With ``along``, a curve is read at those positions, from each run's own steps.
        """
        X = self.inputs.points(X)
        if self.costly:
            columns = self._run(X, along)
        else:
            columns = self._outputs.computed(self.inputs.columns.labelled(X))
        chosen = [np.array(columns[name]) for name in self.output_names]
        if len(chosen) == 1:
            return chosen[0]
        return np.column_stack(chosen)

    @contextmanager
    def _campaign(self) -> Iterator[Campaign]:
        """Open the run store for one call. Its folder is locked meanwhile."""
        with ExitStack() as stack:
            store = stack.enter_context(Store(self._folder))
            code = self._code
            if isinstance(code, LiveFunction):
                code = stack.enter_context(with_present_data(code, store))
            yield Campaign(store, code, self._outputs, self.inputs, self._policy)

    def _run(self, X: Array, along: Any) -> dict[str, Array]:
        """Make the runs, give any warnings, and return every output by name, with NaN for the failed runs."""
        with self._campaign() as campaign:
            table = campaign.table(campaign.run(X, CALL))
        columns = dict(table.deciding(self.thresholds).outputs)
        for name, grid in self._outputs.grids.items():
            if name not in self.output_names:
                continue
            if along is not None:
                columns[name] = table.read_at(name, grid, np.ravel(as_floats(along, "along")))
            elif not grid.indexed:
                curves = [run.outputs[name] for run in campaign.runs if name in run.outputs]
                if coarse_grid_notes(name, grid, curves):
                    warnings.warn(_COARSE_GRID.format(name), SurrogateWarning, stacklevel=3)
        for values in columns.values():
            values[~table.ok] = np.nan
        # A NaN that ``deciding`` put in is meant, and needs no warning.
        before_deciding = {name: table.outputs[name] for name, _ in self.thresholds if name in table.far_bounds}
        for note in self._notes(campaign, table, columns | before_deciding):
            warnings.warn(note, SurrogateWarning, stacklevel=3)
        return columns

    def _notes(self, campaign: Campaign, table: RunTable, columns: Mapping[str, Array]) -> list[str]:
        """Return the warnings about the runs of one call, whose outputs are ``columns``."""
        notes: list[str] = [*reading_notes(campaign)]
        may_have_nan = self._outputs.optional | self._outputs.own_ends
        for name in self.output_names:
            notes += mixed_start_notes(self._outputs, table, name)
            n_lacking = sum(np.isnan(value).any() for value in columns[name][table.ok])
            if n_lacking and name not in may_have_nan:
                notes.append(
                    f"{n_lacking} good run(s) have NaN for {name}, since their curve does not reach that far or has no "
                    "positions. Their other outputs stand."
                )
            grid = self._outputs.grids.get(name)
            if isinstance(grid, FieldGrid):
                fields = [field for field in table.raw.get(name, ()) if field is not None]
                notes += interpolation_notes(name, grid, fields)
        return notes

    def curves(self, X: Any) -> list[tuple[Array, Array] | None]:
        """Return the first output as pairs (positions, values), each on its run's own steps; None for a failed run."""
        name = self.output_names[0]
        with self._campaign() as campaign:
            table = campaign.table(campaign.run(self.inputs.points(X), CALL))
        require(name in self._outputs.grids, f"{name} is one number, not a curve.")
        curves = table.curves(name, self._outputs.grids[name])
        return [(curve.positions, curve.values) if curve else None for curve in curves]

    def censored(self, X: Any, output: str | None = None) -> Array:
        """Return, for each point, 1 if an output is only a lower bound there, −1 if only an upper bound, and else 0.

        That is so when it depends on an event that the curve ended before. A point that has not been run gives 0.
        """
        X = self.inputs.points(X)
        sides = np.zeros(len(X), int)
        if not self._outputs.crossings:
            return sides
        with self._campaign() as campaign:
            finished = np.array([campaign.is_finished(x) for x in X], bool)
            table = campaign.table(campaign.run(X[finished], CALL))
        sides[finished] = table.censored(output or self.output_names[0])
        return sides

    def numerical_error(self, X: Any, output: str | None = None) -> Array | None:
        """Return the standard deviation of an output's numerical error at each point, for ``fit(noise=)``.

        It is None unless the output's entry has ``numerical_error``. Points that are not yet stored are run.
        """
        if not any("numerical_error" in spec for spec in self._outputs.specs.values()):
            return None
        with self._campaign() as campaign:
            table = campaign.table(campaign.run(self.inputs.points(X), CALL))
        return table.numerical_error(output or self.output_names[0], self._outputs, self.inputs.columns)

    def deciding(self, *thresholds: Any) -> "Simulator":
        """Return a copy that gives NaN for a censored value which may lie on either side of its output's threshold.

        Each of the ``thresholds`` is None, a number for all the outputs, or a list with a number or None for each.
        """
        other = copy(self)
        other.thresholds = []
        for values in thresholds:
            if np.ndim(values) == 0:
                values = [values] * len(self.output_names)
            for name, value in zip(self.output_names, values):
                if isinstance(value, Real):
                    other.thresholds.append((name, value))
        return other

    @property
    def weights(self) -> Array | None:
        """The volume that each value of the first output stands for, if it is a field: for ``FieldSurrogate``."""
        grid = self._outputs.grids.get(self.output_names[0])
        if grid is None:
            return None
        return grid.weights

    @property
    def along(self) -> Array | None:
        """The positions of the first output, once a call has shown it to be a curve."""
        grid = self._outputs.grids.get(self.output_names[0])
        if grid is None:
            return None
        return grid.positions

    def runs(self) -> Any:
        """Return the stored runs of the simulator last used in the folder, as a pandas DataFrame."""
        import pandas as pd

        with Store(self._folder, writing=False) as store:
            version = current_version(store)
            runs = [run for run in store.runs() if run.version == version]
        rows = [
            {"status": run.status, "reason": run.reason, **(run.actual or run.point), **run.outputs} for run in runs
        ]
        columns = list(self.inputs.names)
        if SEED not in columns and any(SEED in row for row in rows):
            columns.append(SEED)
        columns += [*self._outputs.names, "status", "reason"]
        return pd.DataFrame(rows, index=[run.number for run in runs], columns=columns)


def _outputs_of_command(command: Command, inputs: Inputs) -> Outputs:
    """Return the outputs of an external solver, each of which must say how it is read or computed."""
    outputs = Outputs(command.outputs, inputs.names, Path(command.base), inputs.columns.levels)
    require(not outputs.direct, f"outputs {outputs.direct} need a regex, json, column, python or formula.")
    return outputs


def _outputs_without_files(output: Any, names: list[str], inputs: Inputs, common_keys: dict[str, Any]) -> Outputs:
    """Return the outputs of a formula or a function, from the argument ``output`` and the ``names`` that it gives.

    Every entry starts with the ``common_keys``.
    """
    if isinstance(output, Mapping):
        entries = output
    elif names:
        entries = {name: {} for name in names}
    elif "y" in inputs.names:
        entries = {"output": {}}
    else:
        entries = {"y": {}}
    specs = {name: {**common_keys, **entry} for name, entry in entries.items()}
    outputs = Outputs(specs, inputs.names, Path(), inputs.columns.levels)
    require(not outputs.readers, f"outputs {list(outputs.readers)} are read from files. Use a Command.")
    return outputs
