"""The entry point for adaptive designs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core import catalogue
from ...core.errors import require
from ...core.notes import Note
from ...core.numeric import Seed, require_count, require_fraction
from ...inputs.joint import Inputs, require_inputs
from ...surrogates.selection.auto import checked_bounds
from ..posterior.adapter import ModelLike
from ..propagation.monte_carlo import check_options
from .in_memory import InMemoryExperimenter
from .precision import DEFAULT_PRECISION
from .refinement import Refiner, Standing
from .result import AdaptiveDesign, Refinement

LEAST_BUDGET = 8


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
    levels = np.ravel(quantiles).tolist()
    check_options(levels, "qmc", None)
    checked_bounds(bounds)
    if cheaper is not None:
        require(isinstance(cheaper, tuple | list) and len(cheaper) == 2, "cheaper must be a pair (simulator, cost).")
        require_fraction("the cheaper code's cost", cheaper[1])

    seed = int(np.random.default_rng(rng).integers(2**31))
    experimenter = InMemoryExperimenter(
        simulator, inputs, quantiles=levels, indices=indices, along=along, bounds=bounds, cheaper=cheaper, seed=seed
    )
    if runs is not None:
        experimenter.take_earlier(runs)
    experimenter.run_first_design(budget)
    refiner = Refiner(experimenter, precision, workers, seed, history=[])
    refinement = refiner.refined(experimenter.earlier + budget)
    return _as_design(refinement, refiner.standing(), experimenter)


def _as_design(refinement: Refinement, standing: Standing, experimenter: InMemoryExperimenter) -> AdaptiveDesign:
    """Return the account of the refinement together with the runs, the surrogates and their results."""

    def results_of(analysis: str) -> Any:
        return _by_output({name: results.get(analysis) for name, results in standing.results.items()})

    Y = experimenter.Y
    return AdaptiveDesign(
        stopped=refinement.stopped,
        n_runs=refinement.n_runs - experimenter.earlier,
        precision=refinement.precision,
        reached=refinement.reached,
        further=refinement.further,
        history=refinement.history,
        X=experimenter.X,
        y=Y[:, 0] if Y.shape[1] == 1 else Y,
        aimed=experimenter.aimed,
        coarse=(experimenter.coarse_X, experimenter.coarse_Y),
        surrogate=_by_output(standing.surrogates),
        propagation=results_of("propagation"),
        sobol=results_of("sobol"),
        shapley=results_of("shapley"),
        warnings=_all_warnings(refinement, standing),
    )


def _by_output(values: Mapping[str, Any]) -> Any:
    """Return a dict by output or, if there is only one output, its value."""
    if len(values) > 1:
        return dict(values)
    return next(iter(values.values()))


def _all_warnings(refinement: Refinement, standing: Standing) -> list[Note]:
    """Return the warnings of the refinement, of every result and of any failed runs, each of them once."""
    notes = list(refinement.warnings)
    for results in standing.results.values():
        for result in results.values():
            notes += result.warnings
    crashed = int(np.sum(~standing.succeeded))
    if crashed:
        notes.append(catalogue.FAILED_RUNS(crashed=crashed, total=len(standing.X)))
    return list(dict.fromkeys(notes))
