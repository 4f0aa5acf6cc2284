"""Main-effect curves: the mean output as one input moves."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ...core import plotting as plotting
from ...core.numeric import Array, Seed
from ...core.results import Result
from ...core.streams import normal_stream
from ...inputs.joint import Inputs
from ...inputs.laws.law import Law
from ..posterior.adapter import ModelLike
from ..posterior.number import Model
from ..posterior.replicates import sample_size

_PROBABILITIES = np.linspace(0.01, 0.99, 21)  # of the quantiles at which each input is held
_USUAL_POINTS = 512


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MainEffects(Result):
    """``means[name]`` is E[output | input] at ``values[name]``. The inputs come strongest first."""

    values: dict[str, Array]
    means: dict[str, Array]

    def sentence(self, name: str = "the output", unit: str = "") -> str:
        return f"The mean of {name} as each input goes from its 1 % to its 99 % quantile."

    def rows(self) -> dict[str, dict[str, Any]]:
        return {name: {"at_1_%": y[0], "at_50_%": y[len(y) // 2], "at_99_%": y[-1]} for name, y in self.means.items()}

    def plots(self) -> dict[str, Any]:
        return {"main": self.draw} | {f"input:{name}": partial(self._draw_one, name) for name in self.means}

    def draw(self, ax: Any) -> None:
        """Draw the strongest inputs' curves together, against their percentiles."""
        for (name, y), colour, marker in zip(self.means.items(), plotting.COLOURS, plotting.MARKERS):
            ax.plot(
                np.linspace(1, 99, len(y)),
                y,
                color=colour,
                marker=marker,
                markersize=4,
                markevery=4,
                label=plotting.literal(name),
            )
        ax.set(xlabel="percentile of the input", ylabel="mean output")
        ax.legend(frameon=False, ncols=2)

    def _draw_one(self, name: str, ax: Any) -> None:
        """Draw one input's curve in its own units, on a vertical scale that all the inputs share."""
        x = self.values[name]
        if x.dtype.kind == "U":  # a category's labels
            ax.plot(list(map(plotting.literal, x)), self.means[name], "o", color=plotting.BLUE)
            left = 0
        else:
            ax.plot(x, self.means[name], "-", color=plotting.BLUE)
            left = x[0]
        for y in self.means.values():
            ax.update_datalim([(left, np.min(y)), (left, np.max(y))])
        ax.autoscale_view()
        ax.set(xlabel=plotting.literal(name), ylabel="mean output")


def main_effects(model: ModelLike, inputs: Inputs, *, n: int | None = None, rng: Seed = None) -> MainEffects:
    """E[output | one input] at 21 quantiles of each, in 21 n d calls; ``n`` is 512 by default.

    With a copula the other inputs follow their conditional law. A level too rare for those quantiles is added to them.

    Parameters
    ----------
    model : a fitted regressor, a simulator or a function (n, d) -> (n,)
    inputs : Inputs
    n : int, optional
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    MainEffects
        With ``values`` and ``means`` by input.

    Examples
    --------
    >>> inputs = uq.Inputs({"a": uq.laws.uniform(0, 1), "b": uq.laws.uniform(0, 1)})
    >>> list(uq.main_effects(lambda X: X[:, 0] + 2 * X[:, 1], inputs, rng=0).means)
    ['b', 'a']
    """
    wrapped = Model(model, inputs)
    inputs = wrapped.inputs
    d = len(inputs)
    n = sample_size(wrapped, n, _USUAL_POINTS, calls=len(_PROBABILITIES) * d, least=1)
    base = normal_stream(d, np.random.default_rng(rng))(n)  # the same for every value, so that the curves are smooth
    values = {}
    means = {}
    for k, name in enumerate(inputs.names):
        probabilities = _held_probabilities(inputs[name])
        Z = np.tile(base, (len(probabilities), 1))
        Z[:, k] = np.repeat(special.ndtri(probabilities), n)
        # With this input first in the Rosenblatt transform, the others follow their law given its value.
        others = [j for j in range(d) if j != k]
        X = inputs.at_normal(Z, [k, *others])
        values[name] = inputs.columns.labelled(X[::n])[name]
        means[name] = wrapped(X).reshape(-1, n).mean(axis=1)
    strongest_first = sorted(means, key=lambda name: -np.ptp(means[name]))
    return MainEffects(
        values={name: values[name] for name in strongest_first},
        means={name: means[name] for name in strongest_first},
        warnings=wrapped.warnings(),
    )


def _held_probabilities(law: Law) -> Array:
    """Return the probabilities at whose quantiles an input is held, with one more for each level that they miss."""
    missed = np.setdiff1d(np.arange(len(law.levels)), law.ppf(_PROBABILITIES))
    if not len(missed):
        return _PROBABILITIES
    middles = law.cdf(missed) - law.pdf(missed) / 2  # of those levels' steps in the distribution function
    return np.union1d(_PROBABILITIES, middles)
