"""The entry point for adaptive designs."""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import StudyError, require
from ...core.numeric import Array, Seed, as_floats, require_count, require_fraction
from ...core.results import Result
from ...design.plans import extend_design
from ...inputs.joint import Inputs, require_inputs
from ...simulators.simulator import Simulator
from ...surrogates.common.runs import Runs
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.multifidelity import MultiFidelity
from ...surrogates.selection.auto import AutoSurrogate, checked_bounds
from ..failure.problem import checked_runs
from ..posterior.number import Model, ModelLike
from ..propagation.monte_carlo import check_options, propagate
from ..sensitivity.shapley import shapley
from ..sensitivity.sobol import sobol
from .precision import DEFAULT_PRECISION, Round
from .refinement import Batch, Refiner, Results, Standing, Surrogates, first_runs
from .result import AdaptiveDesign

LEAST_BUDGET = 8
_FIRST_COARSE = 8  # times the first fine runs, if they cost no more than a third of those


def adaptive_design(
    simulator: ModelLike,
    inputs: Inputs,
    *,
    budget: int,
    precision: float = DEFAULT_PRECISION,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    indices: bool = True,
    runs: tuple[Any, Any] | AdaptiveDesign | None = None,
    along: Any = None,
    bounds: tuple[float | None, float | None] | None = None,
    cheaper: tuple[ModelLike, float] | None = None,
    workers: int = 1,
    rng: Seed = None,
) -> AdaptiveDesign:
    """Run the simulator until the output's distribution and indices are known to ``precision``.

    Parameters
    ----------
    simulator : a simulator, or a function (n, d) -> (n,) or (n, outputs), NaN for a crash
    inputs : Inputs
    budget : int
        The most runs that this call makes.
    precision : float
        The half-width of each 95 % interval, as a share of the output's standard deviation. For an index it is
        absolute.
    quantiles : list of float
    indices : bool
        Whether the sensitivity indices are wanted too.
    runs : (X, y) or an earlier result, optional
        Runs to start from. They do not count in the budget.
    along : array (m,), optional
        The positions, if a function's columns are one curve. A ``Simulator`` knows its own.
    bounds : (float or None, float or None), optional
        As for ``AutoSurrogate``.
    cheaper : (simulator, cost), optional
        A coarser code, and the share of a full run that one of its runs takes from the budget.
    workers : int
        Each batch is a multiple of this.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    AdaptiveDesign
        With ``surrogate``, ``X``, ``y``, ``n_runs``, ``stopped``, ``propagation`` and ``sobol``; for dependent inputs
        ``shapley``.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.normal(0, 3), "b": uq.laws.normal(0, 4)})
    >>> found = uq.adaptive_design(lambda X: X.sum(axis=1), inputs, budget=100, rng=0)
    >>> found.stopped, found.n_runs, round(found.propagation.std.estimate, 2)
    ('precise', 16, 5.0)
    """
    require_inputs(inputs)
    require_count("budget", budget, 0 if runs else LEAST_BUDGET)
    require_count("workers", workers)
    require_fraction("precision", precision)
    check_options(quantiles := np.ravel(quantiles).tolist(), "qmc", None)
    checked_bounds(bounds)
    if cheaper is not None:
        require(isinstance(cheaper, tuple | list) and len(cheaper) == 2, "cheaper must be a pair (simulator, cost).")
        require_fraction("the cheaper code's cost", cheaper[1])
    seed = int(np.random.default_rng(rng).integers(2**31))
    calls = _Calls(simulator, inputs, quantiles, indices, along, bounds, cheaper, seed)
    calls.start(runs, budget)
    refiner = Refiner(calls, precision, workers, seed, [])
    refinement, standing = refiner.refined(calls.earlier + budget), refiner.standing()

    def per_output(values: dict[str, Any]) -> Any:
        return values if len(values) > 1 else next(iter(values.values()))

    results = {
        key: per_output({name: found.get(key) for name, found in standing.results.items()})
        for key in ("propagation", "sobol", "shapley")
    }
    notes = [note for found in standing.results.values() for result in found.values() for note in result.warnings]
    shared = {field.name: getattr(refinement, field.name) for field in fields(refinement)}
    if crashed := int(np.sum(~standing.succeeded)):
        notes.append(catalogue.FAILED_RUNS(crashed=crashed, total=len(calls.X)))
    shared |= {"n_runs": refinement.n_runs - calls.earlier, "warnings": dict.fromkeys([*refinement.warnings, *notes])}
    y = calls.Y[:, 0] if calls.Y.shape[1] == 1 else calls.Y
    surrogate = per_output(dict(standing.surrogates))
    return AdaptiveDesign(
        **shared,
        **results,
        X=calls.X,
        y=y,
        aimed=calls.aimed,
        coarse=(calls.coarse_X, calls.coarse_Y),
        surrogate=surrogate,
    )


