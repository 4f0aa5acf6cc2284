"""The entry points of calibration: ``calibrate`` for Python, and ``infer``, which a study calls too."""

from collections.abc import Callable, Collection, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.errors import InputError, require
from ...core.numeric import Array, Seed, as_floats, require_count
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs, require_inputs
from ...simulators.simulator import Simulator
from ..posterior.adapter import ModelLike
from .buyer import buy
from .inference import Inference, least_runs
from .measurements import Measurements, by_output
from .model import ModelAtSites, as_rows
from .request import Request, read_conditions
from .result import Calibration
from .summary import summarise
from .unknowns import Unknowns


def calibrate(
    simulator: ModelLike | None,
    inputs: Inputs,
    *,
    observed: Any,
    noise: Any = None,
    noise_law: str = "normal",
    keep_wild: bool = False,
    correlation: float | None = None,
    covariance: Any = None,
    parameters: Sequence[str] | None = None,
    scatter: Sequence[str] = (),
    conditions: Any = None,
    along: Any = None,
    discrepancy: bool = False,
    budget: int = 100,
    runs: tuple[Any, Any] | None = None,
    batch: int | None = None,
    rng: Seed = None,
) -> Calibration:
    """Return the posterior law of some inputs, given measurements of the outputs, in at most ``budget`` runs.

    Parameters
    ----------
    simulator : a simulator, or a function (n, d) -> (n,) or (n, m), NaN for a crash
        With None, only ``runs`` are used. A fitted surrogate may stand in, and its error then enters the posterior.
    inputs : Inputs
        The parameters' laws are their priors.
    observed : array (m,) or (experiments, m)
        NaN where nothing was measured. For an output that is one number, a list holds one for each experiment.
        The outputs of a ``Simulator`` may be given by name, in a DataFrame, a Series or a dict. A text such as
        "<0.5" or ">9" is a censored reading.
    noise : float, str or array, optional
        The measurements' standard deviation; "5%" is a share of the true value, and "0.1 + 5%" adds the two in
        quadrature. By default its size and its form are inferred, and outliers are left out: for each named
        output of a ``Simulator``, and otherwise for all together.
    noise_law : "normal", "student" or "lognormal"
        Student's law has heavy tails, and keeps every reading. Log-normal noise multiplies the value, so it is given
        as a percentage.
    keep_wild : bool
        Keep the outliers ("wild" readings), though the noise is inferred.
    correlation : float, optional
        That of neighbouring readings of a curve. By default it is inferred if the noise is, and otherwise 0.
    covariance : array (m, m), optional
        That of one experiment's readings, in place of ``noise`` and ``correlation``.
    parameters : list of str, optional
        By default every random input that is not a condition. The others take a new value in each experiment.
    scatter : list of str
        The parameters that differ between specimens. Each experiment is then a specimen, and the result's
        ``inputs`` are the laws of a new one.
    conditions : DataFrame or dict, optional
        The inputs that each experiment set.
    along : array (m,), optional
        Where a curve was measured, if not at the positions that a ``Simulator`` or a ``FieldSurrogate`` gives.
    discrepancy : bool
        Allow for a smooth error of the model, of unknown size.
    budget : int
        Fewer runs are made if the emulator's error becomes negligible.
    runs : (X, Y), optional
        Runs made earlier. They do not count in the budget.
    batch : int, optional
        Runs asked for at once; by default a twelfth of those left after the first design.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Calibration
        With ``parameters``, ``std``, ``samples``, ``noise``, ``noise_form``, ``wild``, ``scatter``, ``left_out``,
        ``emulator_share``, ``n_runs``, and ``inputs``: the joint law to use from then on.

    Examples
    --------
    >>> prior, t = uq.Inputs({"rate": uq.laws.uniform(0, 3)}), np.linspace(0, 1, 20)
    >>> posterior = uq.calibrate(lambda X: np.exp(-X * t), prior, observed=np.exp(-2 * t), noise=0.01, rng=0)
    >>> round(posterior.parameters["rate"].estimate, 2)
    2.0
    """
    require_inputs(inputs)
    require_count("budget", budget, 0)
    if batch is not None:
        require_count("batch", batch)
    require(isinstance(discrepancy, bool | np.bool_), f"discrepancy must be True or False; got {discrepancy!r}.")
    require(not isinstance(parameters, str), f"parameters must be a list of names; got {parameters!r}.")
    require(not isinstance(scatter, str), f"scatter must be a list of names; got {scatter!r}.")
    if runs is None:
        require(simulator is not None and budget, "without a simulator and a budget, give runs=(X, Y).")
    else:
        require(_is_pair_of_one_length(runs), "runs must be a pair (X, Y) of equal lengths.")

    conditions = read_conditions(conditions, inputs)
    output_names = _output_names(simulator)
    measured = Measurements.of(observed, noise, output_names)
    if parameters is None:
        parameters = [name for name in inputs.varying.names if name not in conditions]
    if along is not None:
        along = as_floats(along, "along")
    request = Request(
        inputs=inputs,
        parameters=list(parameters),
        scatter=list(scatter),
        discrepancy=discrepancy,
        measured=measured,
        output_names=output_names,
        conditions=conditions,
        positions=along,
        noise_law=noise_law,
        keep_wild=keep_wild,
        correlation=correlation,
        covariance=covariance,
    )
    model = ModelAtSites(simulator, inputs, along)
    _require_enough_runs(len(request.parameters), budget, runs)
    errors, model_notes = model.own_error()
    request.unknowns(request.likely_site_count())  # refuses all that can be refused before a run is paid for

    if runs is None:
        X, Y = _first_run(model, request)
        spent = 1
    else:
        model.require_clear_positions()
        X = inputs.points(runs[0], "the runs' X")
        Y = model.at_sites(as_rows(by_output(runs[1], output_names, "the runs' Y")))
        spent = 0

    unknowns = request.unknowns(site_count=Y.shape[1])
    simulate = None if simulator is None else model.simulate
    result = infer(unknowns, simulate, (X, Y), budget - spent, batch, np.random.default_rng(rng), errors)
    return replace(result, n_runs=result.n_runs + spent).warned(*model_notes)


