"""More data or more runs? The variance of an estimate, split between scarce measurements and a finite sample.

The inputs' law is a kernel density of a few measurements, or *tests*. A mean or a probability is estimated from a Monte
Carlo sample of that law, whose points are the *runs*. Sobol' indices then say which of the two makes it uncertain.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ...core import catalogue, plotting as plotting
from ...core.errors import require, require_choice
from ...core.numeric import Array, Frame, Seed, as_floats, columns_by_name, require_count
from ...core.results import Estimate, OneFigure, around, in_words, listed
from ...core.threads import one_blas_thread
from ...inputs import laws
from ...inputs.joint import Inputs
from ...surrogates.base import Surrogate
from ..posterior.adapter import ModelLike, Runner, input_names
from ..posterior.intervals import half_widths
from ..posterior.number import Model
from ..posterior.replicates import jackknife
from .kernel_resampler import KernelResampler, PickFreeze

# These thresholds of refusals and warnings are rules of thumb.
_LEAST_MEASUREMENTS = 5
_LEAST_PER_ORTHANT = 2.5  # measurements for each of the 2^d orthants, for a joint density
_LEAST_EVENTS = 5  # that the measurements should be expected to hold, of an event and of its opposite

# These trade time against precision.
_JACKKNIFE_GROUPS = 40
_SURROGATE_POINTS = 8192  # over which a surrogate's own error is averaged
_BUDGET_SPLITS = 2001  # the most that are compared
_SIMULATED_POINTS = 3e7  # in all, to check a plan's variance
_MOST_REPEATS = 2000  # of the estimate, for that check
_LEAST_REPEATS = 30


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DataOrRuns(OneFigure):
    """An estimate, and the shares of its variance that come from the measurements and from the runs.

    ``estimate`` and ``interval`` are those of ``quantity``, which is the mean or a probability. If costs were given,
    ``plan`` holds ``more_tests``, ``more_runs``, the ``predicted_variance`` after them and its ``simulated_variance``.
    """

    quantity: str
    variance: float
    data_share: Estimate
    runs_share: Estimate
    advice: str
    n_data: int
    n_runs: int
    plan: dict[str, float] | None = None

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        if self.quantity != "mean":  # a probability has no unit
            unit = ""
        value = in_words(self.figure, unit)
        return f"{self.advice} From the measurements themselves, for {name} the {self.quantity} is {value}."

    def rows(self) -> dict[str, dict[str, Any]]:
        shown: dict[str, Any] = {
            "nested estimate": self.figure,
            "variance": self.variance,
            "data share": self.data_share,
            "runs share": self.runs_share,
        }
        for key, value in (self.plan or {}).items():
            shown[key.replace("_", " ")] = value
        return listed(shown)

    def draw(self, ax: Any) -> None:
        shares = {f"{self.n_data} measurements": self.data_share, f"{self.n_runs} runs": self.runs_share}
        plotting.bars(ax, {"": shares}, "share of the estimate's variance")


def check_costs(test_cost: float | None, run_cost: float | None, budget: float | None) -> None:
    """Refuse costs unless all three are given and positive, or none is given."""
    given = [value for value in (test_cost, run_cost, budget) if value is not None]
    if given:
        require(
            len(given) == 3 and all(0 < value < np.inf for value in given),
            "give test_cost, run_cost and budget together, all positive.",
        )


def data_or_runs(
    model: ModelLike,
    data: Any,
    n_runs: int = 150,
    *,
    above: float | None = None,
    below: float | None = None,
    density: str = "joint",
    n_resamples: int = 10_000,
    test_cost: float | None = None,
    run_cost: float | None = None,
    budget: float | None = None,
    rng: Seed = None,
) -> DataOrRuns:
    """Say whether an estimate from ``n_runs`` Monte Carlo runs gains more from further measurements or further runs.

    It makes 3 · n_resamples · n_runs calls, so ``model`` should be a surrogate or a formula.

    Parameters
    ----------
    model : a fitted regressor, a simulator or a function (n, d) -> (n,)
    data : array or DataFrame (measurements, d)
    n_runs : int
    above, below : float, optional
        Estimate this probability instead of the mean.
    density : "joint" or "independent"
        A joint kernel density keeps the dependence, but degrades with the number of inputs.
    n_resamples : int
    test_cost, run_cost, budget : float, optional
        Together, they ask how to split a further budget.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    DataOrRuns
        With ``data_share``, ``runs_share``, ``advice`` and, given the costs, a ``plan``.

    References
    ----------
    Surget, Dubreuil, Morio, Mattrand, Bourinet and Gayton, *Étude de l'influence de l'échantillonnage statistique et
    des incertitudes d'inférence probabiliste sur la variance d'un estimateur*, Congrès Français de Mécanique, 2022.
    hal-04879211.

    Examples
    --------
    >>> tests = np.random.default_rng(0).normal(size=(10, 2))
    >>> uq.data_or_runs(lambda X: X.sum(axis=1), tests, rng=0).data_share.estimate > 0.8
    True
    """
    require_choice("density", density, ["joint", "independent"])
    require_count("n_runs", n_runs, 2)
    require_count("n_resamples", n_resamples, 100)
    require(above is None or below is None, "give above or below, not both.")
    check_costs(test_cost, run_cost, budget)
    wrapped, table = _model_and_table(model, data)
    generator = np.random.default_rng(rng)
    quantity = _Quantity(wrapped, above, below)
    n, d = table.shape

    if density == "joint":
        by_output = np.argsort(wrapped(table), kind="stable")
        sampler = KernelResampler(table[by_output], joint=True)
    else:
        sampler = KernelResampler(np.sort(table, axis=0), joint=False)
    with one_blas_thread():
        pick_freeze = sampler.pick_freeze(quantity.integrand, n_resamples, n_runs, generator)
    estimates = np.array(pick_freeze)
    require(
        np.ptp(estimates) > 0,
        "every resample gave the same estimate: the output is constant, or the event too rare for these data.",
    )
    data_share, runs_share = _variance_shares(pick_freeze)
    variance = float(estimates.var(axis=1, ddof=1).mean())

    half_width = _half_width(quantity, sampler, variance, generator)
    notes = wrapped.warnings()
    nested = quantity.around(estimates.mean(), half_width)
    # The kernels widen the law, which biases the estimate: the interval also surrounds the plain mean over the data.
    plain = quantity.around(quantity.integrand(table).mean(), half_width)
    interval = (min(nested.interval[0], plain.interval[0]), max(nested.interval[1], plain.interval[1]))
    if sampler.joint and n < _LEAST_PER_ORTHANT * 2**d:
        notes.append(catalogue.FEW_FOR_JOINT_DENSITY(n=n, d=d))
    if quantity.is_probability and min(nested.estimate, 1 - nested.estimate) * n < _LEAST_EVENTS:
        notes.append(catalogue.EVENT_BEYOND_DATA())

    advice = _advice(data_share, runs_share, n, n_runs)
    plan = None
    if test_cost and run_cost and budget:
        split = _best_split(quantity, sampler, data_share.estimate, n_runs, test_cost, run_cost, budget)
        simulated = _simulated_variance(quantity, sampler, n + split.more_tests, n_runs + split.more_runs, generator)
        plan = {
            "more_tests": split.more_tests,
            "more_runs": split.more_runs,
            "predicted_variance": variance * split.variance_left,
            "simulated_variance": simulated,
        }
        advice += (
            f" The budget is best spent on {split.more_tests} more tests and {split.more_runs} more runs, which leaves "
            f"{100 * split.variance_left:.0f} % of the variance."
        )
    return DataOrRuns(
        estimate=nested.estimate,
        interval=interval,
        quantity=quantity.name,
        variance=variance,
        data_share=data_share,
        runs_share=runs_share,
        advice=advice,
        n_data=n,
        n_runs=n_runs,
        plan=plan,
        warnings=notes,
    )


@dataclass(frozen=True)
class _Quantity:
    """What is estimated: the mean of a model's output, or the probability that it is above or below a threshold."""

    model: Model
    above: float | None
    below: float | None

    @property
    def is_probability(self) -> bool:
        return self.above is not None or self.below is not None

    @property
    def name(self) -> str:
        if self.above is not None:
            return f"probability above {self.above:.10g}"
        if self.below is not None:
            return f"probability below {self.below:.10g}"
        return "mean"

    def of_outputs(self, y: Array) -> Array:
        """Return the values whose mean is the quantity: the outputs themselves, or 1 where the event happens."""
        if self.above is not None:
            return (y > self.above).astype(float)
        if self.below is not None:
            return (y < self.below).astype(float)
        return y

    def integrand(self, X: Array) -> Array:
        """Return those values at the points ``X``."""
        return self.of_outputs(self.model(X))

    def around(self, value: float, half_width: float) -> Estimate:
        """Return a symmetric interval, kept between 0 and 1 for a probability."""
        if self.is_probability:
            return around(value, half_width, 0, 1)
        return around(value, half_width)