class _Calls:
    """The runs of one call of ``adaptive_design``, held in memory."""

    def __init__(
        self,
        simulator: ModelLike,
        inputs: Inputs,
        quantiles: Sequence[float],
        indices: bool,
        along: Any,
        bounds: Any,
        cheaper: tuple[ModelLike, float] | None,
        seed: int,
    ) -> None:
        self.simulator, self.model, self.inputs, self.seed = simulator, Model(simulator, inputs), inputs, seed
        self.quantiles, self.indices, self.bounds = quantiles, indices, bounds
        self.along = None if along is None else as_floats(along, "along")
        self.coarse_model = Model(cheaper[0], inputs) if cheaper else None
        self.cost = cheaper[1] if cheaper else 0.0
        self.X = self.coarse_X = np.empty((0, len(inputs)))
        self.Y = self.coarse_Y = np.empty((0, 0))
        self.aimed, self.earlier = np.empty(0, bool), 0

    def start(self, runs: tuple[Any, Any] | AdaptiveDesign | None, budget: int) -> None:
        aimed = None
        if isinstance(runs, AdaptiveDesign):
            aimed = runs.aimed
            if self.coarse_model:
                self.coarse_X, self.coarse_Y = runs.coarse
            runs = runs.X, runs.y
        if runs is not None:
            self.X, Y = checked_runs(runs, self.inputs)
            self.Y, self.earlier = Y.reshape(len(Y), -1), int(np.ceil(self.spent - 1e-9))
            self.aimed = np.zeros(len(Y), bool) if aimed is None else aimed
        wanted = first_runs(self.inputs, self.earlier + budget)
        if self.cost:  # the first coarse runs take a third of what the first fine ones do
            wanted = min(wanted, 3 * (self.earlier + budget) // 4)
        plain = min(max(wanted - int(np.sum(~self.aimed)), 0), budget)
        self.run(Batch(plain, self.X[:0], self.X[:0], plain))
        if len(self.coarse_X) or not self.cost:
            return
        if (count := int(min(_FIRST_COARSE * wanted, min(wanted / 3, budget - plain) / self.cost))) > 2:
            more = extend_design(self.inputs, self.X, max(count - len(self.X), 1), rng=self.seed)
            self.run(Batch(0, self.X[:0], np.vstack([self.X, more])[:count], 0))

    def run(self, batch: Batch) -> None:
        X = batch.aimed
        if batch.plain:
            rng = np.random.default_rng([self.seed, len(self.X)])
            X = np.vstack([extend_design(self.inputs, self.X[~self.aimed], batch.plain, rng=rng), X])
        if len(X):
            self.X, self.Y = np.vstack([self.X, X]), _stacked(self.Y, self.model.table(X[:, self.inputs.random]))
            self.aimed = np.append(self.aimed, np.arange(len(X)) >= batch.plain)
        if self.coarse_model and len(batch.coarse):
            self.coarse_X = np.vstack([self.coarse_X, batch.coarse])
            self.coarse_Y = _stacked(self.coarse_Y, self.coarse_model.table(batch.coarse[:, self.inputs.random]))

    @property
    def spent(self) -> float:
        return len(self.X) + self.cost * len(self.coarse_X)

    def record(self, history: list[Round]) -> None:
        """A call keeps nothing for later; its simulator stores the runs."""

    def _outputs(self) -> dict[str, int | slice]:
        """Each output's columns."""
        count, simulator = self.Y.shape[1], self.simulator
        names = simulator.output_names if isinstance(simulator, Simulator) else []
        if isinstance(simulator, Simulator) and len(names) == 1 and self.along is None:
            self.along = simulator.along
        if self.along is not None:
            require(len(self.along) == count, f"along must hold the {count} positions that the simulator gives.")
            return {names[0] if names else "the output": slice(None)}
        require(
            len(names) in (0, count),
            "this simulator returns curves beside other outputs. Choose one with its argument output, or use a study.",
        )
        names = names or ["the output" if count == 1 else f"output {k + 1}" for k in range(count)]
        return {name: k for k, name in enumerate(names)}

    def _fitted(self, name: str, columns: int | slice) -> AutoSurrogate | FieldSurrogate:
        y, good = self.Y[:, columns], _has(self.Y[:, columns])
        if good.sum() < 3:
            raise StudyError(f"only {good.sum()} of {len(y)} runs gave {name}, which is too few to go on from.")
        coarse = _has(self.coarse_Y[:, columns]) if len(self.coarse_Y) else np.zeros(0, bool)
        cheaper = (Runs(self.coarse_X[coarse], self.coarse_Y[coarse, columns]),) if coarse.sum() > 2 else ()
        aimed = self.aimed[good] if self.aimed[good].any() and np.sum(~self.aimed[good]) >= 3 else None
        runs = Runs(self.X[good], y[good], aimed=aimed, stochastic=bool(self.model.stochastic), cheaper=cheaper)
        runs = replace(runs, failed=Runs(self.X[~good], y[~good]))
        if isinstance(self.simulator, Simulator):
            runs = replace(runs, censored=self.simulator.censored(runs.X, name))
            runs = replace(runs, noise=self.simulator.numerical_error(runs.X, name))
        model = (MultiFidelity if cheaper else AutoSurrogate)(self.inputs, bounds=self.bounds, random_state=self.seed)
        if y.ndim == 1:
            return model.fit_runs(runs, self.inputs.columns)
        weights = self.simulator.weights if isinstance(self.simulator, Simulator) else None
        return FieldSurrogate(model, along=self.along, weights=weights).fit_runs(runs, self.inputs.columns)

    def analysed(self, surrogates: Surrogates) -> Results:
        return {name: self._results(surrogate) for name, surrogate in surrogates.items()}

    def _results(self, surrogate: ModelLike) -> dict[str, Result]:
        found: dict[str, Result] = {
            "propagation": propagate(surrogate, self.inputs, quantiles=self.quantiles, rng=self.seed)
        }
        if self.indices and self.inputs.independent:
            found["sobol"] = sobol(surrogate, self.inputs, second_order=False, rng=self.seed)
        elif self.indices:
            found["shapley"] = shapley(surrogate, self.inputs, rng=self.seed)
        return found

    def look(self) -> Standing:
        surrogates = {name: self._fitted(name, columns) for name, columns in self._outputs().items()}
        # A Simulator without a seed would give the stored run again.
        suspected = not isinstance(self.simulator, Simulator) and any(s.noise_share_ for s in surrogates.values())
        return Standing(
            surrogates=surrogates,
            results=self.analysed(surrogates),
            X=self.X,
            succeeded=np.isfinite(self.Y).sum(axis=1) > 0,
            repeatable=bool(self.model.stochastic) or (suspected and not self._repeats_agree()),
            coarse_cost=self.cost if len(self.coarse_X) else None,
        )

    def _repeats_agree(self) -> bool:
        points, runs = (len(np.unique(A, axis=0)) for A in (self.X, np.nan_to_num(np.hstack([self.X, self.Y]))))
        return points == runs < len(self.X)


def _stacked(earlier: Array, Y: Array) -> Array:
    if len(earlier) and Y.shape[1] != earlier.shape[1]:
        require(np.isnan(Y).all(), f"the simulator gave {Y.shape[1]} values, but the earlier runs {earlier.shape[1]}.")
        Y = np.full((len(Y), earlier.shape[1]), np.nan)
    return np.vstack([earlier, Y]) if len(earlier) else Y


def _has(y: Array) -> Array:
    """A curve may have its own end."""
    return np.isfinite(y) if y.ndim == 1 else np.isfinite(y[:, :2].sum(axis=1))
