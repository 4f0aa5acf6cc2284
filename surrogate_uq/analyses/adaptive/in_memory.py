"""The runs, the fits and the analyses of one call of ``adaptive_design``. A study keeps its own in the run store."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.errors import StudyError, require
from ...core.numeric import Array, as_floats
from ...core.results import Result
from ...design.plans import extend_design
from ...inputs.joint import Inputs
from ...simulators.simulator import Simulator
from ...surrogates.common.runs import Runs
from ...surrogates.field.estimator import FieldSurrogate
from ...surrogates.multifidelity import MultiFidelity
from ...surrogates.selection.auto import AutoSurrogate
from ..failure.problem import checked_runs
from ..posterior.adapter import Adapter, ModelLike
from ..propagation.monte_carlo import propagate
from ..sensitivity.shapley import shapley
from ..sensitivity.sobol import sobol
from .precision import Round
from .refinement import Batch, Results, Standing, Surrogates, first_runs, whole_runs
from .result import AdaptiveDesign

_LEAST_TO_FIT = 3  # runs
# The first coarse runs are at most this many times the first fine ones, and cost at most one part in this many of them.
# Both were chosen by trial; benchmarks/fidelity.py would show a change.
_FIRST_COARSE = 8
_COARSE_PART = 3


class InMemoryExperimenter:
    """An ``Experimenter`` that holds its runs in arrays. The arguments are those of ``adaptive_design``.

    Attributes
    ----------
    X, Y : arrays (n, d) and (n, values)
        The runs of the simulator, with its constant inputs. A run that failed is NaN.
    aimed : array of bool (n,)
        Whether each run was placed by an adaptive step, and so is no sample of the input laws.
    coarse_X, coarse_Y : arrays
        The runs of the cheaper code, each of which takes ``coarse_cost`` from the budget.
    earlier : int
        What the runs that were given to start from would have cost, in full runs.
    """

    def __init__(
        self,
        simulator: ModelLike,
        inputs: Inputs,
        *,
        quantiles: Sequence[float],
        indices: bool,
        along: Any,
        bounds: Any,
        cheaper: tuple[ModelLike, float] | None,
        seed: int,
    ) -> None:
        self.simulator = simulator
        self.model = Adapter(simulator, inputs)
        self.inputs = inputs
        self.quantiles = quantiles
        self.indices = indices
        self.along = None if along is None else as_floats(along, "along")
        self.bounds = bounds
        self.seed = seed
        self.coarse_model = None
        self.coarse_cost = 0.0
        if cheaper:
            coarse_simulator, self.coarse_cost = cheaper
            self.coarse_model = Adapter(coarse_simulator, inputs)

        self.X = self.coarse_X = np.empty((0, len(inputs)))
        self.Y = self.coarse_Y = np.empty((0, 0))
        self.aimed = np.empty(0, bool)
        self.earlier = 0

    # Making runs

    @property
    def spent(self) -> float:
        """The cost of all the runs so far, in full runs."""
        return len(self.X) + self.coarse_cost * len(self.coarse_X)

    def take_earlier(self, runs: tuple[Any, Any] | AdaptiveDesign) -> None:
        """Start from runs that are already made: a pair (X, y), or the result of an earlier call."""
        if isinstance(runs, AdaptiveDesign):
            self.X, y = checked_runs((runs.X, runs.y), self.inputs)
            self.aimed = runs.aimed
            if self.coarse_model:
                self.coarse_X, self.coarse_Y = runs.coarse
        else:
            self.X, y = checked_runs(runs, self.inputs)
            self.aimed = np.zeros(len(y), bool)
        self.Y = y.reshape(len(y), -1)
        self.earlier = whole_runs(self.spent)

    def run_first_design(self, budget: int) -> None:
        """Make what is missing of a first space-filling design and, with a cheaper code, of a larger one on that."""
        total = self.earlier + budget
        wanted = first_runs(self.inputs, total)
        if self.coarse_cost:  # leave room for the coarse runs
            wanted = min(wanted, _COARSE_PART * total // (_COARSE_PART + 1))
        missing = max(wanted - int(np.sum(~self.aimed)), 0)
        fine_count = min(missing, budget)
        self._run_fine(fine_count, aimed=self.X[:0])

        if not self.coarse_cost or len(self.coarse_X):
            return
        coarse_budget = min(wanted / _COARSE_PART, budget - fine_count)
        coarse_count = int(min(_FIRST_COARSE * wanted, coarse_budget / self.coarse_cost))
        if coarse_count >= _LEAST_TO_FIT:
            # The coarse design begins with the fine one's points, where the two codes can be compared.
            more = extend_design(self.inputs, self.X, max(coarse_count - len(self.X), 1), rng=self.seed)
            self._run_coarse(np.vstack([self.X, more])[:coarse_count])

    def run(self, batch: Batch) -> None:
        """Make the batch's runs, and keep them."""
        self._run_fine(batch.plain, batch.aimed)
        self._run_coarse(batch.coarse)

    def _run_fine(self, plain: int, aimed: Array) -> None:
        """Run the simulator at ``plain`` further points of the space-filling design, and at the ``aimed`` points."""
        X = aimed
        if plain:
            rng = np.random.default_rng([self.seed, len(self.X)])
            X = np.vstack([extend_design(self.inputs, self.X[~self.aimed], plain, rng=rng), aimed])
        if not len(X):
            return
        self.Y = _stacked(self.Y, self.model.table(X[:, self.inputs.random]))
        self.X = np.vstack([self.X, X])
        self.aimed = np.append(self.aimed, np.arange(len(X)) >= plain)

    def _run_coarse(self, X: Array) -> None:
        if self.coarse_model and len(X):
            self.coarse_X = np.vstack([self.coarse_X, X])
            self.coarse_Y = _stacked(self.coarse_Y, self.coarse_model.table(X[:, self.inputs.random]))

    def record(self, history: list[Round]) -> None:
        """Do nothing: a call keeps no history for later, and its simulator stores the runs."""

    # Fitting and analysing

    def look(self) -> Standing:
        """Fit a surrogate of each output to the runs so far, and analyse it."""
        surrogates = {name: self._fitted(name, columns) for name, columns in self._output_columns().items()}
        return Standing(
            surrogates=surrogates,
            results=self.analysed(surrogates),
            X=self.X,
            succeeded=np.isfinite(self.Y).sum(axis=1) > 0,
            repeatable=self._repeats_may_differ(surrogates),
            coarse_cost=self.coarse_cost if len(self.coarse_X) else None,
        )

    def _output_columns(self) -> dict[str, int | slice]:
        """Return, by the output's name, its column of ``Y`` or, for a curve, a slice of all the columns."""
        count = self.Y.shape[1]
        names: Sequence[str] = []
        if isinstance(self.simulator, Simulator):
            names = self.simulator.output_names
            if len(names) == 1 and self.along is None:
                self.along = self.simulator.along  # which it knows only once it has run
        if self.along is not None:
            require(len(self.along) == count, f"along must hold the {count} positions that the simulator gives.")
            name = names[0] if names else "the output"
            return {name: slice(None)}
        require(
            len(names) in (0, count),
            "this simulator returns curves beside other outputs. Choose one with its argument output, or use a study.",
        )
        if names:
            return {name: k for k, name in enumerate(names)}
        if count == 1:
            return {"the output": 0}
        return {f"output {k + 1}": k for k in range(count)}

    def _fitted(self, name: str, columns: int | slice) -> AutoSurrogate | FieldSurrogate:
        """Return a surrogate of the output that has these ``columns`` of ``Y``."""
        runs = self._runs_of(name, columns)
        family = MultiFidelity if runs.cheaper else AutoSurrogate
        surrogate = family(self.inputs, bounds=self.bounds, random_state=self.seed)
        if runs.y.ndim == 1:
            return surrogate.fit_runs(runs, self.inputs.columns)
        weights = self.simulator.weights if isinstance(self.simulator, Simulator) else None
        return FieldSurrogate(surrogate, along=self.along, weights=weights).fit_runs(runs, self.inputs.columns)

    def _runs_of(self, name: str, columns: int | slice) -> Runs:
        """Return all that is known of one output: its runs, those that failed, and those of the cheaper code."""
        y = self.Y[:, columns]
        good = _has_value(y)
        if good.sum() < _LEAST_TO_FIT:
            raise StudyError(f"only {good.sum()} of {len(y)} runs gave {name}, which is too few to go on from.")
        aimed = self.aimed[good]
        # If too few runs of the design are left to validate on, the aimed ones have to count as a sample too.
        tells_aimed = aimed.any() and np.sum(~aimed) >= _LEAST_TO_FIT
        runs = Runs(
            self.X[good],
            y[good],
            aimed=aimed if tells_aimed else None,
            stochastic=bool(self.model.stochastic),
            cheaper=self._coarse_levels(columns),
            failed=Runs(self.X[~good], y[~good]),
        )
        if isinstance(self.simulator, Simulator):
            censored = self.simulator.censored(runs.X, name)
            numerical_errors = self.simulator.numerical_error(runs.X, name)
            runs = replace(runs, censored=censored, noise=numerical_errors)
        return runs

    def _coarse_levels(self, columns: int | slice) -> tuple[Runs, ...]:
        """Return the cheaper code's runs of one output as a single level, or no level if they are too few."""
        if not len(self.coarse_Y):
            return ()
        good = _has_value(self.coarse_Y[:, columns])
        if good.sum() < _LEAST_TO_FIT:
            return ()
        return (Runs(self.coarse_X[good], self.coarse_Y[good, columns]),)

    def analysed(self, surrogates: Surrogates) -> Results:
        """Return each surrogate's distribution and, if they are wanted, its sensitivity indices."""
        return {name: self._results(surrogate) for name, surrogate in surrogates.items()}

    def _results(self, surrogate: ModelLike) -> dict[str, Result]:
        found: dict[str, Result] = {}
        found["propagation"] = propagate(surrogate, self.inputs, quantiles=self.quantiles, rng=self.seed)
        if self.indices and self.inputs.independent:
            found["sobol"] = sobol(surrogate, self.inputs, second_order=False, rng=self.seed)
        elif self.indices:
            found["shapley"] = shapley(surrogate, self.inputs, rng=self.seed)
        return found

    def _repeats_may_differ(self, surrogates: Surrogates) -> bool:
        """Return whether running a point again may give another value."""
        if self.model.stochastic:
            return True
        if isinstance(self.simulator, Simulator):  # without a seed, it would give the stored run again
            return False
        seems_noisy = any(surrogate.noise_share_ for surrogate in surrogates.values())
        return seems_noisy and not self._repeats_agree()

    def _repeats_agree(self) -> bool:
        """Return whether some points have been run twice, and each of them gave the same values both times."""
        distinct_points = len(np.unique(self.X, axis=0))
        distinct_runs = len(np.unique(np.nan_to_num(np.hstack([self.X, self.Y])), axis=0))
        return distinct_points < len(self.X) and distinct_runs == distinct_points


def _stacked(earlier: Array, Y: Array) -> Array:
    """Return the ``earlier`` outputs with ``Y`` below them. A batch that failed entirely may have any width."""
    if not len(earlier):
        return Y
    if Y.shape[1] != earlier.shape[1]:
        require(np.isnan(Y).all(), f"the simulator gave {Y.shape[1]} values, but the earlier runs {earlier.shape[1]}.")
        Y = np.full((len(Y), earlier.shape[1]), np.nan)
    return np.vstack([earlier, Y])


def _has_value(y: Array) -> Array:
    """Return whether each run gave the output. A curve may end on its own, so it only needs its first two values."""
    if y.ndim == 1:
        return np.isfinite(y)
    return np.isfinite(y[:, :2].sum(axis=1))