def _model_and_table(model: ModelLike, data: Any) -> tuple[Model, Array]:
    """Return the model as a function of the inputs that vary, and the measurements of those, in the model's order."""
    names = input_names(model)
    if names:
        data = columns_by_name(data, names)
    table = as_floats(data, "the data")
    require(table.ndim == 2, f"data must be a table of shape (measurements, inputs); got {table.shape}.")
    n, d = table.shape
    require(n >= _LEAST_MEASUREMENTS, f"at least {_LEAST_MEASUREMENTS} measurements are needed; got {n}.")
    if not names:
        labels = data.columns if isinstance(data, Frame) else range(1, d + 1)
        names = [str(label) for label in labels]
    require(len(names) == d, f"the model takes {len(names)} inputs, but the data has {d} columns.")

    constants = {}
    if isinstance(model, Surrogate | Runner) and model.inputs:
        constants = {name: law for name, law in model.inputs.laws.items() if law.constant}
    for name, column in zip(names, table.T):
        require(
            name in constants or np.ptp(column) > 0,
            f"column {name} of the data is constant. Make that input a constant of the model.",
        )
    inputs = Inputs({name: constants.get(name) or laws.empirical(column) for name, column in zip(names, table.T)})
    wrapped = Model(model, inputs)
    require(not wrapped.costly, "this takes millions of calls. Fit a surrogate to the simulator, and give that.")
    return wrapped, table[:, inputs.random]


