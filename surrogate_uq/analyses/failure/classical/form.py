"""FORM, SORM, and importance sampling around the design point.

All three work in standard normal space, on the *margin*, which is negative where the simulator fails. The design point
is the point nearest the origin at which the margin is 0, and β is its distance.
"""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg, special, stats

from ....core import catalogue
from ....core.errors import StudyError
from ....core.notes import Note
from ....core.numeric import Array
from ..problem import Problem
from ..result import FailureResult
from .sampling import weighted_sampling

# Lengths in standard normal space. The differences are wide enough for a solver that prints few digits.
_GRADIENT_STEP = 0.02
_CURVATURE_STEP = 0.2
_LONGEST_STEP = 6
_CONVERGED_STEP = 5e-3
_AT_ORIGIN = 1e-6

_MOST_ITERATIONS = 100
_MOST_TRIALS = 6  # of one line search
_FLAT = 1e-9  # a gradient this small against the margin gives no direction
_LEAST_SORM_FACTOR = 0.05  # the formula is singular where a factor reaches 0
_SAMPLING_RESERVE = 3  # one run in so many is kept from the search, for importance sampling


@dataclass(frozen=True)
class DesignPoint:
    """The search for the design point ended at ``u``, where the margin has this value and this gradient."""

    u: Array
    margin: float
    gradient: Array
    converged: bool

    @property
    def direction(self) -> Array:
        """The unit vector α points towards failure."""
        return -self.gradient / np.linalg.norm(self.gradient)

    @property
    def beta(self) -> float:
        """β is the distance from the origin to the tangent plane, and is negative if the origin fails."""
        return float(self.direction @ self.u + self.margin / np.linalg.norm(self.gradient))


def form(problem: Problem, rng: np.random.Generator) -> FailureResult:
    """Return the first-order approximation Φ(−β), which takes the limit state for a plane."""
    point = _find_design_point(problem, 0, rng)
    return _approximation(problem, point, "form", special.ndtr(-point.beta))


def sorm(problem: Problem, rng: np.random.Generator) -> FailureResult:
    """Return the second-order approximation, by Hohenbichler's formula: Φ(−β) Π (1 + κᵢ φ(β) / Φ(−β))^(−1/2).

    The κᵢ are the limit state's principal curvatures. With a negative β the formula applies to the safe side.
    """
    curvature_runs = problem.d * (problem.d - 1)
    point = _find_design_point(problem, curvature_runs, rng)
    hessian = _hessian_in_tangent_plane(problem, point)
    curvatures = np.sign(point.beta) * np.linalg.eigvalsh(hessian) / np.linalg.norm(point.gradient)

    beta = abs(point.beta)
    hazard = np.exp(stats.norm.logpdf(beta) - special.log_ndtr(-beta))  # φ(β) / Φ(−β)
    factors = 1 + curvatures * hazard
    if np.any(factors < _LEAST_SORM_FACTOR):
        return _approximation(problem, point, "sorm", special.ndtr(-point.beta), catalogue.SORM_NOT_APPLICABLE())

    tail = min(special.ndtr(-beta) / np.sqrt(factors.prod()), 1)
    if point.beta >= 0:
        return _approximation(problem, point, "sorm", tail)
    return _approximation(problem, point, "sorm", 1 - tail)


