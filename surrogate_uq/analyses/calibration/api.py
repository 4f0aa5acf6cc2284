"""The entry point for calibration."""

from collections.abc import Callable, Collection, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.errors import InputError, require, require_choice
from ...core.numeric import Array, Frame, Seed, as_floats, as_real, require_count
from ...core.threads import callers_blas_threads, one_blas_thread
from ...inputs.columns import Columns
from ...inputs.joint import Inputs, require_inputs
from ...simulators.curves.curve import Curve, at_positions, continued
from ...simulators.simulator import Simulator
from ...surrogates.field.estimator import FieldSurrogate
from ..posterior.adapter import ModelLike, Predictor, input_names
from .evidence import Evidence
from .inference import Inference
from .measurements import Measurements, by_output
from .predictors import own_error
from .result import Calibration
from .unknowns import Unknowns

_LARGEST_SHARE = 1000  # of the value: readings with such a noise say nothing


def check_unknowns(unknowns: Unknowns) -> None:
    """Refuse what is wrong with a request, before any run is paid for."""
    inputs, names, evidence = unknowns.inputs, unknowns.parameters, unknowns.evidence
    require(names and len(set(names)) == len(names), "parameters must list the inputs to learn, each once.")
    for name in names:
        require_choice("parameter", name, inputs.names)
        require(
            not inputs[name].discrete and not inputs[name].constant,
            f"the parameter {name} needs a continuous law, as its prior.",
        )
        require(
            name not in evidence.conditions, f"{name} cannot be both a parameter and a condition of the experiments."
        )
    for name in inputs.decisions:
        require(
            name in evidence.conditions, f"{name} is a decision. Give its value in each experiment, as a condition."
        )
    for copula in inputs.dependence.copulas:
        members = set(copula.inputs or inputs.names)
        require(
            members <= set(names) or not members & set(names),
            f"a copula joins {sorted(members)}, so all of them or none can be parameters.",
        )
    require(len(evidence.values), "there is no measurement.")
    require(
        not np.any((evidence.noise < 0) | (evidence.noise + evidence.relative <= 0)),
        "noise is a standard deviation, and must be positive.",
    )
    require(
        not np.isinf([evidence.noise, evidence.relative]).any() and evidence.relative.max() <= _LARGEST_SHARE,
        f"noise is too large to compute with. Give a finite number, or at most {100 * _LARGEST_SHARE:g} %.",
    )
    uncensored = [
        np.any(evidence.side[np.isnan(evidence.noise) & (evidence.output == k)] == 0) for k in evidence.estimated
    ]
    require(all(uncensored), "censored readings alone cannot tell the noise. Give noise.")
    for name in unknowns.scatter:
        require_choice("parameter", name, names)
    if unknowns.scatter:
        readings = np.bincount(evidence.experiment)
        require(len(set(unknowns.scatter)) == len(unknowns.scatter), "scatter lists a parameter twice.")
        require(np.sum(readings > 0) >= 3, "scatter needs three or more specimens, each an experiment of its own.")
        require(
            not len(evidence.estimated) or readings.max() > len(unknowns.scatter),
            "with so few readings of each specimen, noise cannot be told from scatter. Give noise.",
        )
    require(
        not len(evidence.estimated) or len(evidence.values) >= unknowns.size + 2,
        f"{len(evidence.values)} measurement(s) are too few to estimate the noise as well. Give noise.",
    )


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
    inference = Inference(unknowns, *runs, rng, errors, gradients, trusted)
    with one_blas_thread():
        if simulate is not None:
            inference.buy(simulate, budget, batch)
        return inference.result()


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
    """The posterior law of some inputs, given measurements of the outputs, in at most ``budget`` runs.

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
        quadrature. By default its size and its form are inferred, and wild readings are left out: for each named
        output of a ``Simulator``, and otherwise for all together.
    noise_law : "normal", "student" or "lognormal"
        Student's law has heavy tails, and keeps every reading. Log-normal noise multiplies the value, so it is given
        as a percentage.
    keep_wild : bool
        Keep every reading, though the noise is inferred.
    correlation : float, optional
        Of neighbouring readings of a curve. By default it is inferred if the noise is, and otherwise 0.
    covariance : array (m, m), optional
        Of one experiment's readings, in place of those two.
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
    require_count("batch", 1 if batch is None else batch)
    require(isinstance(discrepancy, bool | np.bool_), f"discrepancy must be True or False; got {discrepancy!r}.")
    require(not isinstance(parameters, str), f"parameters must be a list of names; got {parameters!r}.")
    require(not isinstance(scatter, str), f"scatter must be a list of names; got {scatter!r}.")
    paired = isinstance(runs, tuple | list) and len(runs) == 2 and all(isinstance(part, Sized) for part in runs)
    require(runs is None or (paired and len(runs[0]) == len(runs[1])), "runs must be a pair (X, Y) of equal lengths.")
    require(
        runs is not None or (simulator is not None and budget), "without a simulator and a budget, give runs=(X, Y)."
    )
    settings = _conditions(conditions, inputs)
    named = simulator.output_names if isinstance(simulator, Simulator) else ["the output"]
    measured = Measurements.of(observed, noise, named)
    values = measured.values
    names = list((name for name in inputs.varying.names if name not in settings) if parameters is None else parameters)
    positions = None if along is None else as_floats(along, "along")
    taken = input_names(simulator.estimators_[0] if isinstance(simulator, FieldSurrogate) else simulator)
    require(
        not taken or set(inputs.varying.names) <= set(taken) <= set(inputs.names),
        f"the model takes {taken}, but the laws are for {inputs.names}.",
    )
    least = len(names) + 3
    require(
        budget + len(runs[0] if runs else ()) >= least,
        f"{len(names)} parameter(s) need at least {least} runs. Raise the budget.",
    )

    errors, notes = own_error(simulator, inputs)

    def at_sites(Y: Any) -> Array:
        """Along the last axis, from the model's own positions."""
        grid = simulator.along_ if isinstance(simulator, FieldSurrogate) else None
        grid = simulator.along if isinstance(simulator, Simulator) else grid
        if grid is None or positions is None or Y.shape[-1] != len(grid):
            return Y
        return at_positions(Y.reshape(-1, len(grid)), grid, positions).reshape(*Y.shape[:-1], -1)

    def points(X: Array) -> Any:
        return inputs.to_frame(X)[taken] if taken else X.copy()

    def simulate(X: Array) -> Array:
        assert simulator is not None
        with callers_blas_threads():
            if isinstance(simulator, Simulator):
                Y = _as_rows(simulator(points(X), along=positions))
                ended = positions is not None and np.any(np.isnan(Y[:, -1]) & np.isfinite(Y[:, 0]))
                return _continued(simulator.curves(points(X)), positions) if ended else Y
            if isinstance(simulator, FieldSurrogate) and simulator.modes_.own_end:
                along = simulator.along_
                curves = [(along[np.isfinite(y)], y[np.isfinite(y)]) for y in simulator.predict(points(X))]
                return _continued(curves, along if positions is None else positions)
            return at_sites(_as_rows((simulator.predict if isinstance(simulator, Predictor) else simulator)(points(X))))

    def unknowns(sites: int) -> Unknowns:
        shape = (-1, 1) if sites == 1 and values.ndim < 2 else (-1, values.shape[-1] if values.ndim else 1)
        shaped = Measurements(*(part.reshape(shape) for part in vars(measured).values()))
        table = shaped.values
        require(
            table.shape[1] == sites,
            f"the simulator gives {sites} values, but observed has {table.shape[1]}. For a Simulator's curve, give "
            "their positions in along.",
        )
        require(
            all(len(c) == len(table) for c in settings.values()),
            f"conditions needs a row for each of the {len(table)} experiment(s).",
        )
        several = len(named) == sites > 1
        places = np.arange(sites, dtype=float) if positions is None else positions
        if several or sites == 1:
            places = np.full(sites, np.nan)
        require(len(places) == sites, f"along must hold {sites} positions.")
        evidence = Evidence.of_table(
            shaped, np.arange(sites) * several, places, named if several else named[:1], settings
        )
        evidence = evidence.with_dependence(correlation, covariance).with_noise_law(noise_law, keep_wild)
        found = Unknowns(inputs, names, evidence, discrepancy, list(scatter))
        check_unknowns(found)
        return found

    # Until a run shows the output's shape, a list is one curve, unless it must be one reading for each experiment.
    experiments = len(next(iter(settings.values()))) if settings else 1
    one_each = values.ndim == 0 or (values.ndim == 1 and (experiments > 1 or len(scatter) > 0))
    unknowns(1 if one_each else values.shape[-1])
    own = simulator.along if isinstance(simulator, Simulator) else None
    require(
        runs is None or own is None or positions is None or len(own) != len(positions) or np.allclose(own, positions),
        "along has as many positions as the simulator's own, so it is unclear which the runs' Y is on. Give Y at the "
        "measured positions, and lambda X: simulator(X, along=along) as the simulator.",
    )
    # One run tells the output's shape, so that a mistake in it costs no more.
    X = inputs.points(runs[0], "the runs' X") if runs else inputs.at_normal(np.zeros((1, len(inputs))))
    for name, column in settings.items() if runs is None else ():
        X[:, inputs.names.index(name)] = column[0]
    Y, probed = (
        at_sites(_as_rows(by_output(runs[1], named, "the runs' Y"))) if runs else simulate(X),
        int(runs is None),
    )
    if probed and Y.shape[1] == 1 and np.isnan(Y).all() and values.ndim:  # a crash, which shows no shape
        raise InputError("the first run, at the priors' medians, failed. Mend it, or give earlier runs in runs=(X, Y).")
    result = infer(
        unknowns(Y.shape[1]),
        None if simulator is None else simulate,
        (X, Y),
        budget - probed,
        batch,
        np.random.default_rng(rng),
        errors and (lambda X: at_sites(errors(points(X)))),
    )
    return replace(result, n_runs=result.n_runs + probed).warned(*notes)


def _continued(curves: Sequence[tuple[Array, Array] | None], positions: Any) -> Array:
    """Curves with their own ends, at measured positions that may lie beyond them."""
    missing = np.full(len(positions), np.nan)
    return np.array(
        [continued(Curve(pair[1], pair[0]), positions) if pair and len(pair[0]) > 1 else missing for pair in curves]
    )


def _as_rows(Y: Any) -> Array:
    Y = as_real(Y, "the model's result")
    return np.where(np.isfinite(Y), Y, np.nan).reshape(len(Y), -1)


def _conditions(given: Any, inputs: Inputs) -> dict[str, Array]:
    if given is None:
        return {}
    require(isinstance(given, Frame | Mapping), "conditions must be a DataFrame, or a dict of lists by input.")
    import pandas as pd

    lists = {name: np.atleast_1d(given[name]) for name in given}
    require(len(set(map(len, lists.values()))) <= 1, "conditions needs as many values of each input as of the others.")
    frame = pd.DataFrame(lists)
    for name in frame:
        require_choice("input", name, inputs.names)
    columns = Columns(list(frame), {name: levels for name, levels in inputs.columns.levels.items() if name in frame})
    return dict(zip(frame, columns.array(frame, "conditions").T))
