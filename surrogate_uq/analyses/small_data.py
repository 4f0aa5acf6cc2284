"""More data or more runs? The variance of an estimate, split between scarce measurements and a finite sample.

The method is that of Surget, Dubreuil, Morio, Mattrand, Bourinet and Gayton (2022).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .. import _plotting as plotting
from .._codec import stored_as
from .._numeric import Array, Seed, as_floats, columns_by_name, one_blas_thread, require_count
from ..errors import require, require_choice
from ..inputs import laws
from ..inputs.joint import Inputs
from ..inputs.nonparametric import silverman_factor
from ..results import Estimate, Result, around, in_words
from .model import Model
from .streams import jackknife
from .surrogate_error import SurrogateError, half_widths


@stored_as("data-or-runs")
@dataclass(frozen=True, repr=False, eq=False)
class DataOrRuns(Result):
    """``estimate`` and ``interval`` are of the mean or the probability. ``plan`` is set when costs are given.

    It holds ``more_tests``, ``more_runs``, the ``predicted_variance`` after them and its ``simulated_variance``.
    """

    estimate: float
    interval: tuple[float, float]
    variance: float
    data_share: Estimate
    runs_share: Estimate
    advice: str
    n_data: int
    n_runs: int
    plan: dict[str, float] | None = None

    def _sentence(self, name: str = "the output", unit: str = "") -> str:
        return f"{self.advice} The estimate for {name} is {in_words(Estimate(self.estimate, self.interval))}."

    def _rows(self) -> dict[str, dict[str, Any]]:
        shown: dict[str, Any] = {"nested estimate": Estimate(self.estimate, self.interval), "variance": self.variance}
        shown |= {"data share": self.data_share, "runs share": self.runs_share}
        shown |= {key.replace("_", " "): value for key, value in (self.plan or {}).items()}
        return {label: {"estimate": value} for label, value in shown.items()}

    def _draw(self, ax: Any) -> None:
        shares = {f"{self.n_data} measurements": self.data_share, f"{self.n_runs} runs": self.runs_share}
        plotting.bars(ax, {"": shares}, "share of the estimate's variance")


@dataclass(frozen=True)
class _Resampler:
    """Maps a resample D and random numbers U, independent of it, to a sample of D's kernel density.

    A uniform picks a kernel among the resample's, kept sorted, and normals add the kernel's noise. Like the inverse
    Rosenblatt transform, this moves points little when D changes, but it needs no root finding.
    """

    data: Array  # sorted by the model's output if joint, column by column if not
    joint: bool

    def resamples(self, count: int, size: int, rng: np.random.Generator) -> Array:
        n, d = self.data.shape
        rows = np.sort(rng.integers(n, size=(count, size, 1 if self.joint else d)), axis=1)
        return self.data[rows, np.arange(d)]

    def numbers(self, count: int, runs: int, rng: np.random.Generator) -> tuple[Array, Array]:
        d = self.data.shape[1]
        return rng.random((count, runs, 1 if self.joint else d)), rng.standard_normal((count, runs, d))

    def bandwidth(self, size: int) -> float:
        return silverman_factor(size, self.data.shape[1] if self.joint else 1)

    def points(self, D: Array, U: tuple[Array, Array]) -> Array:
        size, scale = D.shape[1], self.data.std(axis=0)
        centred = (D - D.mean(axis=1, keepdims=True)) / scale
        if self.joint:
            values, vectors = np.linalg.eigh(centred.mT @ centred / (size - 1))
            noise = U[1] @ (vectors * np.sqrt(np.maximum(values, 0))[:, None, :] @ vectors.mT)
        else:
            noise = U[1] * centred.std(axis=1, ddof=1, keepdims=True)
        X = np.take_along_axis(D, (U[0] * size).astype(int), axis=1) + self.bandwidth(size) * scale * noise
        return np.where(self.data.min(axis=0) > 0, np.abs(X), X)  # kernels are reflected at 0 for a positive column


def _simulate(
    sampler: _Resampler,
    h: Callable[[Array], Array],
    count: int,
    size: int,
    runs: int,
    rng: np.random.Generator,
    frozen: bool,
) -> Array:
    """Rows of estimates: from (D, U), and if ``frozen`` also from (D, U′) and (D′, U)."""
    step, parts = max(200_000 // max(runs, size), 1), []
    for start in range(0, count, step):
        m = min(step, count - start)
        D, U = sampler.resamples(m, size, rng), sampler.numbers(m, runs, rng)
        cases = [
            (D, U),
            *([(D, sampler.numbers(m, runs, rng)), (sampler.resamples(m, size, rng), U)] if frozen else []),
        ]
        parts.append([h(sampler.points(*case).reshape(m * runs, -1)).reshape(m, runs).mean(axis=1) for case in cases])
    return np.concatenate(parts, axis=1)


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
    model: Any,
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
    data : array or DataFrame (measurements, d)
    above, below : float, optional
        Estimate this probability instead of the mean.
    density : "joint" or "independent"
        A joint kernel density keeps the dependence, but degrades with the number of inputs.
    test_cost, run_cost, budget : float, optional
        Together, they ask how to split a further budget.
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

    sampler = _Resampler(table[np.argsort(wrapped(table), kind="stable")] if joint else np.sort(table, axis=0), joint)
    with one_blas_thread():
        estimates = _simulate(sampler, h, n_resamples, n, n_runs, generator, frozen=True)
    require(
        np.ptp(estimates) > 0,
        "every resample gave the same estimate: the output is constant, or the event too rare for these data.",
    )
    data_share, runs_share = _pick_freeze(estimates)
    variance, event = float(estimates.var(axis=1, ddof=1).mean()), above is not None or below is not None
    half = stats.t.ppf(0.975, n - 1) * np.sqrt(variance * n / (n - 1))
    if wrapped.surrogate:
        X = sampler.points(sampler.data[None], sampler.numbers(1, 8192, generator))[0]
        half = np.hypot(half, half_widths(quantity(SurrogateError(wrapped, generator).truths(X)).mean(axis=0)))
    figure, notes = around(estimates.mean(), half, *((0, 1) if event else ())), wrapped.doubts()
    # The kernels widen the law, which biases the estimate: the interval also surrounds the plain mean over the data.
    plain = around(h(table).mean(), half, *((0, 1) if event else ()))
    figure = Estimate(
        figure.estimate, (min(figure.interval[0], plain.interval[0]), max(figure.interval[1], plain.interval[1]))
    )
    if joint and n < 5 * 2**d / 2:
        notes.append(
            f"{n} measurements are few for a joint density of {d} inputs. "
            "If they are independent, use density='independent'."
        )
    if event and min(figure.estimate, 1 - figure.estimate) * n < 5:
        notes.append(
            "The event is rarer than the data can show, so this probability mostly reflects the kernel's tails."
        )
    advice = _advice(data_share, runs_share, n, n_runs)
    plan = None
    if test_cost and run_cost and budget:
        tests = np.unique(np.linspace(0, budget // test_cost, 2001).astype(int))
        runs = (budget - tests * test_cost) // run_cost
        # The data's part falls as 1/N_D; the rest falls as 1/N_X, and for a mean also as the kernels narrow.
        smoothing = (1 + np.array([sampler.bandwidth(n + more) for more in tests]) ** 2) / (
            1 + sampler.bandwidth(n) ** 2
        )
        share = data_share.estimate
        predicted = variance * (
            share * n / (n + tests) + (1 - share) * (1 if event else smoothing) * n_runs / (n_runs + runs)
        )
        best = int(np.argmin(predicted))
        size, total = n + int(tests[best]), n_runs + int(runs[best])
        count = min(2000, int(3e7 / max(size, total)))
        simulated = (
            _simulate(sampler, h, count, size, total, generator, frozen=False).var(ddof=1) if count >= 30 else np.nan
        )
        plan = {
            "more_tests": size - n,
            "more_runs": total - n_runs,
            "predicted_variance": float(predicted[best]),
            "simulated_variance": float(simulated),
        }
        advice += (
            f" The budget is best spent on {size - n} more tests and {total - n_runs} more runs, which leaves "
            f"{predicted[best] / variance:.0%} of the variance."
        )
    return DataOrRuns(
        figure.estimate,
        figure.interval,
        variance,
        data_share,
        runs_share,
        advice,
        n,
        n_runs,
        plan,
        warnings=tuple(notes),
    )


def _prepared(model: Any, data: Any) -> tuple[Model, Array]:
    """The model with a name for each column, and the table in that order."""
    names = getattr(model, "_names", None) or getattr(getattr(model, "inputs", None), "names", None)
    names = names or list(getattr(model, "feature_names_in_", []))
    table = as_floats(columns_by_name(data, names) if names else data, "the data")
    require(table.ndim == 2, f"data must be a table of shape (measurements, inputs); got {table.shape}.")
    require(len(table) >= 5, f"at least 5 measurements are needed; got {len(table)}.")
    names = names or [str(name) for name in getattr(data, "columns", range(1, table.shape[1] + 1))]
    require(
        len(names) == table.shape[1], f"the model takes {len(names)} inputs, but the data has {table.shape[1]} columns."
    )
    for name, column in zip(names, table.T):
        require(
            np.ptp(column) > 0, f"column {name} of the data is constant. Fix that input in the model, and leave it out."
        )
    wrapped = Model(model, Inputs({name: laws.empirical(column) for name, column in zip(names, table.T)}))
    require(not wrapped.costly, "this takes millions of calls. Fit a surrogate to the simulator, and give that.")
    return wrapped, table


def _advice(data: Estimate, runs: Estimate, n_data: int, n_runs: int) -> str:
    split = (
        f"the {n_data} measurements cause {data.estimate:.0%} of the variance and the {n_runs} runs "
        f"{runs.estimate:.0%}."
    )
    if data.interval[0] > runs.interval[1]:
        return f"Get more data: {split}"
    return (
        f"Make more runs: {split}" if runs.interval[0] > data.interval[1] else f"Data and runs matter equally: {split}"
    )
