"""The expectation of a non-negative output by Bayesian defensive importance sampling."""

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
from .instrumental import SHARES, Instrumental, check_epsilon
from .learning import initial_design
from .population import Mixture, systematic_resample


@stored_as("expectation")
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Expectation(OneFigure):
    surrogate_estimate: float
    n_runs: int
    runs_by_stage: dict[str, int]
    epsilon: float
    _terms: Array

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        return f"Checked on the simulator, the mean of {name} is {in_words(self.figure, unit)}."

    def rows(self) -> dict[str, dict[str, Any]]:
        shown = {"mean": self.figure, "surrogate alone": self.surrogate_estimate}
        shown |= {f"runs: {stage}": count for stage, count in self.runs_by_stage.items()}
        return listed(shown)

    def draw(self, ax: Any) -> None:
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
    model, generator = Model(simulator, inputs), np.random.default_rng(rng)
    require_count("budget", budget, 10)
    check_epsilon(epsilon)
    controlled = epsilon is None and surrogate is None if control_variate is None else control_variate
    notes, given, inputs = [], inputs, model.inputs
    if surrogate is None:
        X, y = checked_runs(runs, given) if runs is not None else (np.empty((0, len(given))), np.empty(0))
        here = np.all(given.with_constants(X[:, given.random]) == X, axis=1)  # not made at other constants
        X, y = X[here][:, given.random], y[here]
        more = min((budget + len(X)) // 2, 500) - len(X)
        if more > 0:
            # A third go far out, since the tails may carry the mean.
            remote = inputs.at_normal(initial_design(len(inputs), (more + 2) // 3, generator))
            new = np.vstack([remote, extend_design(inputs, X, max(more - len(remote), 1), rng=generator)])[:more]
            X, y = np.vstack([X, new]), np.concatenate([y, model.attempt(new)])
        good = np.flatnonzero(np.isfinite(y))[-1000:]
        if len(good) < 3:
            raise StudyError(f"{len(y) - len(good)} of {len(y)} runs crashed, which leaves too few to learn from.")
        surrogate = Kriging(inputs=inputs, discount_suspects=False, random_state=generator).fit(X[good], y[good])
    posterior, learnt, d = Model(surrogate, given), model.calls, len(inputs)
    with one_blas_thread():
        pilot = Mixture.broad(d).population(16384, generator)
        sizes = np.hypot(*posterior.mean_std(inputs.at_normal(pilot.U))) + 1e-300
        heavy = Mixture.around(pilot.U[systematic_resample(pilot.shares(np.log(sizes)), 3000, generator)], generator)
        population = Mixture.joined((0.5, Mixture.broad(d)), (0.5, heavy)).population(8192, generator, replicates=16)
    points = inputs.at_normal(population.U)
    mean, std = posterior.mean_std(points)
    q = Instrumental(population, std if controlled else np.hypot(mean, std), mean * controlled, 1.0)
    if epsilon is None:
        options = [replace(q, share=share) for share in SHARES[2 * controlled :]]
        q = min(options, key=lambda q: q.expected_variance(mean, mean**2 + (3 * std) ** 2))
    else:
        q = q.with_epsilon(epsilon)
    rows = q.draw(budget - learnt, np.argsort(mean, kind="stable"), generator)
    distinct, repeats = np.unique(rows, return_inverse=True)
    h = model.attempt(points[distinct])[repeats]
    crashed = np.isnan(h)
    if crashed.any():
        notes.append(catalogue.CRASHES_IN_EXPECTATION(count=crashed.sum(), total=len(h)))
    if np.any(h < 0):
        notes.append(catalogue.NEGATIVE_OUTPUTS())
    terms = q.terms(rows, np.where(crashed, mean[rows], h))
    # One draw off by the posterior deviation keeps the interval open when all the draws agree.
    unseen = np.mean((q.ratios[rows] * std[rows]) ** 2) / len(rows)
    error = np.sqrt((terms.var(ddof=1) + unseen) / len(rows) + population.variance_of_sum(mean))
    half, estimate = float(stats.t.ppf(0.975, min(len(rows) - 1, 15)) * error), float(terms.mean())
    if half == 0:
        notes.append(catalogue.CONSTANT_EXPECTATION())
    stages = {"design": learnt, "sampling": model.calls - learnt}
    return Expectation(
        estimate=estimate,
        interval=(estimate - half, estimate + half),
        surrogate_estimate=float(population.weights @ mean),
        n_runs=model.calls,
        runs_by_stage=stages,
        epsilon=q.epsilon,
        _terms=terms,
        warnings=notes,
    )
