"""How uncertain a fitted law's parameters are, by their posterior or by a parametric bootstrap.

Both work on *free* parameters, which have no bounds: each positive parameter is replaced by its logarithm.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import catalogue, plotting as plotting
from ...core.errors import require, require_choice
from ...core.metropolis import metropolis
from ...core.numeric import Array, Seed
from ...core.results import Estimate, Result
from ..laws.foreign import as_law
from ..laws.law import Law
from .families import FAMILIES, Family, Parameters, is_allowed_df
from .measurements import Measurements

_BOOTSTRAP_SAMPLES = 2000
_PILOT_SAMPLES = 40  # whose estimates give the size of the chains' first steps
_MOST_VALUES = 1_000_000  # that are drawn and refitted at once
_LEAST_LOG_STEP = 1e-3  # over √n: the first step of a positive parameter, even if the pilot's estimates all agree
_PRIOR_TAIL = 1e-6  # the chains start no farther out in a prior than this probability

# The usual rules of thumb for Markov chains that have converged.
_LARGEST_R_HAT = 1.1
_LEAST_EFFECTIVE_DRAWS = 200


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LawUncertainty(Result):
    """``draws`` maps each parameter to plausible values. The diagnostics are those of the Markov chains."""

    family: str
    method: str
    parameters: dict[str, Estimate]
    draws: dict[str, Array]
    r_hat: dict[str, float] | None = None
    effective_sample_size: dict[str, float] | None = None
    acceptance_rate: float | None = None

    def sentence(self, name: str = "the sample", unit: str = "") -> str:
        values = " and ".join(f"{key} = {value!r}" for key, value in self.parameters.items())
        return f"The {self.family} law of {name} has {values}."

    def rows(self) -> dict[str, dict[str, Any]]:
        rows: dict[str, dict[str, Any]] = {name: {"estimate": value} for name, value in self.parameters.items()}
        if self.r_hat and self.effective_sample_size:
            for name, row in rows.items():
                row["r_hat"] = self.r_hat[name]
                row["effective_draws"] = round(self.effective_sample_size[name])
        return rows

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in super().to_dict().items() if key != "draws"}

    def draw(self, ax: Any) -> None:
        """Draw the last parameter against the first, or a histogram if there is only one."""
        names = list(self.draws)
        first = self.draws[names[0]]
        if len(names) == 1:
            ax.hist(first, 50, density=True, color=plotting.BLUE)
            ax.set(xlabel=names[0], ylabel="density")
            return
        last = self.draws[names[-1]]
        step = max(len(first) // 1000, 1)
        ax.plot(first[::step], last[::step], ".", color=plotting.BLUE, alpha=0.3, rasterized=True)
        ax.set(xlabel=names[0], ylabel=names[-1])


def law_uncertainty(
    sample: Any,
    family: str,
    *,
    method: str = "bayes",
    prior: Mapping[str, Any] | None = None,
    resolution: float | None = None,
    rng: Seed = None,
) -> LawUncertainty:
    """Intervals on the parameters of a family fitted to measurements.

    Parameters
    ----------
    sample : array or scipy.stats.CensoredData
    family : str
    method : "bayes" or "bootstrap"
        The posterior by Metropolis-Hastings (the estimate is its mean), or a parametric bootstrap.
    prior : mapping of parameter to law, optional
        By default flat on locations and on the logarithms of positive parameters.
    resolution : float, optional
        As in ``fit_law``, which also says what ``sample`` may be.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    LawUncertainty
        With ``parameters`` as estimates, and their ``draws``.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(10, 1, 500)
    >>> round(uq.law_uncertainty(y, "normal", rng=0).parameters["mean"].estimate)
    10
    """
    require_choice("family", family, FAMILIES)
    require_choice("method", method, ["bayes", "bootstrap"])
    data = Measurements.of(sample, resolution).for_family(family)
    generator = np.random.default_rng(rng)
    require(method == "bayes" or not data.censored.any(), "censored measurements need method='bayes'.")
    estimate = data.most_likely(FAMILIES[family])

    prior = prior or {}
    names = FAMILIES[family].names
    may_have_prior = names if method == "bayes" else ()
    for name in prior:
        require_choice("parameter with a prior", name, may_have_prior)
    if method == "bootstrap":
        return _by_bootstrap(family, len(data), estimate, generator)
    priors = {names.index(name): as_law(law) for name, law in prior.items()}
    return _by_posterior(family, data, estimate, priors, generator)


def _by_bootstrap(name: str, n: int, estimate: Parameters, rng: np.random.Generator) -> LawUncertainty:
    """Return the uncertainty of an ``estimate`` from ``n`` measurements, by refitting samples of the fitted law."""
    family = FAMILIES[name]
    best = family.free(estimate)[0]
    errors = _refits(family, estimate, n, _BOOTSTRAP_SAMPLES, rng) - best
    # A location's error is studentised: it is taken relative to the scale that was estimated with it.
    if name in ("normal", "lognormal", "gumbel"):
        errors[:, 0] /= np.exp(errors[:, 1])
    elif name == "weibull":  # log x has the location log(scale), and the scale 1 / shape
        errors[:, 1] *= np.exp(errors[:, 0])
    if name in ("student", "poisson"):
        free_draws = best + errors  # the percentile bootstrap
    else:
        free_draws = best - errors  # the basic bootstrap, whose reflection undoes the estimator's bias
    return _summary(name, "bootstrap", family.natural(free_draws), np.ravel(estimate))


def _by_posterior(
    name: str, data: Measurements, estimate: Parameters, priors: dict[int, Law], rng: np.random.Generator
) -> LawUncertainty:
    """Sample the posterior by Markov chains that start near ``estimate``. ``priors`` go by the parameter's index."""
    family = FAMILIES[name]
    start = np.ravel(estimate)
    for k, law in priors.items():
        start[k] = np.clip(start[k], law.ppf(_PRIOR_TAIL), law.isf(_PRIOR_TAIL))
    standard_errors = _refits(family, estimate, len(data), _PILOT_SAMPLES, rng).std(axis=0)
    steps = standard_errors + np.where(family.positive, _LEAST_LOG_STEP, 0.0) / np.sqrt(len(data))
    chains = metropolis(lambda free: _log_posterior(free, name, data, priors), family.free(start)[0], steps, rng)

    notes = []
    converged = chains.r_hat.max() < _LARGEST_R_HAT and chains.effective_size.min() > _LEAST_EFFECTIVE_DRAWS
    if not converged:
        notes.append(catalogue.CHAINS_NOT_CONVERGED(r_hat=chains.r_hat.max()))
    draws = family.natural(chains.pooled)
    return _summary(
        name,
        "bayes",
        draws,
        np.mean(draws, axis=1),
        r_hat=dict(zip(family.names, chains.r_hat.tolist())),
        effective_sample_size=dict(zip(family.names, chains.effective_size.tolist())),
        acceptance_rate=chains.acceptance,
        warnings=tuple(notes),
    )


