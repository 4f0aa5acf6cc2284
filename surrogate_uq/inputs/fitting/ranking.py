"""Choosing a law (a probability distribution) for measurements, by fitting families and ranking them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core import catalogue, plotting as plotting
from ...core.errors import InputError, require, require_choice
from ...core.notes import Note
from ...core.numeric import Array, Seed
from ...core.results import Result
from ..laws.law import Law
from ..laws.registry import law_from_dict
from .families import COUNTS, FAMILIES, Family, Parameters
from .measurements import Measurements

_REPLICATES = 399  # with the sample itself they make 400, so a p-value can be exactly 0.05 or 0.01
_LARGEST_REPLICATE = 1000  # beyond it the test statistic's law no longer depends on the size

# Rules of thumb for the warnings.
_FEW_MEASUREMENTS = 20
_MUCH_CENSORED = 0.1  # the share of the measurements that are open on one side
_FEW_DISTINCT = 0.7  # the share of the values that are distinct
_SIGNIFICANCE = 0.05
_RIVAL_ODDS = 3  # a family is a rival unless the best one has this many times its weight


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LawFit(Result):
    """``law`` is the best of ``laws``. ``ranking`` gives each family's aic, bic, weight, p_value and parameters."""

    law: Law
    family: str
    p_value: float
    laws: dict[str, Law]
    ranking: dict[str, dict[str, Any]]
    _sample: Array  # with rounded and censored values drawn within their intervals
    _censored: Array  # marks the censored ones

    def sentence(self, name: str = "the sample", unit: str = "") -> str:
        return f"The {len(self._sample)} measurements of {name} are best fitted by {self.law!r}."

    def rows(self) -> dict[str, dict[str, Any]]:
        return self.ranking

    def draw(self, ax: Any) -> None:
        """Draw a quantile-quantile plot. Censored values keep their ranks, but are hidden unless all are censored."""
        order = np.argsort(self._sample)
        ranks = np.arange(len(order))
        if not self._censored.all():
            ranks = ranks[~self._censored[order]]
        plotting.diagonal(ax, self.law.ppf((ranks + 0.5) / len(order)), self._sample[order][ranks])
        ax.set(xlabel=f"quantiles of the fitted {self.family} law", ylabel="measurements")


class _FamilyFit(NamedTuple):
    """One family, fitted to the measurements."""

    law: Law
    scores: dict[str, float]  # aic, bic and p_value
    sample: Array  # with rounded and censored values drawn from the law, within their intervals


def fit_law(
    sample: Any,
    families: str | Sequence[str] | None = None,
    *,
    method: str = "mle",
    criterion: str = "aic",
    resolution: float | None = None,
    rng: Seed = 0,
) -> LawFit:
    """Fit families to measurements and rank them.

    Parameters
    ----------
    sample : array or scipy.stats.CensoredData
    families : name or list of names, optional
        From normal, lognormal, gumbel, weibull, gamma, exponential, uniform, beta, student and poisson.
        By default every continuous one whose support holds the sample.
    method : "mle" or "moments"
    criterion : "aic" or "bic"
    resolution : float, optional
        The step that the values were rounded to; each then stands for an interval. By default the step that they
        show, if it is coarse. 0 takes them as exact.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    LawFit
        With the best ``law``, its ``family``, and the ``ranking``.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(10, 1, 500)
    >>> round(uq.fit_law(y, ["normal", "gumbel"], rng=0).law.mean())
    10
    """
    data = Measurements.of(sample, resolution)
    generator = np.random.default_rng(rng)
    require_choice("method", method, ["mle", "moments"])
    require_choice("criterion", criterion, ["aic", "bic"])
    names = _names_to_try(families)
    require(method == "mle" or not data.censored.any(), "censored measurements have no moments. Use method 'mle'.")

    fits = {}
    refusals = {}
    for name in names:
        require_choice("family", name, FAMILIES)
        try:
            fits[name] = _fit_family(name, data, method, generator)
        except InputError as error:
            refusals[name] = Note("family_refused", str(error))
    require(fits, " ".join(refusals.values()))

    ranking = _ranking(fits, criterion)
    notes = _warnings(data, ranking)
    if families:  # a refusal is worth a warning only if the user asked for that family
        notes += refusals.values()
    best = next(iter(ranking))
    return LawFit(
        law=fits[best].law,
        family=best,
        p_value=fits[best].scores["p_value"],
        laws={name: fits[name].law for name in ranking},
        ranking=ranking,
        _sample=fits[best].sample,
        _censored=data.censored,
        warnings=notes,
    )


def _names_to_try(families: str | Sequence[str] | None) -> list[str]:
    """Return the families that the user named, or else all the continuous ones."""
    if isinstance(families, str):
        return [families]
    if not families:
        return [name for name in FAMILIES if name != "poisson"]
    names = list(families)
    require("poisson" not in names or len(names) == 1, "poisson cannot be ranked against densities; fit it alone.")
    return names


