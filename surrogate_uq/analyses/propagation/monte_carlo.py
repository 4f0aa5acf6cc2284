"""The output's distribution, by Monte Carlo or randomised quasi-Monte Carlo."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from ...core import catalogue, plotting as plotting
from ...core.errors import require, require_choice
from ...core.notes import Note, has_code
from ...core.numeric import Array, Seed, require_fraction
from ...core.progress import tracked
from ...core.results import UNDEFINED, Estimate, Result, around, in_words, justified_digits, percent, quantile_label
from ...core.streams import normal_stream
from ...core.threads import one_blas_thread
from ...inputs.joint import Inputs
from ..posterior.chaos_variance import chaos_variance
from ..posterior.curve import posterior_of
from ..posterior.draws import ROUGH
from ..posterior.extent import beyond_words
from ..posterior.number import Model, ModelLike
from ..posterior.protocol import half_widths, reaches
from ..posterior.replicates import REPLICATES, jackknife, sample_size
from ..posterior.suspects import other_reading
from .bounds import with_gaps, with_law_error, with_other_reading
from .curves import CurvePropagation, curve_propagation
from .figures import drawn_figures
from .plain import beside_the_runs, sample_of, with_the_runs_alone
from .running_summary import RunningSummary

_ERROR_POINTS = 4096
_EXACT_ENOUGH = 0.003  # 1 − Q² under which an expansion's own moments are the output's
# Hill's index: the variance is infinite from 0.5, and the estimate is rough, so there is a band of doubt around it.
_HEAVY_INDEX, _INFINITE_INDEX = 0.45, 0.7
_LEAST_POINTS_BEYOND = 10  # that a sample is expected to have beyond a quantile
_LEAST_RUNS_BEYOND = 0.02  # and a design
_LEVELS = special.ndtr(np.linspace(-4.5, 4.5, 361))


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Propagation(Result):
    """``histogram`` holds ``edges`` and ``density``, over the central 99.8 % of the distribution.

    ``at_bounds`` has the probability of resting on each of the output's bounds, by the bound's value. ``plain`` has
    the same figures from a surrogate's runs alone, if those are a sample of the input laws.
    ``beyond_runs`` is the share of the distribution that lies beyond those runs. If some of them are suspect, the
    estimates leave them out, ``if_suspects_are_true`` has the figures with them, and the intervals span both.
    """

    mean: Estimate
    std: Estimate
    skewness: Estimate
    quantiles: dict[float, Estimate]
    at_bounds: dict[float, Estimate]
    n: int
    histogram: dict[str, Array]
    plain: dict[str, Estimate]
    _plain_runs: int
    _values: Array  # the quantiles at _LEVELS
    _convergence: Array  # rows of (points, mean, half-width)
    beyond_runs: float | None = None
    if_suspects_are_true: dict[str, Estimate] | None = None

    def cdf(self, y: Any) -> Any:
        """P(output ≤ y), for drawing; use ``failure_probability`` in the tails."""
        return np.interp(y, self._values, _LEVELS, left=0, right=1)

    def value_at(self, level: Any) -> Any:
        """The inverse of ``cdf``, likewise for drawing; ``quantiles`` has the figures with their intervals."""
        return np.interp(level, _LEVELS, self._values)

    def saving(self) -> str:
        """How many runs a plain sample would need for the figure that the surrogate narrows least."""
        ours = {label: row["estimate"] for label, row in self.rows().items()}
        with np.errstate(all="ignore"):
            narrowing = np.array([np.ptp(e.interval) / np.ptp(ours[label].interval) for label, e in self.plain.items()])
        if not np.isfinite(narrowing).any():
            return ""
        runs = self._plain_runs
        needed = runs * narrowing[np.isfinite(narrowing)].min() ** 2  # an error falls as 1 / √n
        if needed < 1.5 * runs:
            return f"For at least one of these figures, the surrogate adds little to the {runs} runs alone."
        rounded = round(needed, 1 - int(np.log10(needed)))
        count = "over a million" if needed > 1e6 else f"about {rounded:,.0f}".replace(",", " ")
        return f"With no surrogate, intervals as narrow would take {count} random runs, in place of {runs}."

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        return self._figures_in_words(name, unit) + self._other_reading_in_words(unit) + beyond_words(self.beyond_runs)

    def _other_reading_in_words(self, unit: str) -> str:
        if not self.if_suspects_are_true:
            return ""
        other = {label: f"{figure.estimate:.4g} {unit}".strip() for label, figure in self.if_suspects_are_true.items()}
        text = f" If the suspect runs are true, the mean is {other['mean']} and the standard deviation {other['std']}"
        if self.quantiles:
            top = max(self.quantiles)
            text += f", and it stays below {other[quantile_label(top)]} with probability {percent(top)}"
        return f"{text}."

    def _figures_in_words(self, name: str, unit: str) -> str:
        def brief(figure: Estimate) -> str:
            """With its interval only where that is wide beside the distribution."""
            if np.ptp(figure.interval) > 0.5 * self.std.estimate:
                return in_words(figure, unit)
            return f"{justified_digits(figure)[0]} {unit}".strip()

        if np.isnan(self.mean.estimate):
            listed = "; ".join(f"{percent(p)}: {brief(q)}" for p, q in self.quantiles.items())
            return f"The mean and variance of {name} do not settle. Its quantiles are {listed}."
        if not np.isfinite(self.mean.interval).all():
            listed = "; ".join(
                f"{percent(p)}: {_bound_in_words(q, unit) or brief(q)}" for p, q in self.quantiles.items()
            )
            mean = _bound_in_words(self.mean, unit) or "unknown"
            return f"The mean of {name} is {mean}." + (f" Its quantiles are {listed}." if listed else "")
        text = f"The mean of {name} is {in_words(self.mean, unit)}, and its standard deviation {brief(self.std)}."
        for bound, probability in self.at_bounds.items():
            text += f" It rests at {f'{bound:g} {unit}'.strip()} with probability {in_words(probability)}."
        top = max(self.quantiles, default=None)
        if top is None:
            return text
        return f"{text} It stays below {brief(self.quantiles[top])} with probability {percent(top)}."

    def rows(self) -> dict[str, dict[str, Any]]:
        figures = {"mean": self.mean, "std": self.std, "skewness": self.skewness}
        figures |= {quantile_label(p): value for p, value in self.quantiles.items()}
        figures |= {f"probability of {bound:g}": value for bound, value in self.at_bounds.items()}
        rows = {label: {"estimate": value} for label, value in figures.items()}
        for label, value in (self.if_suspects_are_true or {}).items():
            rows[label]["if the suspects are true"] = value
        return rows

    def plots(self) -> dict[str, Any]:
        return {"density": self.draw, "cdf": self._draw_cdf, "convergence": self._draw_convergence}

    def draw(self, ax: Any) -> None:
        edges = self.histogram["edges"]
        ax.stairs(self.histogram["density"], edges, fill=True, color=plotting.SKY)
        for k, (p, value) in enumerate(self.quantiles.items()):
            if edges[0] <= value.estimate <= edges[-1]:
                ax.axvline(value.estimate, color=plotting.GREY, linewidth=0.8, linestyle="--")
                place = (value.estimate, 0.97 - 0.08 * (k % 4))
                ax.annotate(f" {percent(p)}", place, xycoords=("data", "axes fraction"), va="top", fontsize="small")
        ax.set(xlabel="output", ylabel="probability density")

    def _draw_cdf(self, ax: Any) -> None:
        central = (_LEVELS > 1e-3) & (_LEVELS < 1 - 1e-3)
        ax.plot(self._values[central], _LEVELS[central], color=plotting.BLUE)
        ax.set(xlabel="output", ylabel="probability of being below")

    def _draw_convergence(self, ax: Any) -> None:
        n, mean, half = self._convergence.T
        plotting.band(ax, n, mean, mean - half, mean + half)
        ax.set(xscale="log", xlabel="points", ylabel="mean, with its sampling error")


def _bound_in_words(figure: Estimate, unit: str) -> str:
    """For an interval that is open on one side; otherwise empty."""
    low, high = figure.interval
    if np.isfinite(low) == np.isfinite(high):
        return ""
    return (f"at least {low:.4g} {unit}" if np.isfinite(low) else f"at most {high:.4g} {unit}").strip()


def check_options(quantiles: Sequence[float], method: str, precision: float | None) -> None:
    require_choice("method", method, ["qmc", "mc"])
    for p in quantiles:
        require_fraction("each quantile", p)
    if precision is not None:
        require_fraction("precision", precision)


def _rounds(n: int, first: int) -> Iterator[list[int]]:
    """How many points each replicate adds in each round; the total doubles until the rounds reach their full size."""
    done = 0
    while done < n:
        size = min(REPLICATES * int(np.clip(done // REPLICATES, first, 65_536)), n - done)
        yield [len(part) for part in np.array_split(np.arange(size), REPLICATES)]
        done += size


def _sample(
    model: Model, n: int, method: str, precision: float | None, rng: np.random.Generator
) -> tuple[RunningSummary, Array]:
    inputs, summary, trace = model.inputs, None, []
    streams = [normal_stream(len(inputs), child, method) for child in rng.spawn(REPLICATES)]

    def output(X: Array) -> Array:
        return next(model.expanded(model.realised(X, rng) + model.noise(X, rng)))[:, 0]

    for sizes in tracked("propagation sample", list(_rounds(n, 4 if model.costly else 64))):
        batches: Any = (inputs.at_normal(stream(size)) for stream, size in zip(streams, sizes) if size)
        if summary is None or model.costly:  # one call, so that a simulator's workers stay busy
            batches = list(batches)
            y = output(np.vstack(batches))
            summary = summary or RunningSummary(y, REPLICATES, len(inputs))
            evaluated: Any = zip(batches, np.split(y, np.cumsum(sizes)))
        else:
            evaluated = ((X, output(X)) for X in batches)
        for replicate, (X, values) in enumerate(evaluated):
            summary.add(replicate, X, values)
        (mean, *_), (half, *_) = jackknife(summary.sums, summary.moments)
        trace.append((summary.n, mean, half))
        if precision and len(trace) > 1 and 0 < max(half, trace[-2][2] / 2) <= precision * abs(mean):
            break
    assert summary is not None
    return summary, np.array(trace)


def _quantile(summary: RunningSummary, p: float, method: str) -> Estimate:
    """The sampling error is found on the probability, then mapped through the quantile function."""
    n, value = summary.n, float(summary.quantile(np.array([p]))[0])
    low, high = (stats.binom.ppf([0.025, 0.975], n, p) + [-0.5, 0.5]) / n
    if method == "qmc":
        half = max(stats.t.ppf(0.975, REPLICATES - 1) * stats.sem(summary.shares_below(value)), 2 / n)
        low, high = max(low, p - half), min(high, p + half)
    ends = summary.quantile(np.array([low, high]))
    return Estimate(value, (min(ends[0], value) if low > 0 else -np.inf, max(ends[1], value) if high < 1 else np.inf))


def _with_surrogate_error(
    model: Model, summary: RunningSummary, sampled: list[Estimate], levels: list[float], rng: np.random.Generator
) -> list[Estimate]:
    """The mean, the deviation, the skewness and each quantile, with intervals that also span the plausible simulators.

    The mean and the quantiles of an output that spans decades err by a factor, and so does any deviation.
    """
    n = _ERROR_POINTS // (1 if model.slowness < 2 else 2)
    drawn, response = drawn_figures(model, levels, n, rng)[:-1, 0], model.response
    for k, p in enumerate(levels, 3):
        if min(p, 1 - p) * n < 20:  # too far out for that sample: take the draws at the extreme points
            nearest = np.argsort(np.abs(summary.extreme_values - sampled[k].estimate))[:20]
            there = model.draws(rng)(summary.extreme_points[nearest])[..., 0]
            drawn[k] = max((drawn[k], there[np.argsort(half_widths(there))[len(there) // 2]]), key=half_widths)
    figures = []
    for k, (figure, cases) in enumerate(zip(sampled, drawn)):
        by_factor = (k == 1 or (k != 2 and response.power == 0)) and np.all(cases * figure.estimate > 0)
        if by_factor:
            ends = np.sort(figure.estimate * np.exp(reaches(np.log(np.abs(cases)))))
        else:
            ends = figure.estimate + reaches(cases)
        below, above = np.hypot(ends - figure.estimate, np.subtract(figure.interval, figure.estimate))
        figures.append(Estimate(figure.estimate, (figure.estimate - below, figure.estimate + above)))
    return figures


def _within(figure: Estimate, low: float, high: float) -> Estimate:
    estimate, *ends = np.clip([figure.estimate, *figure.interval], low, high)
    return Estimate(estimate, (ends[0], ends[1]))


def _at_bounds(model: Model, summary: RunningSummary, rng: np.random.Generator) -> dict[float, Estimate]:
    """For the bounds that the distribution reaches."""
    low, high = model.response.low, model.response.high
    reached = [bound for bound, end in zip((low, high), summary.extreme_values[[0, -1]]) if end == bound]
    if not reached:
        return {}
    X = model.inputs.at_normal(normal_stream(len(model.inputs), rng)(_ERROR_POINTS))
    drawn, runs, found = model.draws(rng)(X)[..., 0], sample_of(model), {}
    drawn[:, 0] = model.realised(X, rng)[:, 0]
    for bound in reached:
        up_to, under = (summary.shares_below(value).mean() for value in (bound, np.nextafter(bound, -np.inf)))
        share = up_to if bound == low else 1 - under
        found[bound] = around(
            share, float(np.hypot(half_widths(np.mean(drawn == bound, axis=0)), 2 / _ERROR_POINTS)), 0, 1
        )
        if runs is not None:
            interval = stats.binomtest(int(np.sum(runs == bound)), len(runs)).proportion_ci(method="wilson")
            found[bound] = with_the_runs_alone(found[bound], np.array([np.mean(runs == bound), *interval]), 0.0)
    return found


def _histogram(summary: RunningSummary, heavy: bool) -> dict[str, Array]:
    low, high = summary.quantile(np.array([0.02, 0.98] if heavy else [0.001, 0.999]))
    if summary.whole and high - low <= 80:
        edges = np.arange(low - 0.5, high + 1)
    else:
        pad = 0 if high - low > 1e-13 * abs(high) else 1e-3 * abs(high) or 0.5
        edges = np.linspace(low - pad, high + pad, int(np.clip(np.sqrt(summary.n), 8, 70)) + 1)
    below = np.interp(edges, summary.edges, np.cumsum(summary.totals)[:-1]) / summary.n
    below[0] = 0 if edges[0] <= summary.extreme_values[0] else below[0]  # the mass that rests on a floor
    return {"edges": edges, "density": np.diff(below) / np.diff(edges)}


def propagate(
    model: ModelLike,
    inputs: Inputs,
    *,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    n: int | None = None,
    method: str = "qmc",
    precision: float | None = None,
    rng: Seed = None,
) -> Propagation | CurvePropagation:
    """The mean, standard deviation, skewness, quantiles and distribution of the output, in ``n`` calls.

    The intervals include the sampling error and, for a model that gives a standard deviation, its own.

    Parameters
    ----------
    model : a fitted regressor, a simulator or a function (n, d) -> (n,)
    inputs : Inputs
    quantiles : list of float
    n : int, optional
        By default 2¹⁸; less on a rough surrogate, and more for extreme quantiles. With ``precision`` it is a ceiling,
        by default 2²⁴.
    method : "qmc" (scrambled Sobol') or "mc"
    precision : float, optional
        Stop once the sampling half-width of the mean is this share of the mean.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    Propagation
        With ``mean``, ``std``, ``skewness``, ``quantiles``, ``histogram`` and ``cdf``. For a ``FieldSurrogate`` the
        mean, the deviation and the quantiles have a value at each position.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.normal(0, 3), "b": uq.laws.normal(0, 4)})
    >>> round(uq.propagate(lambda X: X.sum(axis=1), inputs, rng=0).std.estimate, 2)
    5.0
    """
    generator, levels = np.random.default_rng(rng), np.ravel(quantiles).tolist()
    check_options(levels, method, precision)

    def analyse(reading: ModelLike) -> Propagation | CurvePropagation:
        posterior = posterior_of(reading, inputs)
        found: Propagation | CurvePropagation
        if isinstance(posterior, Model):
            found = _number_propagation(posterior, levels, n, method, precision, generator)
        else:
            require(precision is None, "precision is for an output that is one number. Give n instead.")
            with one_blas_thread():
                found = curve_propagation(posterior, levels, sample_size(posterior, n, 2**14, 2), method, generator)
        with one_blas_thread():
            return with_gaps(with_law_error(found, posterior), posterior)

    result = analyse(model)
    other = other_reading(model, inputs)
    if other is None:
        return result
    return with_other_reading(result, analyse(other), posterior_of(model, inputs))


def _number_propagation(
    wrapped: Model, levels: list[float], n: int | None, method: str, precision: float | None, rng: np.random.Generator
) -> Propagation:
    needed = max((200 / min(p, 1 - p) for p in levels), default=1)
    # More would only sharpen the surrogate's own error.
    needed = max(needed, min(400 / wrapped.relative_error, 2**18 / wrapped.slowness))
    n = sample_size(wrapped, n, 2 ** (24 if precision else int(np.clip(np.ceil(np.log2(needed)), 14, 24))))
    with one_blas_thread():
        summary, trace = _sample(wrapped, n, method, precision, rng)
    index, dominance = summary.tail()
    unsettled = index > _INFINITE_INDEX or (dominance > 0.5 and index > 0.3)
    levels = levels + [p for p in (0.025, 0.5, 0.975) if unsettled and p not in levels]
    values, sampling = jackknife(summary.sums, summary.moments)
    if (exact := chaos_variance(wrapped)) and wrapped.relative_error**2 < _EXACT_ENOUGH:
        values[:2], sampling[:2] = (exact.mean, exact.std), 1e-9 * exact.std  # the basis is orthonormal to this
    levels = sorted(levels)
    figures = [around(value, half) for value, half in zip(values.tolist(), sampling.tolist())]
    figures += [_quantile(summary, p, method) for p in levels]
    with one_blas_thread(), np.errstate(all="ignore"):
        if wrapped.uncertain:
            figures = _with_surrogate_error(wrapped, summary, figures, levels, rng)
        at_bounds = _at_bounds(wrapped, summary, rng)
    runs, alone = sample_of(wrapped), dict[str, Estimate]()
    if runs is not None:
        combined, alone = beside_the_runs(wrapped, runs, [*figures[:2], *figures[3:]], levels, rng)
        figures = [*combined[:2], figures[2], *combined[2:]]
    low, high = wrapped.response.low, wrapped.response.high
    mean, std, skewness = _within(figures[0], low, high), _within(figures[1], 0, np.inf), figures[2]
    # Each was drawn towards the runs' own by its own weight, which must not put them out of order.
    in_order = np.sort([figure.estimate for figure in figures[3:]])
    found = {}
    for p, value, figure in zip(levels, in_order, figures[3:]):
        interval = min(figure.interval[0], value), max(figure.interval[1], value)
        found[p] = _within(Estimate(value, interval), low, high)
    found, limit_notes = _reaching_limits(wrapped, summary, found)
    notes = [*wrapped.warnings(), *limit_notes, *_far_quantile_notes(wrapped, summary, found)]
    notes += _tail_notes(wrapped, summary, unsettled)
    if unsettled:
        mean = std = skewness = UNDEFINED
    elif has_code(notes, "heavy_tails") and wrapped.surrogate and wrapped.relative_error**2 > ROUGH:
        # The variance then lies in a tail that only a few runs have met, and that the surrogate cannot follow.
        std = Estimate(std.estimate, (std.interval[0], np.inf))
    if precision and not trace[-1, 2] <= precision * abs(trace[-1, 1]):
        notes.append(catalogue.PRECISION_NOT_REACHED(precision=precision, n=summary.n))
    return Propagation(
        mean=mean,
        std=std,
        skewness=skewness,
        quantiles=found,
        at_bounds=at_bounds,
        n=summary.n,
        plain=alone,
        _plain_runs=0 if runs is None else len(runs),
        histogram=_histogram(summary, index > _HEAVY_INDEX),
        _values=summary.quantile(_LEVELS),
        _convergence=trace,
        beyond_runs=wrapped.beyond_runs,
        warnings=notes,
    )


def _reaching_limits(
    model: Model, summary: RunningSummary, quantiles: dict[float, Estimate]
) -> tuple[dict[float, Estimate], list[Note]]:
    """Each interval reaches any limit that the runs suggest and the surrogate passes."""
    widened = dict(quantiles)
    passed: dict[float, list[float]] = {}
    for level, figure in quantiles.items():
        limit = float(np.clip(figure.estimate, *model.limits))
        if abs(limit - figure.estimate) > 1e-6 * summary.size:
            widened[level] = Estimate(figure.estimate, (min(figure.interval[0], limit), max(figure.interval[1], limit)))
            passed.setdefault(limit, []).append(level)
    return widened, [catalogue.OUTPUT_LIMIT(limit=limit, level=_listed(levels)) for limit, levels in passed.items()]


def _far_quantile_notes(model: Model, summary: RunningSummary, quantiles: dict[float, Estimate]) -> list[Note]:
    undersampled = []
    extrapolated = []
    for level, figure in quantiles.items():
        rarity = min(level, 1 - level)
        if rarity * summary.n < _LEAST_POINTS_BEYOND:
            undersampled.append(level)
        elif model.surrogate and rarity * len(model.surrogate.runs) < _LEAST_RUNS_BEYOND:
            y = model.surrogate.runs.y
            if not y.min() <= figure.estimate <= y.max():  # aimed runs may have gone that far
                extrapolated.append(level)
    notes = []
    if undersampled:
        notes.append(catalogue.FEW_POINTS_FOR_QUANTILE(n=summary.n, level=_listed(undersampled)))
    if extrapolated:
        notes.append(catalogue.QUANTILE_BEYOND_RUNS(level=_listed(extrapolated)))
    return notes


def _listed(levels: list[float]) -> str:
    return " and ".join(map(percent, levels))


def _tail_notes(model: Model, summary: RunningSummary, unsettled: bool) -> list[Note]:
    notes, (index, dominance) = [], summary.tail()
    if unsettled:
        notes.append(catalogue.MOMENTS_UNDEFINED())
        if model.surrogate:
            notes.append(catalogue.EXTRAPOLATED_TAILS())
    elif index > _HEAVY_INDEX or dominance > max(0.1, 100 / summary.n):
        notes.append(catalogue.HEAVY_TAILS())
    if not model.surrogate and np.ptp(summary.extreme_values) == 0:
        notes.append(catalogue.CONSTANT_SAMPLE(n=summary.n, rarity=3 / summary.n))
    return notes
