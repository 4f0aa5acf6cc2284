"""Results about the study itself: where its runs failed, and how far the candidate surrogates agree.

The *design* is the set of runs that is spread over the inputs' laws, and on which the surrogates are fitted.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

from ...analyses.propagation.monte_carlo import propagate
from ...analyses.sensitivity.shapley import shapley
from ...analyses.sensitivity.sobol import sobol
from ...core import catalogue, plotting as plotting
from ...core.errors import InputError
from ...core.notes import Note
from ...core.numeric import Array
from ...core.results import Result, quantile_label
from ...inputs.columns import Columns, Levels
from ...inputs.joint import Inputs
from ...simulators.run_table import RunTable
from ...surrogates.common.trained import Trained
from ...surrogates.selection.auto import AutoSurrogate
from ...surrogates.selection.winner import Selection

_SIGNIFICANCE = 0.05  # the chance of blaming some input for failures that fall at random
_MOST_REASONS = 10
_MOST_RANKED_RUNS = 2000

# The samples on which the candidates are compared. They are small, since every candidate is analysed.
_PROPAGATION_POINTS = 2**12
_SOBOL_POINTS = 2**11  # twice as many are taken beyond _FEW_INPUTS
_FEW_INPUTS = 12
_SHAPLEY_POINTS = 2**10


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DesignSummary(Result):
    """How many of the design's runs succeeded and failed. ``reasons`` counts the commonest reasons for failing."""

    ok: int
    failed: int
    reasons: dict[str, int]
    _points: dict[str, Array]  # the two inputs that best separate the failed runs, or else that matter most
    _failed: Array  # (n,), true for each run that failed
    _where: str  # a clause that says where the failed runs lie, if they lie together
    _levels: Levels  # the labels of each input that is a category

    def sentence(self, name: str = "", unit: str = "") -> str:
        if not self.failed:
            return f"The design has {self.ok} runs; none failed."
        return f"{self.failed} of the design's {self.ok + self.failed} runs failed{self._where}."

    def rows(self) -> dict[str, dict[str, Any]]:
        rows = {"succeeded": {"runs": self.ok}}
        for reason, count in self.reasons.items():
            rows[reason] = {"runs": count}
        return rows

    def draw(self, ax: Any) -> None:
        """Plot the runs on two inputs, with a cross for each that failed."""
        (x_name, x), (y_name, y) = self._points.items()
        ok = ~self._failed
        ax.plot(x[ok], y[ok], "o", color=plotting.BLUE, markersize=4, label="ok", rasterized=len(x) > 500)
        if self.failed:
            ax.plot(x[self._failed], y[self._failed], "x", color=plotting.RED, markersize=7, label="failed")
            ax.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
        ax.set(xlabel=plotting.literal(x_name), ylabel=plotting.literal(y_name))
        if levels := self._levels.get(x_name):
            ax.xaxis.set_ticks(range(len(levels)), plotting.level_labels(levels, room=60))
        if levels := self._levels.get(y_name):
            ax.yaxis.set_ticks(range(len(levels)), plotting.level_labels(levels, room=20 * len(levels)))


def summarise_design(
    columns: Columns, X: Array, failed: Any, reasons: list[str], weights: Sequence[float]
) -> DesignSummary:
    """Return the summary of a design, with a warning if only some of its runs failed.

    ``X`` is (n, d), and ``failed`` is (n,) and boolean. ``reasons`` has an entry for each failure whose reason is
    known. ``weights`` say how much each input matters; they choose the inputs to plot if failures do not.
    """
    names = list(columns.names)
    order = np.argsort(np.negative(weights), kind="stable").tolist()
    where = ""
    notes = []
    if failed.any() and not failed.all():
        # The two-sample Kolmogorov-Smirnov test finds the input on which the failed runs differ most from the others.
        tests = [stats.ks_2samp(x[failed], x[~failed], method="asymp") for x in X.T]
        order.sort(key=lambda k: -tests[k].statistic)
        first = order[0]
        if tests[first].pvalue < _SIGNIFICANCE / len(names):  # Bonferroni's correction
            where = _where_clause(columns, names[first], X[:, first][failed])
        notes.append(catalogue.FAILED_DESIGN_RUNS(count=failed.sum(), total=len(X), where=where))

    points = {names[k]: X[:, k] for k in order[:2]}
    if len(points) == 1:
        points["run "] = np.arange(1, len(X) + 1)  # the space keeps it apart from an input named "run"
    return DesignSummary(
        ok=int((~failed).sum()),
        failed=int(failed.sum()),
        reasons=dict(Counter(reasons).most_common(_MOST_REASONS)),
        _points=points,
        _failed=failed,
        _where=where,
        _levels=columns.levels,
        warnings=notes,
    )


