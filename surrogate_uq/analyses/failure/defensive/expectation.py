"""The expectation of a non-negative output by Bayesian defensive importance sampling.

Half the budget goes to *runs* of the simulator that fit a kriging. The rest goes to *draws*: runs at points taken from
q ∝ (g + ε) π, where π is the density of the inputs. The draws make the estimate unbiased however wrong the kriging is.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import stats

from ....core import catalogue, plotting as plotting
from ....core.codec import stored_as
from ....core.errors import StudyError
from ....core.numeric import Array, Seed, require_count
from ....core.results import OneFigure, in_words, listed
from ....core.threads import one_blas_thread
from ....design.plans import extend_design
from ....inputs.joint import Inputs
from ....surrogates.kriging.estimator import Kriging
from ...posterior.adapter import ModelLike
from ...posterior.number import Model
from ..problem import checked_runs
from .classification import STD_INFLATION
from .instrumental import DEFENSIVE_SHARES, Instrumental, check_epsilon
from .learning import initial_design
from .population import Mixture, Population, stratified_resample

_LEAST_BUDGET = 10
_LEAST_RUNS = 3  # that a kriging can be fitted to
_LARGEST_DESIGN = 500  # runs, for the sake of time
_MOST_FITTED = 1000  # runs, likewise

# These constants are empirical. No benchmark covers them; test_expectation_is_unbiased_and_covers does.
_PILOT_SIZE = 16384
_FITTED_POINTS = 3000  # of the pilot, to which a mixture is fitted
_REPLICATE_SIZE = 8192
_REPLICATES = 16
_LEAST_CONTROLLED_SHARE = 0.2  # the least share of the draws that follow π, with the control variate


@stored_as("expectation")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Expectation(OneFigure):
    """This is an output's mean as checked on the simulator, beside the surrogate's own estimate of it."""

    surrogate_estimate: float
    n_runs: int
    runs_by_stage: dict[str, int]
    epsilon: float
    _terms: Array  # each draw's own estimate

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        return f"Checked on the simulator, the mean of {name} is {in_words(self.figure, unit)}."

    def rows(self) -> dict[str, dict[str, Any]]:
        shown = {"mean": self.figure, "surrogate alone": self.surrogate_estimate}
        shown |= {f"runs: {stage}": count for stage, count in self.runs_by_stage.items()}
        return listed(shown)

    def draw(self, ax: Any) -> None:
        """Draw the running mean of the draws, over the final interval."""
        counts = np.arange(1, len(self._terms) + 1)
        ax.plot(counts, np.cumsum(self._terms) / counts, color=plotting.BLUE)
        ax.axhspan(*self.interval, color=plotting.SKY, alpha=0.35, linewidth=0)
        ax.set(xlabel="draws", ylabel="running estimate")


def expectation(
    simulator: ModelLike,
    inputs: Inputs,
    *,
    budget: int = 300,
    runs: tuple[Any, Any] | None = None,
    epsilon: float | None = None,
    control_variate: bool | None = None,
    surrogate: ModelLike | None = None,
    rng: Seed = None,
) -> Expectation:
    """An unbiased estimate of E[h] for an output h ≥ 0, in at most ``budget`` runs.

    With kriging's mean m and deviation s, the draws follow (g + ε) π, where g = s if m serves as a control variate
    (the default) and g = √(m² + s²) if not (the default with ``epsilon`` or ``surrogate``).

    Parameters
    ----------
    simulator : a simulator or a function (n, d) -> (n,)
    inputs : Inputs
    budget : int
    runs : (X, y), optional
        Runs made earlier.
    epsilon : float, optional
    control_variate : bool, optional
    surrogate : a fitted model with ``predict(X, return_std=True)``, optional
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Expectation
        With ``estimate``, ``interval``, ``surrogate_estimate`` and ``n_runs``.

    References
    ----------
    Bect, Sueur, Gérossier, Mongellaz, Petit et al., *Échantillonnage préférentiel et méta-modèles : méthodes
    bayésiennes optimale et défensive*, 47èmes Journées de Statistique, 2015. hal-01163632.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(0, 1), "b": uq.laws.uniform(0, 1)})
    >>> round(uq.expectation(lambda X: X[:, 0] * X[:, 1], inputs, budget=30, rng=0).estimate, 2)
    0.25
    """
    model = Model(simulator, inputs)
    generator = np.random.default_rng(rng)
    require_count("budget", budget, _LEAST_BUDGET)
    check_epsilon(epsilon)
    if control_variate is None:
        control_variate = epsilon is None and surrogate is None

    if surrogate is None:
        surrogate = _fit_kriging(model, inputs, runs, budget, generator)
    design_runs = model.calls
    fitted = Model(surrogate, inputs)
    with one_blas_thread():
        population = _population(fitted, generator)
    points = model.inputs.at_normal(population.U)
    mean, std = fitted.mean_std(points)
    q = _instrumental(population, mean, std, control_variate, epsilon)

    rows = q.draw(budget - design_runs, np.argsort(mean, kind="stable"), generator)
    distinct, places = np.unique(rows, return_inverse=True)  # a point that is drawn twice is run once
    h = model.attempt(points[distinct])[places]
    crashed = np.isnan(h)
    terms = q.terms(rows, np.where(crashed, mean[rows], h))  # the prediction stands in for a crashed run
    estimate = float(terms.mean())
    half_width = _half_width(q, rows, terms, mean, std)

    notes = []
    if crashed.any():
        notes.append(catalogue.CRASHES_IN_EXPECTATION(count=crashed.sum(), total=len(h)))
    if np.any(h < 0):
        notes.append(catalogue.NEGATIVE_OUTPUTS())
    if half_width == 0:
        notes.append(catalogue.CONSTANT_EXPECTATION())
    return Expectation(
        estimate=estimate,
        interval=(estimate - half_width, estimate + half_width),
        surrogate_estimate=float(population.weights @ mean),
        n_runs=model.calls,
        runs_by_stage={"design": design_runs, "sampling": model.calls - design_runs},
        epsilon=q.epsilon,
        _terms=terms,
        warnings=notes,
    )


def _fit_kriging(model: Model, inputs: Inputs, runs: Any, budget: int, rng: np.random.Generator) -> Kriging:
    """Add to any earlier ``runs`` until they are half of all that there will be, and return a kriging of them."""
    random_inputs = model.inputs
    X, y = _usable_runs(runs, inputs)
    count = min((budget + len(X)) // 2, _LARGEST_DESIGN) - len(X)
    if count > 0:
        # A third go far out, since the tails may carry the mean.
        remote = random_inputs.at_normal(initial_design(len(random_inputs), (count + 2) // 3, rng))
        central = extend_design(random_inputs, X, max(count - len(remote), 1), rng=rng)
        new = np.vstack([remote, central])[:count]
        X = np.vstack([X, new])
        y = np.concatenate([y, model.attempt(new)])

    good = np.flatnonzero(np.isfinite(y))[-_MOST_FITTED:]
    if len(good) < _LEAST_RUNS:
        raise StudyError(f"{len(y) - len(good)} of {len(y)} runs crashed, which leaves too few to learn from.")
    return Kriging(inputs=random_inputs, discount_suspects=False, random_state=rng).fit(X[good], y[good])


def _usable_runs(runs: Any, inputs: Inputs) -> tuple[Array, Array]:
    """Return the earlier runs that were made at the present constants, with the random inputs' columns only."""
    if runs is None:
        return np.empty((0, len(inputs.varying))), np.empty(0)
    X, y = checked_runs(runs, inputs)
    same_constants = np.all(inputs.with_constants(X[:, inputs.random]) == X, axis=1)
    return X[same_constants][:, inputs.random], y[same_constants]


