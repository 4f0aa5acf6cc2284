"""A copula as the user gave it, and its translation into a Rosenblatt transform."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import integrate, optimize, special, stats

from ...core.errors import InputError, require
from ...core.numeric import Array, Seed, as_floats
from .. import laws as named_laws
from ..laws.law import Law
from . import rosenblatt

# Family -> its transform and the range of θ that can be computed with.
ARCHIMEDEAN: dict[str, tuple[type[rosenblatt.Archimedean], float, float]] = {
    "clayton": (rosenblatt.Clayton, 1e-6, 200.0),
    "gumbel": (rosenblatt.Gumbel, 1.0, 100.0),
    "frank": (rosenblatt.Frank, -200.0, 200.0),
}


class Copula:
    """A dependence structure. Build one with ``surrogate_uq.copulas``."""

    def __init__(self, family: str, measure: str, value: Any, inputs: Sequence[str] | None, df: Any = None) -> None:
        require(not isinstance(inputs, str), f"inputs must be a list of names; got {inputs!r}.")
        self.family, self.measure, self._df = family, measure, df
        self.inputs = None if inputs is None else list(inputs)
        self._value = as_floats(value, measure)
        if family in ARCHIMEDEAN:
            require(self._value.ndim == 0, f"the {family} copula takes one number for {measure}, not a matrix.")
        if measure not in ("theta", "sample"):
            _require_correlations(self._value, self.inputs)
        if measure != "pearson":  # Pearson's coefficient only has a meaning once the margins are known
            self._unbound()

    def to_dict(self) -> dict[str, Any]:
        """The copula in the study file's form."""
        spec = {"family": self.family, self.measure: self._value.tolist(), "df": self._df, "inputs": self.inputs}
        return {key: value for key, value in spec.items() if value is not None}

    def __repr__(self) -> str:
        shown = {**self.to_dict(), self.measure: self._value.round(4).tolist()}
        if self.measure == "sample":
            shown["sample"] = f"<{len(self._value)} rows>"
        return f"{shown.pop('family')}({', '.join(f'{key}={value}' for key, value in shown.items())})"

    def among(self, members: Sequence[str], kept: Sequence[str]) -> "Copula":
        """The dependence that is left between some of its members."""
        if len(kept) == len(members):
            return self
        columns, value = [members.index(name) for name in kept], self._value
        if value.ndim == 2 and value.shape[1] == len(members):
            value = value[:, columns] if self.measure == "sample" else value[np.ix_(columns, columns)]
        return Copula(self.family, self.measure, value, kept, self._df)

    def sample(self, n: int, rng: Seed = None) -> Array:
        """``n`` draws with uniform margins."""
        Z = np.random.default_rng(rng).standard_normal((n, self._dimension))
        transform = self._unbound()
        return special.ndtr(transform.from_normal(Z) if transform else Z)

    def tail_dependence(self, i: int = 0, j: int = 1) -> tuple[float, float]:
        """The lower and upper tail-dependence coefficients of members ``i`` and ``j``."""
        transform = self._unbound() if self.family in ("student", "clayton", "gumbel") else None
        if isinstance(transform, rosenblatt.Clayton):
            return 2 ** (-1 / transform.theta), 0.0
        if isinstance(transform, rosenblatt.Gumbel):
            return 0.0, 2 - 2 ** (1 / transform.theta)
        if transform is None:
            return 0.0, 0.0
        rho, df = transform.correlation[i, j], self._df + 1
        both = float(2 * special.stdtr(df, -np.sqrt(df * (1 - rho) / (1 + rho))))
        return both, both

    @property
    def _dimension(self) -> int:
        return len(self.inputs) if self.inputs else self._value.shape[1] if self._value.ndim == 2 else 2

    def _unbound(self) -> Any:
        require(self.measure != "pearson", "a copula given by Pearson's correlation depends on the laws; use Inputs.")
        names = self.inputs or [f"#{k + 1}" for k in range(self._dimension)]
        return self.bind(dict.fromkeys(names, named_laws.uniform(0, 1)))

    def bind(self, laws: Mapping[str, Law]) -> Any:
        """The transform for these members, or None when they turn out independent."""
        names, d = list(laws), len(laws)
        require(
            self._value.ndim == 0 or (self._value.ndim == 2 and self._value.shape[1] == d),
            f"{self.measure} has shape {self._value.shape} but the copula joins {d} inputs ({', '.join(names)}). "
            "List those that it joins in inputs.",
        )
        if self.family == "empirical":
            return rosenblatt.SmoothedEmpirical(normal_scores(self._value))
        margins = list(laws.values())
        if self.family in ARCHIMEDEAN:
            return self._archimedean(margins)
        given = np.broadcast_to(self._value, (d, d))
        matrix = np.eye(d)
        for i, j in combinations(range(d), 2):
            matrix[i, j] = matrix[j, i] = self._elliptical(
                given[i, j], margins[i], margins[j], f"{names[i]}, {names[j]}"
            )
        _require_positive_definite(matrix, given, names)
        return None if self._df is None and np.all(matrix == np.eye(d)) else rosenblatt.Elliptical(matrix, self._df)

    def _elliptical(self, value: float, first: Law, second: Law, pair: str) -> float:
        if self.measure == "correlation" or value == 0:
            return value
        if self.measure == "kendall":
            return np.sin(np.pi * value / 2)
        if self.measure == "spearman" and self._df is None:
            return 2 * np.sin(np.pi * value / 6)

        def transform(rho: float) -> Any:
            return rosenblatt.Elliptical(np.array([[1, rho], [rho, 1]]), self._df)

        return self._matching(transform, value, (first, second), (-0.999999, 0.999999), f"({pair})")

    def _archimedean(self, margins: list[Law]) -> Any:
        kind, lowest, highest = ARCHIMEDEAN[self.family]
        value = float(self._value)
        if value == (1 if (self.family, self.measure) == ("gumbel", "theta") else 0):
            return None
        require(
            value > 0 or (self.family == "frank" and len(margins) == 2),
            f"this {self.family} copula cannot have negative dependence. "
            "Use gaussian, student, or frank on two inputs.",
        )
        if self.measure == "theta":
            theta = value
        elif self.measure == "kendall":
            theta = theta_from_kendall(self.family, value)
        else:
            require(
                self.measure == "spearman" or len(margins) == 2, "pearson needs exactly two inputs here. Use kendall."
            )
            ends = (max(lowest, 1e-6), 100.0) if value > 0 else (-100.0, -1e-6)
            theta = self._matching(kind, value, margins[:2], ends, "these inputs")
        require(
            lowest <= theta <= highest,
            f"the {self.family} copula needs theta from {lowest:g} to {highest:g}; got {theta:g}.",
        )
        return kind(theta)

    def _matching(self, build: Any, goal: float, margins: Any, ends: tuple[float, float], pair: str) -> float:
        """The parameter that gives a pair the wanted Pearson or Spearman correlation, by Gauss-Hermite quadrature."""
        if self.measure == "spearman":
            margins = [named_laws.uniform(0, 1)] * 2
        require(all(np.isfinite(law.std()) for law in margins), f"{pair}: pearson needs finite variances. Use kendall.")
        nodes, weights = special.roots_hermitenorm(160 if any(law.discrete for law in margins) else 64)
        nodes, weights = nodes[np.abs(nodes) < 8], weights[np.abs(nodes) < 8]
        Z, mass = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2), np.outer(weights, weights).ravel()

        def correlation(parameter: float) -> float:
            scores = build(parameter).from_normal(Z)
            covariance = np.cov([law.at_normal(z) for law, z in zip(margins, scores.T)], aweights=mass)
            return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])

        least, most = map(correlation, ends)
        require(
            least < goal < most,
            f"{pair} cannot have a {self.measure} correlation of {goal:g}: with these laws and this copula it lies "
            f"between {least:.3f} and {most:.3f}.",
        )
        return optimize.brentq(lambda parameter: correlation(parameter) - goal, *ends, xtol=1e-10)