def _variance_shares(pick_freeze: PickFreeze) -> tuple[Estimate, Estimate]:
    """Return the first-order Sobol' indices of the data and of the runs, with intervals by the jackknife.

    Each is the covariance of two estimates that share only that source, over their pooled variance (Janon and others
    2014).
    """
    estimates = np.array(pick_freeze)
    base, same_data, same_numbers = (estimates - estimates.mean()) / estimates.std()
    variances = [(base**2 + same_data**2) / 2, (base**2 + same_numbers**2) / 2]
    covariances = [base * same_data, base * same_numbers]
    groups = np.array_split(np.array(variances + covariances), _JACKKNIFE_GROUPS, axis=1)

    def indices(sums: Array) -> Array:
        variance_sums, covariance_sums = np.split(sums, 2)
        return covariance_sums / variance_sums

    values, halves = jackknife(np.array([group.sum(axis=1) for group in groups]), indices)
    data_share, runs_share = (around(value, half, 0, 1) for value, half in zip(values, halves))
    return data_share, runs_share


def _half_width(quantity: _Quantity, sampler: KernelResampler, variance: float, rng: np.random.Generator) -> float:
    """Return half of the estimate's 95 % interval: Student's for its variance, with a surrogate's own error added."""
    n = len(sampler.data)
    half_width = stats.t.ppf(0.975, n - 1) * np.sqrt(variance * n / (n - 1))  # a bootstrap's variance is too small
    if not quantity.model.uncertain:
        return half_width
    (X,) = sampler.points(sampler.data[None], sampler.numbers(1, _SURROGATE_POINTS, rng))
    plausible_outputs = quantity.model.draws(rng)(X)[..., 0]  # (points, plausible simulators)
    return np.hypot(half_width, half_widths(quantity.of_outputs(plausible_outputs).mean(axis=0)))


def _advice(data: Estimate, runs: Estimate, n_data: int, n_runs: int) -> str:
    """Return which source of variance to spend on, in words. One wins only if the two intervals are apart."""
    shares = (
        f"the {n_data} measurements cause {100 * data.estimate:.0f} % of the variance and the {n_runs} runs "
        f"{100 * runs.estimate:.0f} %."
    )
    if data.interval[0] > runs.interval[1]:
        return f"Get more data: {shares}"
    if runs.interval[0] > data.interval[1]:
        return f"Make more runs: {shares}"
    return f"Data and runs matter equally: {shares}"


class _Split(NamedTuple):
    """A way to spend a budget."""

    more_tests: int
    more_runs: int
    variance_left: float  # as a share of the present variance


def _best_split(
    quantity: _Quantity,
    sampler: KernelResampler,
    data_share: float,
    n_runs: int,
    test_cost: float,
    run_cost: float,
    budget: float,
) -> _Split:
    """Return the split of the budget that leaves the least variance.

    The data's part of the variance falls as one over the number of tests, and the rest as one over the number of runs.
    For a mean, the rest also falls as the kernels narrow, since they multiply the law's variance by 1 + bandwidth².
    """
    n = len(sampler.data)
    more_tests = np.unique(np.linspace(0, budget // test_cost, _BUDGET_SPLITS).astype(int))
    more_runs = (budget - more_tests * test_cost) // run_cost
    narrowing: Array | float = 1.0
    if not quantity.is_probability:
        bandwidths = np.array([sampler.bandwidth(n + more) for more in more_tests])
        narrowing = (1 + bandwidths**2) / (1 + sampler.bandwidth(n) ** 2)
    from_data = data_share * n / (n + more_tests)
    from_runs = (1 - data_share) * narrowing * n_runs / (n_runs + more_runs)
    variance_left = from_data + from_runs
    best = np.argmin(variance_left)
    return _Split(int(more_tests[best]), int(more_runs[best]), float(variance_left[best]))


def _simulated_variance(
    quantity: _Quantity, sampler: KernelResampler, tests: int, runs: int, rng: np.random.Generator
) -> float:
    """Return the estimate's variance with so many tests and runs, by simulation; or NaN if they are too many for it."""
    repeats = min(_MOST_REPEATS, int(_SIMULATED_POINTS / max(tests, runs)))
    if repeats < _LEAST_REPEATS:
        return np.nan
    return float(sampler.estimates(quantity.integrand, repeats, tests, runs, rng).var(ddof=1))
