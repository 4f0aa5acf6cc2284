"""A copula as the user gave it, and its translation into a Rosenblatt transform.

A copula's *members* are the inputs that it joins, and their *margins* are their own laws. The transform maps
independent standard normals to the members' *normal scores*, which are Φ⁻¹ of their cumulative probabilities.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, optimize, special, stats

from ...core.errors import InputError, require
from ...core.numeric import Array, Seed, as_floats
from .. import laws as named_laws
from ..laws.law import Law
from . import rosenblatt


class ArchimedeanFamily(NamedTuple):
    """A family's transform, and the range of its parameter θ that can be computed with."""

    transform: type[rosenblatt.Archimedean]
    lowest: float
    highest: float


LEAST_THETA = 1e-6  # in size: the formulas divide by θ
ARCHIMEDEAN = {
    "clayton": ArchimedeanFamily(rosenblatt.Clayton, LEAST_THETA, 200.0),
    "gumbel": ArchimedeanFamily(rosenblatt.Gumbel, 1.0, 100.0),
    "frank": ArchimedeanFamily(rosenblatt.Frank, -200.0, 200.0),
}

# The search for the parameter that gives a wanted Pearson or Spearman correlation.
_LARGEST_RHO = 0.999999
_LARGEST_MATCHED_THETA = 100.0
_NODES = 64  # of the quadrature, in each dimension
_NODES_IF_DISCRETE = 160  # since a step function converges slowly
_FARTHEST_NODE = 8  # in standard deviations; the weights beyond are negligible


