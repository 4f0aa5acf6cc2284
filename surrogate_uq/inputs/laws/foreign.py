"""Accepting SciPy's and chaospy's laws."""

from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import stats

from ...core.errors import InputError, require
from .law import Law
from .nonparametric import Empirical


class FromChaospy:
    def __init__(self, dist: Any) -> None:
        require(len(dist) == 1, "a chaospy law must be univariate; give one law per input.")
        self.chaospy = dist

    def _apply(self, method: str, x: Any) -> Any:
        x = np.asarray(x, dtype=float)
        return np.reshape(getattr(self.chaospy, method)(x.ravel()) if x.size else x, x.shape)[()]

    def pdf(self, x: Any) -> Any:
        return self._apply("pdf", x)

    def cdf(self, x: Any) -> Any:
        return np.clip(self._apply("cdf", x), 0, 1)

    def sf(self, x: Any) -> Any:
        return 1 - self.cdf(x)

    def ppf(self, q: Any) -> Any:
        x = self._apply("inv", np.clip(q, 1e-15, 1 - 1e-15))
        return np.round(x) if self.chaospy.interpret_as_integer else x

    def isf(self, q: Any) -> Any:
        return self.ppf(1 - np.asarray(q))

    def support(self) -> tuple[float, float]:
        low, high = self.chaospy.lower[0], self.chaospy.upper[0]
        return (np.ceil(low), np.floor(high)) if self.chaospy.interpret_as_integer else (low, high)


class _FromRandomVariable:
    """SciPy's newer distribution objects, such as ``scipy.stats.Normal``."""

    def __init__(self, dist: Any) -> None:
        require(not isinstance(dist, type), "this is a family of laws; call it with its parameters.")
        require(np.ndim(dist.support()[0]) == 0, "a SciPy law must have scalar parameters; give one law per input.")
        require(
            not np.isnan(dist.support()[0]), f"the SciPy law {type(dist).__name__} was given impossible parameters."
        )
        # By its class, since pmf never returns for a transformed law.
        self.discrete = any(base.__name__ == "DiscreteDistribution" for base in type(dist).__mro__)
        self.variable, self.cdf, self.sf, self.support = dist, dist.cdf, dist.ccdf, dist.support
        self.pdf = dist.pmf if self.discrete else dist.pdf
        if self.discrete:  # SciPy interpolates between the atoms
            self.cdf, self.sf = self._stepped_cdf, self._stepped_sf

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
        require(np.isfinite(float(law)), f"a constant must be a finite number; got {law}.")
        whole = isinstance(law, Integral)
        spec = {"law": "constant", "value": int(law) if isinstance(law, Integral) else float(law)}
        return Law(Empirical(np.array([float(law)])), spec, discrete=True, integer=whole)
    if isinstance(law, stats.rv_continuous | stats.rv_discrete) and not law.shapes:
        law = law()
    if isinstance(law, stats.distributions.rv_frozen):
        return _from_frozen(law)
    if type(law).__module__.startswith("chaospy") or hasattr(law, "interpret_as_integer"):
        return _tabulated(FromChaospy(law), bool(law.interpret_as_integer), True)
    if hasattr(law, "iccdf"):
        adapter = _FromRandomVariable(law)
        return _tabulated(adapter, adapter.discrete, True)
    raise InputError(
        f"{law!r} is not a law. Use surrogate_uq.laws, a frozen SciPy law such as stats.norm(0, 1), or a chaospy law."
    )


def _from_frozen(law: Any) -> Law:
    discrete = hasattr(law.dist, "pmf")
    require(np.ndim(law.median()) == 0, "a SciPy law must have scalar parameters; give one law per input.")
    require(np.isfinite(law.median()), f"scipy.stats.{law.dist.name} was given impossible parameters.")
    if isinstance(getattr(stats, law.dist.name, None), type(law.dist)):
        shapes = str(law.dist.shapes or "").replace(",", " ").split()
        keywords = dict(zip([*shapes, "loc", "scale"], law.args))
        spec = {"law": "scipy", "name": law.dist.name}
        spec |= {key: np.asarray(value).item() for key, value in (keywords | law.kwds).items()}
        return Law(law, spec, discrete=discrete, integer=discrete and law.median() % 1 == 0)
    atoms = getattr(law.dist, "xk", law.median())
    return _tabulated(law, discrete, bool(np.all(atoms == np.round(atoms))))


def _tabulated(dist: Any, discrete: bool, whole: bool) -> Law:
    """A law with no parameters that we can name: it is used exactly, and saved as a table of its quantiles."""
    law = Law(dist, {}, discrete=discrete, integer=discrete and whole)
    quantiles = law.at_normal(np.linspace(-8, 8, 1601))
    require(np.isfinite(quantiles).all(), "this law has no finite quantiles. Check its parameters, and any truncation.")
    law.spec = {"law": "tabulated", "quantiles": quantiles.tolist()}
    if discrete:
        law.spec["discrete"] = True
    return law