def theta_from_kendall(family: str, tau: float) -> float:
    if family != "frank":
        return 2 * tau / (1 - tau) if family == "clayton" else 1 / (1 - tau)
    require(abs(tau) < 0.98, f"the frank copula needs a Kendall correlation below 0.98 in size; got {tau:g}.")
    if abs(tau) < 1e-4:
        return 9 * tau

    def kendall(theta: float) -> float:
        debye = integrate.quad(lambda t: t / np.expm1(t), 0, theta)[0] / theta
        return 1 + 4 * (debye - 1) / theta

    return np.sign(tau) * optimize.brentq(lambda theta: kendall(theta) - abs(tau), 1e-4, 250)


def normal_scores(data: Array) -> Array:
    """Φ⁻¹ of the ranks of measurements, shape (n, d); ties share their mean rank."""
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


def _require_correlations(value: Array, names: list[str] | None) -> None:
    if value.ndim == 0:
        require(abs(value) < 1, f"a correlation must lie strictly between -1 and 1; got {value:g}.")
        return
    require(value.ndim == 2 and len(value) == value.shape[1], f"a correlation matrix is square; got {value.shape}.")
    labels = names if names and len(names) == len(value) else [f"#{k + 1}" for k in range(len(value))]
    for (i, j), entry in np.ndenumerate(value):
        place = f"entry ({labels[i]}, {labels[j]}) is {entry:g}"
        if i == j:
            require(abs(entry - 1) < 1e-9, f"{place}; the diagonal of a correlation matrix holds 1.")
        else:
            require(abs(entry) < 1, f"{place}; a correlation lies strictly between -1 and 1.")
            require(abs(entry - value[j, i]) < 1e-9, f"{place} but its mirror is {value[j, i]:g}; make them equal.")


def _require_positive_definite(matrix: Array, given: Array, names: list[str]) -> None:
    def impossible(members: list[int]) -> bool:
        return np.linalg.eigvalsh(matrix[np.ix_(members, members)])[0] < 1e-10

    culprits = list(range(len(matrix)))
    if not impossible(culprits):
        return
    for member in list(culprits):  # shrink to a set in which every member is needed for the conflict
        rest = [k for k in culprits if k != member]
        if len(rest) > 1 and impossible(rest):
            culprits = rest
    entries = ", ".join(f"({names[i]}, {names[j]}) = {given[i, j]:g}" for i, j in combinations(culprits, 2))
    raise InputError(
        f"these correlations cannot hold together (the matrix is not positive definite): {entries}. "
        "Weaken at least one."
    )
