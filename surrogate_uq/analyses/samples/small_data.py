"""More data or more runs? The variance of an estimate, split between scarce measurements and a finite sample."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
from .kernel_resampler import KernelResampler


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DataOrRuns(OneFigure):
    """``estimate`` and ``interval`` are of ``quantity``, the mean or a probability. Costs give a ``plan``.

    It holds ``more_tests``, ``more_runs``, the ``predicted_variance`` after them and its ``simulated_variance``.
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
        value = in_words(self.figure, unit if self.quantity == "mean" else "")
        return f"{self.advice} From the measurements themselves, for {name} the {self.quantity} is {value}."

    def rows(self) -> dict[str, dict[str, Any]]:
        shown: dict[str, Any] = {"nested estimate": self.figure, "variance": self.variance}
        shown |= {"data share": self.data_share, "runs share": self.runs_share}
        shown |= {key.replace("_", " "): value for key, value in (self.plan or {}).items()}
        return listed(shown)

    def draw(self, ax: Any) -> None:
        shares = {f"{self.n_data} measurements": self.data_share, f"{self.n_runs} runs": self.runs_share}
        plotting.bars(ax, {"": shares}, "share of the estimate's variance")


def _pick_freeze(estimates: Array) -> list[Estimate]:
    base, *others = (estimates - estimates.mean()) / estimates.std()
    terms = np.array([(base**2 + other**2) / 2 for other in others] + [base * other for other in others])
    sums = np.array([part.sum(axis=1) for part in np.array_split(terms, 40, axis=1)])
    return [around(value, half, 0, 1) for value, half in zip(*jackknife(sums, lambda s: s[2:] / s[:2]))]