class Copula:
    """A dependence structure. Build one with ``surrogate_uq.copulas``.

    ``measure`` is the keyword by which its strength was given, such as "theta" or "kendall". The ``value`` is one
    number, a matrix (d, d) or, for the measure "sample", a table of measurements (n, d).
    """

    def __init__(self, family: str, measure: str, value: Any, inputs: Sequence[str] | None, df: Any = None) -> None:
        require(not isinstance(inputs, str), f"inputs must be a list of names; got {inputs!r}.")
        self.family = family
        self.measure = measure
        self.inputs = None if inputs is None else list(inputs)
        self._df = df  # None unless the family is Student's
        self._value = as_floats(value, measure)
        if family in ARCHIMEDEAN:
            require(self._value.ndim == 0, f"the {family} copula takes one number for {measure}, not a matrix.")
        if measure not in ("theta", "sample"):
            _require_correlations(self._value, self.inputs)
        if measure != "pearson":  # Pearson's coefficient only has a meaning once the margins are known
            self._bound_to_uniforms()  # so that a bad value is refused at once

    def to_dict(self) -> dict[str, Any]:
        """Return the copula in the study file's form."""
        spec = {"family": self.family, self.measure: self._value.tolist(), "df": self._df, "inputs": self.inputs}
        return {key: value for key, value in spec.items() if value is not None}

    def __repr__(self) -> str:
        shown = self.to_dict()
        family = shown.pop("family")
        if self.measure == "sample":
            shown["sample"] = f"<{len(self._value)} rows>"
        else:
            shown[self.measure] = self._value.round(4).tolist()
        keywords = ", ".join(f"{key}={value}" for key, value in shown.items())
        return f"{family}({keywords})"

    def among(self, members: Sequence[str], kept: Sequence[str]) -> "Copula":
        """Return the copula of those of its ``members`` that are ``kept``."""
        if len(kept) == len(members):
            return self
        columns = [members.index(name) for name in kept]
        value = self._value
        if value.ndim == 2 and value.shape[1] == len(members):  # ``bind`` refuses any other matrix
            if self.measure == "sample":
                value = value[:, columns]
            else:
                value = value[np.ix_(columns, columns)]
        return Copula(self.family, self.measure, value, kept, self._df)

    def sample(self, n: int, rng: Seed = None) -> Array:
        """Return ``n`` draws with uniform margins, shape (n, d)."""
        scores = np.random.default_rng(rng).standard_normal((n, self._dimension))
        transform = self._bound_to_uniforms()
        if transform is not None:
            scores = transform.from_normal(scores)
        return special.ndtr(scores)

    def tail_dependence(self, i: int = 0, j: int = 1) -> tuple[float, float]:
        """Return the lower and upper tail-dependence coefficients of members ``i`` and ``j``."""
        if self.family not in ("student", "clayton", "gumbel"):
            return 0.0, 0.0
        transform = self._bound_to_uniforms()
        if transform is None:
            return 0.0, 0.0
        if self.family == "clayton":
            return 2 ** (-1 / transform.theta), 0.0
        if self.family == "gumbel":
            return 0.0, 2 - 2 ** (1 / transform.theta)
        rho = transform.correlation[i, j]
        df = self._df + 1
        both = float(2 * special.stdtr(df, -np.sqrt(df * (1 - rho) / (1 + rho))))
        return both, both

    @property
    def _dimension(self) -> int:
        """The number of members, which is taken as 2 if nothing says otherwise."""
        if self.inputs:
            return len(self.inputs)
        if self._value.ndim == 2:
            return self._value.shape[1]
        return 2

    def _bound_to_uniforms(self) -> Any:
        """Return the transform for members whose margins are not known, as ``bind`` does."""
        require(self.measure != "pearson", "a copula given by Pearson's correlation depends on the laws; use Inputs.")
        names = self.inputs or _numbered(self._dimension)
        return self.bind(dict.fromkeys(names, named_laws.uniform(0, 1)))

    def bind(self, laws: Mapping[str, Law]) -> Any:
        """Return the Rosenblatt transform for members with these margins, or None if they turn out independent."""
        names = list(laws)
        margins = list(laws.values())
        d = len(laws)
        require(
            self._value.ndim == 0 or (self._value.ndim == 2 and self._value.shape[1] == d),
            f"{self.measure} has shape {self._value.shape} but the copula joins {d} inputs ({', '.join(names)}). "
            "List those that it joins in inputs.",
        )
        if self.family == "empirical":
            return rosenblatt.SmoothedEmpirical(normal_scores(self._value))
        if self.family in ARCHIMEDEAN:
            return self._archimedean(margins)
        return self._elliptical(names, margins)

    def _elliptical(self, names: list[str], margins: list[Law]) -> rosenblatt.Elliptical | None:
        """Return the transform of a Gaussian or Student copula, whose correlations are found pair by pair."""
        d = len(names)
        given = np.broadcast_to(self._value, (d, d))
        matrix = np.eye(d)
        for i, j in combinations(range(d), 2):
            rho = self._pair_correlation(given[i, j], [margins[i], margins[j]], f"({names[i]}, {names[j]})")
            matrix[i, j] = rho
            matrix[j, i] = rho
        _require_positive_definite(matrix, given, names)
        if self._df is None and np.all(matrix == np.eye(d)):  # a Student copula is never independence
            return None
        return rosenblatt.Elliptical(matrix, self._df)

    def _pair_correlation(self, value: float, margins: list[Law], pair: str) -> float:
        """Return the elliptical copula's own correlation, for a pair whose strength in ``measure`` is ``value``."""
        if self.measure == "correlation" or value == 0:
            return value
        if self.measure == "kendall":
            return np.sin(np.pi * value / 2)
        if self.measure == "spearman" and self._df is None:
            return 2 * np.sin(np.pi * value / 6)

        def transform(rho: float) -> rosenblatt.Elliptical:
            return rosenblatt.Elliptical(np.array([[1, rho], [rho, 1]]), self._df)

        return self._matching(transform, value, margins, (-_LARGEST_RHO, _LARGEST_RHO), pair)

    def _archimedean(self, margins: list[Law]) -> rosenblatt.Archimedean | None:
        """Return the transform of a Clayton, Gumbel or Frank copula, or None if its strength means independence."""
        family = ARCHIMEDEAN[self.family]
        value = float(self._value)
        independence = 0
        if self.family == "gumbel" and self.measure == "theta":
            independence = 1
        if value == independence:
            return None
        require(
            value > 0 or (self.family == "frank" and len(margins) == 2),
            f"this {self.family} copula cannot have negative dependence. "
            "Use gaussian, student, or frank on two inputs.",
        )
        theta = self._theta(value, margins)
        require(
            family.lowest <= theta <= family.highest,
            f"the {self.family} copula needs theta from {family.lowest:g} to {family.highest:g}; got {theta:g}.",
        )
        return family.transform(theta)

    def _theta(self, value: float, margins: list[Law]) -> float:
        """Return the θ of the Archimedean copula whose strength in ``measure`` is ``value``."""
        if self.measure == "theta":
            return value
        if self.measure == "kendall":
            return theta_from_kendall(self.family, value)
        # Every pair has the same Spearman correlation, but Pearson's differs with the margins.
        require(self.measure == "spearman" or len(margins) == 2, "pearson needs exactly two inputs here. Use kendall.")
        family = ARCHIMEDEAN[self.family]
        if value > 0:
            ends = (max(family.lowest, LEAST_THETA), _LARGEST_MATCHED_THETA)
        else:
            ends = (-_LARGEST_MATCHED_THETA, -LEAST_THETA)
        return self._matching(family.transform, value, margins[:2], ends, "these inputs")

    def _matching(
        self, build: Callable[[float], Any], goal: float, margins: list[Law], ends: tuple[float, float], pair: str
    ) -> float:
        """Return the parameter, between ``ends``, that gives a pair the Pearson or Spearman correlation ``goal``.

        ``build`` makes the pair's transform from the parameter. ``pair`` names the two inputs in a message.
        """
        if self.measure == "spearman":  # which is Pearson's correlation of the cumulative probabilities
            margins = [named_laws.uniform(0, 1)] * 2
        require(all(np.isfinite(law.std()) for law in margins), f"{pair}: pearson needs finite variances. Use kendall.")
        if any(law.discrete for law in margins):
            Z, weights = _quadrature_in_two_normals(_NODES_IF_DISCRETE)
        else:
            Z, weights = _quadrature_in_two_normals(_NODES)

        def correlation(parameter: float) -> float:
            scores = build(parameter).from_normal(Z)
            values = [law.at_normal(z) for law, z in zip(margins, scores.T)]
            covariance = np.cov(values, aweights=weights)
            return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])

        least, most = map(correlation, ends)
        require(
            least < goal < most,
            f"{pair} cannot have a {self.measure} correlation of {goal:g}: with these laws and this copula it lies "
            f"between {least:.3f} and {most:.3f}.",
        )
        return optimize.brentq(lambda parameter: correlation(parameter) - goal, *ends, xtol=1e-10)