def _where_clause(columns: Columns, name: str, values: Array) -> str:
    """Return a clause such as ", with x from 1 to 2", given the values of one input in the failed runs."""
    if levels := columns.levels.get(name):
        labels = " or ".join(str(levels[int(k)]) for k in np.unique(values))
        return f", with {name} = {labels}"
    return f", with {name} from {values.min():.4g} to {values.max():.4g}"


def absence_notes(design: RunTable, having: Array, reasons: Mapping[int, str]) -> list[Note]:
    """Return a warning if some runs succeeded but lack an output.

    ``having`` is (n,), and true for the runs that have the output. ``reasons`` say why not, by the runs' numbers.
    """
    lacking = np.flatnonzero(design.ok & ~having)
    if not len(lacking):
        return []
    first = lacking[0]
    why = ""
    if reason := reasons.get(int(design.numbers[first])):
        why = f", where {reason}"
    note = catalogue.OUTPUT_SOMETIMES_ABSENT(
        count=len(lacking), total=design.ok.sum(), run=design.label(first), why=why
    )
    return [note]


def apparent_weights(runs: RunTable) -> Array:
    """Return a rough measure, of shape (d,), of how much each input matters. It needs no surrogate.

    It is proportional to the input's largest rank correlation (Spearman's) with any output. The ranks are also tried
    folded about their middle, which shows an effect that is U-shaped. A curve counts as its mean.
    """
    good = runs[runs.ok][:_MOST_RANKED_RUNS]
    outputs = []
    for y in good.outputs.values():
        if y.ndim > 1:
            y = np.nan_to_num(y).mean(axis=1)
        outputs.append(y)
    output_ranks = _centred_ranks(np.nan_to_num(np.column_stack(outputs)))

    straight = _centred_ranks(good.X)
    folded = np.abs(straight) - np.abs(straight).mean(axis=0)
    weights = []
    for ranks in (straight, folded):
        largest_product = np.abs(ranks.T @ output_ranks).max(axis=1)
        weights.append(largest_product / (np.linalg.norm(ranks, axis=0) + 1e-9))  # a constant's norm is 0
    return np.max(weights, axis=0)


def _centred_ranks(values: Array) -> Array:
    """Return the ranks within each column, less their mean."""
    return stats.rankdata(values, axis=0) - (len(values) + 1) / 2


def side_by_side(model: AutoSurrogate, inputs: Inputs, quantiles: list[float]) -> dict[str, dict[str, float]]:
    """Return the figures that each candidate surrogate would give, all on the same points, and without intervals."""

    def predicted(trained: Trained, X: Array) -> Array:
        return trained.mean(inputs.columns.one_hot(X))

    selection = model.trained_.fit
    assert isinstance(selection, Selection)
    answers = {}
    for name, scores in selection.comparison.scores.items():
        if "error" in scores or "given_up_after" in scores:  # it was never fitted to all the runs
            continue
        candidate = replace(model.trained_, fit=selection.members[name])
        try:
            answers[name] = _rough_figures(partial(predicted, candidate), inputs, quantiles)
        except InputError:  # it gives no finite value somewhere; its row of scores already says how poor it is
            continue
    return answers


def _rough_figures(predict: Callable[[Array], Array], inputs: Inputs, quantiles: list[float]) -> dict[str, float]:
    """Return a function's mean, standard deviation and quantiles, and each input's share of its variance."""
    distribution = propagate(predict, inputs, quantiles=quantiles, n=_PROPAGATION_POINTS, rng=0)
    figures = {"mean": distribution.mean, "std": distribution.std}
    for p in quantiles:
        figures[quantile_label(p)] = distribution.quantiles[p]

    if inputs.independent:
        n = _SOBOL_POINTS
        if len(inputs) > _FEW_INPUTS:
            n *= 2
        for name, index in sobol(predict, inputs, second_order=False, n=n, rng=0).total_order.items():
            figures[f"total index {name}"] = index
    else:
        for name, effect in shapley(predict, inputs, n=_SHAPLEY_POINTS, rng=0).effects.items():
            figures[f"Shapley effect {name}"] = effect
    return {label: float(figure.estimate) for label, figure in figures.items()}