def form_importance(problem: Problem, target_cv: float | None, rng: np.random.Generator) -> FailureResult:
    """Return the estimate by importance sampling from a unit normal about the design point."""
    point = _find_design_point(problem, problem.budget // _SAMPLING_RESERVE, rng)
    centre = max(point.beta, 0) * point.direction  # a likely event is sampled about the origin

    def draw(n: int) -> tuple[Array, Array]:
        U = centre + rng.standard_normal((n, problem.d))
        weights = np.exp(centre @ centre / 2 - U @ centre)  # φ(u) / φ(u − centre)
        return problem.inputs.at_normal(U), weights

    result = weighted_sampling(problem, draw, "form_importance", target_cv)
    return _with_design_point(problem, point, result, catalogue.ONE_REGION_ASSUMED())


def _find_design_point(problem: Problem, reserve: int, rng: np.random.Generator) -> DesignPoint:
    """Search by Hasofer-Lind-Rackwitz-Fiessler steps from the origin, leaving ``reserve`` runs unspent."""
    d = problem.d
    point = None
    u = np.zeros(d)
    margin = _margins(problem, u)[0]
    for _ in range(_MOST_ITERATIONS):
        if problem.left - reserve < 2 * d + 1:  # a gradient and one trial
            break
        gradient = _gradient(problem, u)
        if np.linalg.norm(gradient) <= _FLAT * abs(margin):  # a flat or symmetric spot: step aside
            u = u + rng.standard_normal(d)
            margin = _margins(problem, u)[0]
            continue

        point = DesignPoint(u, margin, gradient, converged=False)
        step = point.beta * point.direction - u  # to the tangent plane's nearest point to the origin
        if np.linalg.norm(step) < _CONVERGED_STEP:
            return replace(point, converged=True)
        step *= np.minimum(1, _LONGEST_STEP / np.linalg.norm(step))
        u, margin = _line_search(problem, point, step, min(_MOST_TRIALS, problem.left - reserve))

    if point is None:
        raise StudyError("the output is flat wherever FORM looked, so it has no direction. Use method='defensive'.")
    return point


def _gradient(problem: Problem, u: Array) -> Array:
    """Return the margin's gradient at ``u`` by central differences, in 2d runs."""
    d = problem.d
    margins = _margins(problem, u + _GRADIENT_STEP * np.vstack([np.eye(d), -np.eye(d)]))
    return (margins[:d] - margins[d:]) / (2 * _GRADIENT_STEP)


def _line_search(problem: Problem, start: DesignPoint, step: Array, trials: int) -> tuple[Array, float]:
    """Halve the step until it lowers the merit function |u|² / 2 + penalty · |margin|, or the ``trials`` run out.

    Return the last point that was tried, and its margin. A penalty above |u| / |gradient| makes the step a direction of
    descent (Zhang and Der Kiureghian's improved HL-RF algorithm).
    """
    u = start.u
    penalty = 2 * max(np.linalg.norm(u), np.linalg.norm(u + step)) / np.linalg.norm(start.gradient)
    merit = u @ u / 2 + penalty * abs(start.margin)
    for length in 0.5 ** np.arange(trials):
        trial = u + length * step
        margin = _margins(problem, trial)[0]
        if trial @ trial / 2 + penalty * abs(margin) < merit:
            break
    return trial, margin


def _hessian_in_tangent_plane(problem: Problem, point: DesignPoint) -> Array:
    """Return the margin's second derivatives along the limit state, shape (d − 1, d − 1), in d (d − 1) runs."""
    m = problem.d - 1
    if m == 0:
        return np.empty((0, 0))
    tangents = linalg.null_space(point.direction[None]).T
    pairs = list(combinations(range(m), 2))
    diagonals = [tangents[i] + tangents[j] for i, j in pairs]
    moves = np.array([*tangents, *diagonals])

    margins = _margins(problem, point.u + _CURVATURE_STEP * np.vstack([moves, -moves]), "curvature")
    forward, backward = margins.reshape(2, -1)
    second_differences = (forward + backward - 2 * point.margin) / _CURVATURE_STEP**2

    # Along tᵢ + tⱼ the second derivative is Hᵢᵢ + 2 Hᵢⱼ + Hⱼⱼ.
    hessian = np.diag(second_differences[:m])
    for (i, j), along_diagonal in zip(pairs, second_differences[m:]):
        hessian[i, j] = (along_diagonal - hessian[i, i] - hessian[j, j]) / 2
        hessian[j, i] = hessian[i, j]
    return hessian


def _margins(problem: Problem, U: Array, stage: str = "design point") -> Array:
    """Run one point or several, and return their margins, shape (n,). A crash ends the analysis."""
    margins = problem.margin(problem.run(np.atleast_2d(U), stage))
    if np.isnan(margins).any():
        raise StudyError(
            "a run crashed while locating the design point. Use method='defensive', which allows for crashes."
        )
    return margins


def _approximation(
    problem: Problem, point: DesignPoint, method: str, probability: float, *notes: Note
) -> FailureResult:
    """Return the result of FORM or SORM, which has no interval."""
    if point.converged:
        stopped = "the design point was found"
    else:
        stopped = "the search for the design point ran out"
    result = problem.result(method, float(probability), (np.nan, np.nan), np.nan, stopped)
    return _with_design_point(problem, point, result, catalogue.NO_INTERVAL(method=method.upper()), *notes)


def _with_design_point(problem: Problem, point: DesignPoint, result: FailureResult, *notes: Note) -> FailureResult:
    """Return the result with the design point in physical units, FORM's importance factors, and these warnings."""
    inputs = problem.inputs
    u = point.beta * point.direction
    x = inputs.at_normal(u[None])[0]

    # The importance factors are the squared direction cosines, on the inputs' own normal scores.
    towards_failure = u if abs(point.beta) > _AT_ORIGIN else point.direction
    scores = inputs.dependence.from_normal(towards_failure[None])[0]
    importance = scores**2 / (scores @ scores)

    warnings = [*notes, *result.warnings]
    if not point.converged:
        warnings.insert(0, catalogue.DESIGN_POINT_NOT_FOUND())
    return replace(
        result,
        design_point=dict(zip(inputs.names, x.tolist())),
        importance=dict(zip(inputs.names, importance.tolist())),
        warnings=warnings,
    )