def _log_posterior(free: Array, name: str, data: Measurements, priors: dict[int, Law]) -> Array:
    """Return the log posterior density, up to a constant, of each row of ``free``, shape (chains, parameters).

    A parameter that is not in ``priors`` has a flat prior on its free scale.
    """
    family = FAMILIES[name]
    values = family.natural(free)
    total = data.log_likelihood(family, [value[:, None] for value in values])
    for k, law in priors.items():
        total = total + law.logpdf(values[k])
        if family.positive[k]:
            total = total + free[:, k]  # the Jacobian of the logarithm
    if name == "student" and family.names.index("df") not in priors:
        # A flat prior on log df would have no finite posterior.
        total = np.where(is_allowed_df(values[0]), total, -np.inf)
    if name == "uniform" and not priors:
        # The width is a scale, so its prior too is flat in logarithm.
        low, high = values
        total = total - np.log(high - low)
    return total


def _refits(family: Family, estimate: Parameters, n: int, count: int, rng: np.random.Generator) -> Array:
    """Return the free parameters, as rows, that are estimated from about ``count`` samples of the fitted law.

    Each sample has ``n`` values. One whose estimate is not finite is left out.
    """
    arguments = family.arguments(*np.ravel(estimate))
    batch_size = min(max(_MOST_VALUES // n, 1), count)
    batches = []
    with np.errstate(all="ignore"):
        for _ in range(0, count, batch_size):
            samples = family.dist.rvs(*arguments, size=(batch_size, n), random_state=rng)
            batches.append(family.free(family.mle(samples.astype(float))))
    free = np.vstack(batches)
    return free[np.isfinite(free).all(axis=1)]


def _summary(name: str, method: str, draws: list[Array], centres: Array, **diagnostics: Any) -> LawUncertainty:
    """Return the result, in which each parameter has its centre and the central 95 % of its draws."""
    named_draws = dict(zip(FAMILIES[name].names, draws))
    parameters = {}
    for (parameter, values), centre in zip(named_draws.items(), centres):
        parameters[parameter] = Estimate(centre, tuple(np.quantile(values, [0.025, 0.975])))
    return LawUncertainty(family=name, method=method, parameters=parameters, draws=named_draws, **diagnostics)
