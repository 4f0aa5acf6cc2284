"""One input's law: a uniform face on any distribution, with its truncation and its normal transform."""

from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...core.errors import require
from ...core.numeric import Array, Seed
from .nonparametric import Empirical

_LARGEST_SCORE = 37.0  # beyond it the normal tail underflows
_LARGEST_PLAIN_SCORE = 8.0  # beyond it 1 − Φ(z) is lost beside 1, so only a survival function can go further
_MOST_ATOMS = 100_000  # of an integer law, for its moments to be summed exactly
_ATOM_TAIL = 1e-15  # the probability at each end that such a sum leaves out
_QUADRATURE_SCORES = np.linspace(-14, 14, 5601)  # the trapezoidal rule is exact to rounding for a Gaussian weight
_REMOTE_WEIGHT = 1e-16
_REMOTE_SHARE = 0.01  # of a moment: if nodes of less than that weight carry more, the moment does not exist
_MOST_LABELS_SHOWN = 8
_MOST_VALUES_SHOWN = 4


class Law:
    """A univariate law, with the methods of a frozen SciPy law. Build one with ``surrogate_uq.laws``.

    ``dist`` computes it, and ``spec`` describes it in the study file's form.
    """

    def __init__(self, dist: Any, spec: dict[str, Any], *, discrete: bool = False, integer: bool = False) -> None:
        self.dist = dist
        self.spec = spec
        self.discrete = discrete or integer
        self.integer = integer
        self.n_measurements = len(spec.get("sample", ()))  # how many it was learnt from

    @property
    def constant(self) -> bool:
        return self.spec.get("law") == "constant"

    @property
    def levels(self) -> list[str | int | float]:
        """A category's labels, whose index follows this law. The list is empty for any other law."""
        options = self.spec.get("choose")
        # A decision's two numbers are the bounds of a range. Text, or more numbers, are labels.
        if options and (isinstance(options[0], str) or len(options) > 2):
            return options
        return self.spec.get("levels", [])

    def pdf(self, x: Any) -> Any:
        """The density, or the mass for a discrete law."""
        if hasattr(self.dist, "pmf"):
            return self.dist.pmf(x)
        return self.dist.pdf(x)

    def logpdf(self, x: Any) -> Any:
        for method in ("logpmf", "logpdf"):
            if hasattr(self.dist, method):
                return getattr(self.dist, method)(x)
        with np.errstate(divide="ignore"):
            return np.log(self.pdf(x))

    def cdf(self, x: Any) -> Any:
        return self.dist.cdf(x)

    def sf(self, x: Any) -> Any:
        return self.dist.sf(x)

    def ppf(self, q: Any) -> Any:
        return self.dist.ppf(q)

    def isf(self, q: Any) -> Any:
        return self.dist.isf(q)

    def support(self) -> tuple[float, float]:
        low, high = self.dist.support()
        return float(low), float(high)

    def median(self) -> float:
        return float(self.ppf(0.5))

    def mean(self) -> float:
        if hasattr(self.dist, "mean"):
            return float(self.dist.mean())
        return self.moment(1)

    def var(self) -> float:
        if hasattr(self.dist, "var"):
            return float(self.dist.var())
        if not np.isfinite(self.mean()):
            return np.inf
        return self.moment(2, self.mean())

    def std(self) -> float:
        return float(np.sqrt(self.var()))

    def rvs(self, size: Any = None, random_state: Seed = None) -> Any:
        return self.at_normal(np.random.default_rng(random_state).standard_normal(size))[()]

    def truncate(self, low: float | None = None, high: float | None = None) -> "Law":
        """This law conditioned on ``low <= x <= high``."""
        require(not self.levels, "a category has no order to truncate. Leave the levels out instead.")
        ends = open_ended(low, high)
        require(all(isinstance(end, Real) for end in ends), f"the bounds of a truncation must be numbers; got {ends}.")
        require(ends[0] < ends[1], f"truncation needs low < high; got {low} and {high}.")
        earlier = self.spec.get("truncate", ends)
        spec = {**self.spec, "truncate": [float(max(ends[0], earlier[0])), float(min(ends[1], earlier[1]))]}
        law = Law(Truncated(self, *ends), spec, discrete=self.discrete, integer=self.integer)
        law.n_measurements = self.n_measurements
        return law

    def to_dict(self) -> dict[str, Any]:
        """The law in the study file's form."""
        return dict(self.spec)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={self._shown(value)}" for key, value in self.spec.items() if key != "law")
        return f"{self.spec['law']}({arguments})"

    def _shown(self, value: Any) -> str:
        """A parameter in a few characters. A long list is only counted."""
        if isinstance(value, float):
            return f"{value:.6g}"
        if not isinstance(value, list):
            return str(value)
        longest = _MOST_LABELS_SHOWN if self.levels else _MOST_VALUES_SHOWN
        if len(value) > longest:
            return f"<{len(value)} values>"
        return f"[{', '.join(map(self._shown, value))}]"

    @cached_property
    def scipy_name(self) -> str:
        """The name of its family in ``scipy.stats``, or "" if it is not a frozen SciPy law."""
        return getattr(getattr(self.dist, "dist", None), "name", "")

    @cached_property
    def _closed_form(self) -> "_ClosedForm":
        """The parameters of a normal, uniform or log-normal law, with which SciPy's slow wrappers are avoided."""
        if self.scipy_name == "norm":
            return _ClosedForm(self.median(), self.std())
        low, high = self.support()
        if self.scipy_name == "uniform":
            return _ClosedForm(low, high - low)
        scale = self.median() - low
        one_sigma_up = self.ppf(special.ndtr(1.0))
        return _ClosedForm(low, scale, float(np.log((one_sigma_up - low) / scale)))

    def at_normal(self, z: Any) -> Array:
        """F⁻¹(Φ(z)): the value that is as far out in this law as ``z`` is in the standard normal one."""
        z = np.asarray(z, dtype=float)
        if self.scipy_name not in ("norm", "lognorm", "uniform"):
            return self._by_quantiles(z)
        origin, scale, sigma_log = self._closed_form
        if self.scipy_name == "norm":
            standard = z
        elif sigma_log:
            standard = np.exp(sigma_log * z)
        else:
            standard = special.ndtr(z)
        return np.asarray(origin + scale * standard)

    def _by_quantiles(self, z: Array) -> Array:
        """F⁻¹(Φ(z)), through the survival function above the median, so that the far tail keeps its digits."""
        largest = _LARGEST_PLAIN_SCORE if self.discrete else _LARGEST_SCORE
        tail = special.ndtr(-np.minimum(np.abs(z), largest))
        upper = z > 0
        x = np.empty(z.shape)
        x[upper] = self.isf(tail[upper])
        x[~upper] = self.ppf(tail[~upper])
        lost = ~np.isfinite(x)
        if lost.any():  # SciPy's generic isf is ppf(1 - q), which ends at q = 1e-16
            x[lost] = self.ppf(special.ndtr(np.clip(z[lost], -_LARGEST_PLAIN_SCORE, _LARGEST_PLAIN_SCORE)))
        return x

    def normal_score(self, x: Any) -> Array:
        """Φ⁻¹(F(x)), from whichever tail is smaller. An atom maps to the middle of its mass."""
        below = self.cdf(x)
        above = self.sf(x)
        if self.discrete:
            half_mass = self.pdf(x) / 2
            below = below - half_mass
            above = above + half_mass
        from_below = special.ndtri(np.maximum(below, 0))
        from_above = -special.ndtri(np.maximum(above, 0))
        return np.clip(np.where(below < above, from_below, from_above), -_LARGEST_SCORE, _LARGEST_SCORE)

    @cached_property
    def quadrature(self) -> tuple[Array, Array]:
        """Nodes and weights that integrate against the law: its atoms, or else an even grid of normal scores."""
        if self.integer and self.isf(_ATOM_TAIL) - self.ppf(_ATOM_TAIL) < _MOST_ATOMS:
            nodes = np.arange(self.ppf(_ATOM_TAIL), self.isf(_ATOM_TAIL) + 1)
            weights = self.pdf(nodes)
        elif isinstance(self.dist, Empirical):
            nodes = self.dist.atoms
            weights = self.pdf(nodes)
        else:
            nodes = self.at_normal(_QUADRATURE_SCORES)
            weights = np.exp(-(_QUADRATURE_SCORES**2) / 2)
        return nodes, weights / weights.sum()

    def moment(self, power: int, about: float = 0.0) -> float:
        """E[(X − about)^power], or infinity when the far tails carry the sum, which then does not converge."""
        nodes, weights = self.quadrature
        terms = weights * (nodes - about) ** power
        remote = np.abs(terms[weights < _REMOTE_WEIGHT]).sum()
        if remote > _REMOTE_SHARE * np.abs(terms).sum():
            return np.inf
        return float(terms.sum())