def _quadrature_in_two_normals(order: int) -> tuple[Array, Array]:
    """Return the points, shape (k, 2), and the unnormalised weights of a tensor Gauss-Hermite rule."""
    nodes, weights = special.roots_hermitenorm(order)
    kept = np.abs(nodes) < _FARTHEST_NODE
    nodes = nodes[kept]
    weights = weights[kept]
    points = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)
    return points, np.outer(weights, weights).ravel()


def theta_from_kendall(family: str, tau: float) -> float:
    """Return the θ at which an Archimedean family has Kendall's correlation ``tau``."""
    if family == "clayton":
        return 2 * tau / (1 - tau)
    if family == "gumbel":
        return 1 / (1 - tau)
    require(abs(tau) < 0.98, f"the frank copula needs a Kendall correlation below 0.98 in size; got {tau:g}.")
    if abs(tau) < 1e-4:  # the first term of the series, where the formula would cancel
        return 9 * tau
    size = optimize.brentq(lambda theta: _kendall_of_frank(theta) - abs(tau), 1e-4, 250)
    return np.sign(tau) * size


def _kendall_of_frank(theta: float) -> float:
    """Return Kendall's τ = 1 + 4 (D₁(θ) − 1) / θ of Frank's copula, where D₁ is the first Debye function."""
    debye = integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0] / theta
    return 1 + 4 * (debye - 1) / theta


def normal_scores(data: Array) -> Array:
    """Return Φ⁻¹(rank / (n + 1)) for each column of measurements, shape (n, d). Ties share their mean rank."""
    require(
        data.ndim == 2 and data.shape[1] >= 2, f"a copula needs a table with two columns or more; got {data.shape}."
    )
    least = max(5, data.shape[1] + 2)
    require(len(data) >= least, f"learning this dependence needs at least {least} rows; got {len(data)}.")
    for k, column in enumerate(data.T):
        require(np.ptp(column) > 0, f"column {k + 1} of the data is constant. Leave it out of the copula.")
    scores = special.ndtri(stats.rankdata(data, axis=0) / (len(data) + 1))
    require(
        np.linalg.eigvalsh(np.corrcoef(scores.T))[0] > 1e-9,
        "some columns have the same ranks, so one determines another. Keep one and compute the other in the simulator.",
    )
    return scores


def _numbered(count: int) -> list[str]:
    """Return labels for members that have no names."""
    return [f"#{k + 1}" for k in range(count)]


def _require_correlations(value: Array, names: list[str] | None) -> None:
    """Raise ``InputError`` unless ``value`` is one correlation, or a symmetric matrix of them with a diagonal of 1."""
    if value.ndim == 0:
        require(abs(value) < 1, f"a correlation must lie strictly between -1 and 1; got {value:g}.")
        return
    require(value.ndim == 2 and len(value) == value.shape[1], f"a correlation matrix is square; got {value.shape}.")
    if not names or len(names) != len(value):
        names = _numbered(len(value))
    for (i, j), entry in np.ndenumerate(value):
        place = f"entry ({names[i]}, {names[j]}) is {entry:g}"
        if i == j:
            require(abs(entry - 1) < 1e-9, f"{place}; the diagonal of a correlation matrix holds 1.")
        else:
            require(abs(entry) < 1, f"{place}; a correlation lies strictly between -1 and 1.")
            require(abs(entry - value[j, i]) < 1e-9, f"{place} but its mirror is {value[j, i]:g}; make them equal.")


def _require_positive_definite(matrix: Array, given: Array, names: list[str]) -> None:
    """Raise ``InputError`` unless ``matrix`` is positive definite, and name the ``given`` values that conflict."""

    def conflict(members: list[int]) -> bool:
        return np.linalg.eigvalsh(matrix[np.ix_(members, members)])[0] < 1e-10

    culprits = list(range(len(matrix)))
    if not conflict(culprits):
        return
    for member in range(len(matrix)):  # shrink to a set in which every member is needed for the conflict
        rest = [k for k in culprits if k != member]
        if len(rest) > 1 and conflict(rest):
            culprits = rest
    entries = ", ".join(f"({names[i]}, {names[j]}) = {given[i, j]:g}" for i, j in combinations(culprits, 2))
    raise InputError(
        f"these correlations cannot hold together (the matrix is not positive definite): {entries}. "
        "Weaken at least one."
    )
