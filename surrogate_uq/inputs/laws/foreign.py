"""Accepting SciPy's and chaospy's laws."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import stats

from ...core.errors import InputError, require
from .law import Law
from .nonparametric import Empirical

_CHAOSPY_TAIL = 1e-15  # chaospy's quantiles are not finite nearer to 0 or 1
_STORED_SCORES = np.linspace(-8, 8, 1601)  # a law with no parameters is saved as its quantiles at these


class FromChaospy:
    """A chaospy distribution, with the methods of a frozen SciPy law."""

    def __init__(self, dist: Any) -> None:
        require(len(dist) == 1, "a chaospy law must be univariate; give one law per input.")
        self.chaospy = dist

    def _apply(self, method: str, x: Any) -> Any:
        """Call one of chaospy's methods, which take only flat arrays that are not empty."""
        x = np.asarray(x, dtype=float)
        if not x.size:
            return x
        return np.reshape(getattr(self.chaospy, method)(x.ravel()), x.shape)[()]

    def pdf(self, x: Any) -> Any:
        return self._apply("pdf", x)

    def cdf(self, x: Any) -> Any:
        return np.clip(self._apply("cdf", x), 0, 1)

    def sf(self, x: Any) -> Any:
        return 1 - self.cdf(x)

    def ppf(self, q: Any) -> Any:
        x = self._apply("inv", np.clip(q, _CHAOSPY_TAIL, 1 - _CHAOSPY_TAIL))
        if self.chaospy.interpret_as_integer:
            return np.round(x)
        return x

    def isf(self, q: Any) -> Any:
        return self.ppf(1 - np.asarray(q))

    def support(self) -> tuple[float, float]:
        low = self.chaospy.lower[0]
        high = self.chaospy.upper[0]
        if self.chaospy.interpret_as_integer:
            return np.ceil(low), np.floor(high)
        return low, high


class _FromRandomVariable:
    """One of SciPy's newer distribution objects, such as ``scipy.stats.Normal``, with a frozen law's methods."""

    def __init__(self, dist: Any) -> None:
        require(not isinstance(dist, type), "this is a family of laws; call it with its parameters.")
        require(np.ndim(dist.support()[0]) == 0, "a SciPy law must have scalar parameters; give one law per input.")
        require(
            not np.isnan(dist.support()[0]), f"the SciPy law {type(dist).__name__} was given impossible parameters."
        )
        # By its class, since pmf never returns for a transformed law.
        self.discrete = any(base.__name__ == "DiscreteDistribution" for base in type(dist).__mro__)
        self.variable = dist
        self.support = dist.support
        if self.discrete:  # SciPy's own cdf would interpolate between the atoms
            self.pdf = dist.pmf
            self.cdf = self._stepped_cdf
            self.sf = self._stepped_sf
        else:
            self.pdf = dist.pdf
            self.cdf = dist.cdf
            self.sf = dist.ccdf

    def _stepped_cdf(self, x: Any) -> Any:
        return self.variable.cdf(np.floor(x))

    def _stepped_sf(self, x: Any) -> Any:
        return self.variable.ccdf(np.floor(x))

    def ppf(self, q: Any) -> Any:
        return self._inverted(self.variable.icdf, q)

    def isf(self, q: Any) -> Any:
        return self._inverted(self.variable.iccdf, q)

    @staticmethod
    def _inverted(method: Any, q: Any) -> Any:
        try:
            return method(q)
        except TypeError:  # SciPy's own fallback for a far tail loses the law's parameters
            return method(q, method="inversion")


def as_law(law: Any) -> Law:
    """Accept one of our laws, a number for a constant, or a law of SciPy's or chaospy's."""
    if isinstance(law, Law):
        return law
    if isinstance(law, Real) and not isinstance(law, bool):
        return _constant(law)
    if isinstance(law, stats.rv_continuous | stats.rv_discrete) and not law.shapes:
        law = law()
    if isinstance(law, stats.distributions.rv_frozen):
        return _from_frozen(law)
    if type(law).__module__.startswith("chaospy") or hasattr(law, "interpret_as_integer"):
        return _tabulated(FromChaospy(law), bool(law.interpret_as_integer), whole=True)
    if hasattr(law, "iccdf"):
        adapter = _FromRandomVariable(law)
        return _tabulated(adapter, adapter.discrete, whole=True)
    raise InputError(
        f"{law!r} is not a law. Use surrogate_uq.laws, a frozen SciPy law such as stats.norm(0, 1), or a chaospy law."
    )


def _constant(value: Real) -> Law:
    """The law of an input that does not vary. An ``int`` stays one, for the simulator."""
    require(np.isfinite(float(value)), f"a constant must be a finite number; got {value}.")
    spec: dict[str, Any] = {"law": "constant", "value": float(value)}
    if isinstance(value, Integral):
        spec["value"] = int(value)
    return Law(Empirical(np.array([float(value)])), spec, discrete=True, integer=isinstance(value, Integral))


def _from_frozen(law: Any) -> Law:
    """A frozen SciPy law. It is described by its parameters if it is in SciPy's catalogue, and else by a table."""
    discrete = hasattr(law.dist, "pmf")
    require(np.ndim(law.median()) == 0, "a SciPy law must have scalar parameters; give one law per input.")
    require(np.isfinite(law.median()), f"scipy.stats.{law.dist.name} was given impossible parameters.")
    if isinstance(getattr(stats, law.dist.name, None), type(law.dist)):
        shapes = str(law.dist.shapes or "").replace(",", " ").split()
        keywords = dict(zip([*shapes, "loc", "scale"], law.args))
        spec = {"law": "scipy", "name": law.dist.name}
        spec |= {key: np.asarray(value).item() for key, value in (keywords | law.kwds).items()}
        return Law(law, spec, discrete=discrete, integer=discrete and law.median() % 1 == 0)
    atoms = getattr(law.dist, "xk", law.median())  # a law made by rv_discrete(values=...) lists them
    return _tabulated(law, discrete, bool(np.all(atoms == np.round(atoms))))


def _tabulated(dist: Any, discrete: bool, whole: bool) -> Law:
    """A law with no parameters that we can name: it is used exactly, and saved as a table of its quantiles.

    ``whole`` says that its atoms, if it is discrete, are integers.
    """
    law = Law(dist, {}, discrete=discrete, integer=discrete and whole)
    quantiles = law.at_normal(_STORED_SCORES)
    require(np.isfinite(quantiles).all(), "this law has no finite quantiles. Check its parameters, and any truncation.")
    law.spec = {"law": "tabulated", "quantiles": quantiles.tolist()}
    if discrete:
        law.spec["discrete"] = True
    return law