class _ClosedForm(NamedTuple):
    """x = origin + scale · g(z), where g is z itself, Φ(z) or exp(sigma_log · z)."""

    origin: float
    scale: float
    sigma_log: float = 0.0


def open_ended(low: float | None, high: float | None) -> tuple[float, float]:
    """The two bounds, with an infinite one in place of None."""
    if low is None:
        low = -np.inf
    if high is None:
        high = np.inf
    return low, high


class Truncated:
    """The law ``parent``, conditioned on low ≤ x ≤ high.

    Every probability is taken from the parent's smaller tail, so that a truncation far out keeps its digits.
    """

    def __init__(self, parent: Law, low: float, high: float) -> None:
        self.parent = parent
        self.low = max(low, parent.support()[0])
        self.high = min(high, parent.support()[1])
        if parent.integer:
            self.low = np.ceil(self.low)
            self.high = np.floor(self.high)
        atom = 0.0  # the parent's mass at the lower bound, which is kept
        if parent.discrete and np.isfinite(self.low):
            atom = parent.pdf(self.low)
        self.below = max(parent.cdf(self.low) - atom, 0.0)  # P(X < low)
        self.above = parent.sf(self.high)  # P(X > high)
        self.from_low = parent.sf(self.low) + atom  # P(X ≥ low)
        self.to_high = parent.cdf(self.high)  # P(X ≤ high)
        if self.below < 0.5:
            self.mass = self.to_high - self.below
        else:
            self.mass = self.from_low - self.above
        require(
            self.mass > 1e-300 and self.low <= self.high,
            f"the truncation [{low:g}, {high:g}] leaves no probability: the law lives near {parent.median():g}.",
        )

    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def pdf(self, x: Any) -> Any:
        x = np.asarray(x, dtype=float)
        inside = (x >= self.low) & (x <= self.high)
        return np.where(inside, self.parent.pdf(x) / self.mass, 0.0)[()]

    def cdf(self, x: Any) -> Any:
        if self.below < 0.5:
            from_low_to_x = self.parent.cdf(x) - self.below
        else:
            from_low_to_x = self.from_low - self.parent.sf(x)
        return np.clip(from_low_to_x / self.mass, 0, 1)

    def sf(self, x: Any) -> Any:
        if self.above < 0.5:
            from_x_to_high = self.parent.sf(x) - self.above
        else:
            from_x_to_high = self.to_high - self.parent.cdf(x)
        return np.clip(from_x_to_high / self.mass, 0, 1)

    def _quantile(self, lower: Any, upper: Any) -> Any:
        """The value with the probability ``lower`` under it and ``upper`` over it, which add up to 1."""
        parent_below = self.below + lower * self.mass
        parent_above = self.above + upper * self.mass
        from_below = self.parent.ppf(np.minimum(parent_below, 1))
        from_above = self.parent.isf(np.minimum(parent_above, 1))
        x = np.where(parent_below < parent_above, from_below, from_above)
        return np.where((lower < 0) | (upper < 0), np.nan, np.clip(x, self.low, self.high))[()]

    def ppf(self, q: Any) -> Any:
        return self._quantile(np.asarray(q), 1 - np.asarray(q))

    def isf(self, q: Any) -> Any:
        return self._quantile(1 - np.asarray(q), np.asarray(q))