def _fit_family(name: str, data: Measurements, method: str, rng: np.random.Generator) -> _FamilyFit:
    """Fit and score one family. Raises ``InputError`` if it cannot have given the measurements."""
    family = FAMILIES[name]
    data = data.for_family(name)
    with np.errstate(all="ignore"):
        if method == "mle":
            parameters = data.most_likely(family)
        else:
            parameters = family.moments(data.typical(family))
        law = built(name, parameters, len(data))
        log_likelihood = float(data.log_likelihood(family, parameters))
        require(np.isfinite(log_likelihood), f"the {name} law fitted by {method} leaves out some measurements.")
        completed = data.completed(family, parameters, rng)
        p_value = _p_value(family, method, completed, rng)
    k = len(parameters)
    aic = 2 * k - 2 * log_likelihood
    bic = float(k * np.log(len(data)) - 2 * log_likelihood)
    return _FamilyFit(law, {"aic": aic, "bic": bic, "p_value": p_value}, completed)


def built(name: str, parameters: Any, count: int) -> Law:
    """Return the law of this family with these parameters, marked as learnt from ``count`` measurements."""
    keywords = dict(zip(FAMILIES[name].names, np.ravel(parameters).tolist()))
    law = law_from_dict({"law": name, **keywords})
    law.n_measurements = count
    return law


def _p_value(family: Family, method: str, x: Array, rng: np.random.Generator) -> float:
    """Return the p-value of the hypothesis that the exact values ``x`` come from this family.

    It is found by a parametric bootstrap. Each replicate is refitted, which allows for the estimated parameters.
    """
    parameters = family.estimate(x, method)
    size = (_REPLICATES, min(len(x), _LARGEST_REPLICATE))
    arguments = family.arguments(*np.ravel(parameters))
    replicates = family.dist.rvs(*arguments, size=size, random_state=rng).astype(float)
    distances = _distance(family, replicates, family.estimate(replicates, method))
    distances = distances[np.isfinite(distances)]
    as_far = np.sum(distances >= _distance(family, x, parameters))
    return float((1 + as_far) / (1 + len(distances)))


def _distance(family: Family, x: Array, parameters: Parameters) -> Array:
    """Return how far each sample in ``x``, shape (..., n), lies from its fitted law.

    The statistic is Anderson and Darling's A² or, for counts, Kolmogorov's √n D.
    """
    x = np.sort(x, axis=-1)
    n = x.shape[-1]
    ranks = np.arange(n)
    arguments = family.arguments(*parameters)
    cdf = family.dist.cdf(x, *arguments)
    if family.support == COUNTS:
        sample_above = (ranks + 1) / n - cdf
        sample_below = family.dist.cdf(x - 1, *arguments) - ranks / n
        return np.maximum(sample_above, sample_below).max(axis=-1) * np.sqrt(n)
    cdf = np.clip(cdf, 1e-15, 1 - 1e-15)
    return -n - np.mean((2 * ranks + 1) * (np.log(cdf) + np.log1p(-cdf[..., ::-1])), axis=-1)


def _ranking(fits: dict[str, _FamilyFit], criterion: str) -> dict[str, dict[str, Any]]:
    """Return a row for each family, from the best. Its weight is Akaike's: exp(−criterion / 2), scaled to sum to 1."""
    values = {name: fit.scores[criterion] for name, fit in fits.items()}
    order = sorted(values, key=lambda name: values[name])
    least = values[order[0]]
    weights = np.exp([(least - values[name]) / 2 for name in order])
    ranking = {}
    for name, weight in zip(order, weights / weights.sum()):
        ranking[name] = {**fits[name].scores, "weight": float(weight), "law": repr(fits[name].law)}
    return ranking


def _warnings(data: Measurements, ranking: dict[str, dict[str, Any]]) -> list[Note]:
    """Return the warnings about the measurements, and about the choice of the first family in ``ranking``."""
    best, *others = ranking
    notes = []
    bounded = np.sum(np.isfinite(data.high - data.low))
    if bounded < _FEW_MEASUREMENTS:
        notes.append(catalogue.FEW_MEASUREMENTS(count=bounded))
    for side, ends in (("above", data.high), ("below", data.low)):
        if np.isinf(ends).mean() > _MUCH_CENSORED:
            notes.append(catalogue.CENSORED_TAIL(count=np.isinf(ends).sum(), side=side))
    if best != "poisson":  # counts are expected to tie
        uncensored = data.values[~data.censored]
        distinct = len(np.unique(uncensored))
        if data.step:
            notes.append(catalogue.ROUNDED_MEASUREMENTS(step=data.step))
        elif distinct < _FEW_DISTINCT * len(uncensored):
            notes.append(catalogue.TIED_MEASUREMENTS(count=len(uncensored), distinct=distinct))

    if ranking[best]["p_value"] < _SIGNIFICANCE:
        notes.append(catalogue.LAW_REJECTED(best=best, p_value=ranking[best]["p_value"]))
    rivals = [name for name in others if ranking[name]["weight"] > ranking[best]["weight"] / _RIVAL_ODDS]
    if rivals:
        notes.append(catalogue.RIVAL_LAWS(best=best, listed=", ".join(rivals)))
    if best == "uniform" and others:
        notes.append(catalogue.BOUNDED_LAW())
    return notes