def check_costs(test_cost: float | None, run_cost: float | None, budget: float | None) -> None:
    given = [value for value in (test_cost, run_cost, budget) if value is not None]
    require(
        len(given) in (0, 3) and all(0 < v < np.inf for v in given),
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
    """Whether an estimate from ``n_runs`` Monte Carlo runs gains more from further measurements or further runs.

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
    wrapped, table = _prepared(model, data)
    (n, d), generator, joint = table.shape, np.random.default_rng(rng), density == "joint"

    def quantity(y: Array) -> Array:
        return 1.0 * (y > above) if above is not None else 1.0 * (y < below) if below is not None else y

    def h(X: Array) -> Array:
        return quantity(wrapped(X))

    ordered = table[np.argsort(wrapped(table), kind="stable")] if joint else np.sort(table, axis=0)
    sampler = KernelResampler(ordered, joint)
    with one_blas_thread():
        estimates = sampler.estimates(h, n_resamples, n, n_runs, generator, frozen=True)
    require(
        np.ptp(estimates) > 0,
        "every resample gave the same estimate: the output is constant, or the event too rare for these data.",
    )
    data_share, runs_share = _pick_freeze(estimates)
    variance, event = float(estimates.var(axis=1, ddof=1).mean()), above is not None or below is not None
    half = stats.t.ppf(0.975, n - 1) * np.sqrt(variance * n / (n - 1))
    if wrapped.uncertain:
        X = sampler.points(sampler.data[None], sampler.numbers(1, 8192, generator))[0]
        half = np.hypot(half, half_widths(quantity(wrapped.draws(generator)(X)[..., 0]).mean(axis=0)))
    figure, notes = around(estimates.mean(), half, *((0, 1) if event else ())), wrapped.warnings()
    # The kernels widen the law, which biases the estimate: the interval also surrounds the plain mean over the data.
    plain = around(h(table).mean(), half, *((0, 1) if event else ()))
    figure = Estimate(
        figure.estimate, (min(figure.interval[0], plain.interval[0]), max(figure.interval[1], plain.interval[1]))
    )
    if joint and n < 5 * 2**d / 2:
        notes.append(catalogue.FEW_FOR_JOINT_DENSITY(n=n, d=d))
    if event and min(figure.estimate, 1 - figure.estimate) * n < 5:
        notes.append(catalogue.EVENT_BEYOND_DATA())
    advice = _advice(data_share, runs_share, n, n_runs)
    plan = None
    if test_cost and run_cost and budget:
        tests = np.unique(np.linspace(0, budget // test_cost, 2001).astype(int))
        runs = (budget - tests * test_cost) // run_cost
        left = _variance_left(sampler, data_share.estimate, n_runs, tests, runs, event)
        best = int(np.argmin(left))
        more_tests, more_runs = int(tests[best]), int(runs[best])
        plan = {
            "more_tests": more_tests,
            "more_runs": more_runs,
            "predicted_variance": variance * float(left[best]),
            "simulated_variance": _simulated_variance(sampler, h, n + more_tests, n_runs + more_runs, generator),
        }
        advice += (
            f" The budget is best spent on {more_tests} more tests and {more_runs} more runs, which leaves "
            f"{100 * left[best]:.0f} % of the variance."
        )
    side, threshold = ("above", above) if below is None else ("below", below)
    name = f"probability {side} {threshold:.10g}" if event else "mean"
    return DataOrRuns(
        estimate=figure.estimate,
        interval=figure.interval,
        quantity=name,
        variance=variance,
        data_share=data_share,
        runs_share=runs_share,
        advice=advice,
        n_data=n,
        n_runs=n_runs,
        plan=plan,
        warnings=notes,
    )


def _variance_left(
    sampler: KernelResampler, data_share: float, n_runs: int, tests: Array, runs: Array, event: bool
) -> Array:
    """The data's part falls as 1/N_D; the rest falls as 1/N_X, and for a mean also as the kernels narrow."""
    n = len(sampler.data)
    bandwidths = np.array([sampler.bandwidth(n + more) for more in tests])
    smoothing = 1 if event else (1 + bandwidths**2) / (1 + sampler.bandwidth(n) ** 2)
    return data_share * n / (n + tests) + (1 - data_share) * smoothing * n_runs / (n_runs + runs)


def _simulated_variance(
    sampler: KernelResampler, h: Callable[[Array], Array], size: int, runs: int, rng: np.random.Generator
) -> float:
    """NaN when the plan is too large to simulate."""
    count = min(2000, int(3e7 / max(size, runs)))
    return float(sampler.estimates(h, count, size, runs, rng, frozen=False).var(ddof=1)) if count >= 30 else np.nan


def _prepared(model: ModelLike, data: Any) -> tuple[Model, Array]:
    """The model with a name for each column, and the table in that order."""
    names = input_names(model)
    table = as_floats(columns_by_name(data, names) if names else data, "the data")
    require(table.ndim == 2, f"data must be a table of shape (measurements, inputs); got {table.shape}.")
    require(len(table) >= 5, f"at least 5 measurements are needed; got {len(table)}.")
    names = names or [str(name) for name in (data.columns if isinstance(data, Frame) else range(1, table.shape[1] + 1))]
    require(
        len(names) == table.shape[1], f"the model takes {len(names)} inputs, but the data has {table.shape[1]} columns."
    )
    declared = model.inputs if isinstance(model, Surrogate | Runner) else None
    given = {name: law for name, law in (declared.laws if declared else {}).items() if law.constant}
    for name, column in zip(names, table.T):
        require(
            name in given or np.ptp(column) > 0,
            f"column {name} of the data is constant. Make that input a constant of the model.",
        )
    inputs = Inputs({name: given.get(name) or laws.empirical(column) for name, column in zip(names, table.T)})
    wrapped, table = Model(model, inputs), table[:, inputs.random]
    require(not wrapped.costly, "this takes millions of calls. Fit a surrogate to the simulator, and give that.")
    return wrapped, table


def _advice(data: Estimate, runs: Estimate, n_data: int, n_runs: int) -> str:
    split = (
        f"the {n_data} measurements cause {100 * data.estimate:.0f} % of the variance and the {n_runs} runs "
        f"{100 * runs.estimate:.0f} %."
    )
    if data.interval[0] > runs.interval[1]:
        return f"Get more data: {split}"
    return (
        f"Make more runs: {split}" if runs.interval[0] > data.interval[1] else f"Data and runs matter equally: {split}"
    )