def _population(fitted: Model, rng: np.random.Generator) -> Population:
    """Return a weighted sample of standard normal space, half of which lies where the output adds most to its mean."""
    broad = Mixture.broad(len(fitted.inputs))
    pilot = broad.population(_PILOT_SIZE, rng)
    mean, std = fitted.mean_std(fitted.inputs.at_normal(pilot.U))
    shares = pilot.shares(np.log(np.hypot(mean, std) + 1e-300))
    heavy = Mixture.around(pilot.U[stratified_resample(shares, _FITTED_POINTS, rng)], rng)
    return Mixture.joined((0.5, broad), (0.5, heavy)).population(_REPLICATE_SIZE, rng, _REPLICATES)


def _instrumental(
    population: Population, mean: Array, std: Array, control_variate: bool, epsilon: float | None
) -> Instrumental:
    """Return the density of the draws, from the surrogate's mean and deviation at each point of the population.

    Unless ``epsilon`` is given, the defence is the one that is best if the surrogate is less sure than it claims.
    """
    if control_variate:
        q = Instrumental(population, g=std, control=mean, share=1.0)
        shares = DEFENSIVE_SHARES[DEFENSIVE_SHARES >= _LEAST_CONTROLLED_SHARE]
    else:
        q = Instrumental(population, g=np.hypot(mean, std), control=np.zeros(len(mean)), share=1.0)
        shares = DEFENSIVE_SHARES
    if epsilon is not None:
        return q.with_epsilon(epsilon)

    second_moment = mean**2 + (STD_INFLATION * std) ** 2
    candidates = [replace(q, share=share) for share in shares]
    return min(candidates, key=lambda candidate: candidate.expected_variance(mean, second_moment))


def _half_width(q: Instrumental, rows: Array, terms: Array, mean: Array, std: Array) -> float:
    """Return the half-width of Student's 95 % interval for the mean of ``terms``, with the population's own error."""
    n = len(rows)
    # One draw off by the posterior deviation keeps the interval open when all the draws agree.
    unseen = np.mean((q.ratios[rows] * std[rows]) ** 2) / n
    error = np.sqrt((terms.var(ddof=1) + unseen) / n + q.population.variance_of_sum(mean))
    degrees_of_freedom = min(n, _REPLICATES) - 1  # of whichever variance is less well known
    return float(stats.t.ppf(0.975, degrees_of_freedom) * error)