def infer(
    unknowns: Unknowns,
    simulate: Callable[[Array], Array] | None,
    runs: tuple[Array, Array],
    budget: int,
    batch: int | None,
    rng: np.random.Generator,
    errors: Callable[[Array], Array] | None = None,
    gradients: Callable[[Array], Array | None] | None = None,
    trusted: Collection[Array] = (),
) -> Calibration:
    """Return the posterior of unknowns that have been checked, from the ``runs`` (X, Y) and at most ``budget`` more.

    ``simulate`` gives the outputs at the measured sites, shape (n, sites), with NaN for a crash. If it is None, no run
    is made. ``Inference`` describes the last three arguments.
    """
    X, Y = runs
    inference = Inference(unknowns, X, Y, rng, errors, gradients, trusted)
    with one_blas_thread():
        if simulate is not None:
            buy(inference, simulate, budget, batch)
        return summarise(inference)


def _is_pair_of_one_length(runs: Any) -> bool:
    if not isinstance(runs, tuple | list) or len(runs) != 2:
        return False
    X, Y = runs
    return isinstance(X, Sized) and isinstance(Y, Sized) and len(X) == len(Y)


def _output_names(simulator: ModelLike | None) -> list[str]:
    """Return the names of a model's outputs. Only a ``Simulator`` has any; another model's values are one output."""
    if isinstance(simulator, Simulator):
        return simulator.output_names
    return ["the output"]


def _require_enough_runs(parameter_count: int, budget: int, runs: tuple[Any, Any] | None) -> None:
    """Refuse a budget that, with the earlier runs, is too small to fit an emulator."""
    available = budget
    if runs is not None:
        available += len(runs[0])
    least = least_runs(parameter_count)
    require(available >= least, f"{parameter_count} parameter(s) need at least {least} runs. Raise the budget.")


def _first_run(model: ModelAtSites, request: Request) -> tuple[Array, Array]:
    """Make one run, at the priors' medians and the first experiment's conditions, and return its (X, Y).

    It shows the shape of the output, so that a mistake in the shape of the measurements costs no more than this.
    """
    inputs = request.inputs
    X = inputs.at_normal(np.zeros((1, len(inputs))))
    for name, values in request.conditions.items():
        X[:, inputs.names.index(name)] = values[0]
    Y = model.simulate(X)
    shows_no_shape = Y.shape[1] == 1 and np.isnan(Y).all()
    if shows_no_shape and request.measured.values.ndim > 0:
        raise InputError("the first run, at the priors' medians, failed. Mend it, or give earlier runs in runs=(X, Y).")
    return X, Y
