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
from ..posterior.number import Model, ModelLike
from ..posterior.replicates import sample_size

_LEVELS = np.linspace(0.01, 0.99, 21)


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
        x, level = self.values[name], self.values[name].dtype.kind == "U"
        ax.plot(
            list(map(plotting.literal, x)) if level else x, self.means[name], "o" if level else "-", color=plotting.BLUE
        )
        ax.update_datalim([(0 if level else x[0], end(y)) for y in self.means.values() for end in (np.min, np.max)])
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
    inputs, d = wrapped.inputs, len(wrapped.inputs)
    n = sample_size(wrapped, n, 512, 21 * len(wrapped.inputs), least=1)
    base, values, means = normal_stream(d, np.random.default_rng(rng))(n), {}, {}
    for k, name in enumerate(inputs.names):
        levels = np.arange(len(inputs[name].levels))
        rare = np.setdiff1d(levels, inputs[name].ppf(_LEVELS))
        shares = np.union1d(_LEVELS, inputs[name].cdf(rare) - inputs[name].pdf(rare) / 2) if len(rare) else _LEVELS
        Z = np.tile(base, (len(shares), 1))
        Z[:, k] = np.repeat(special.ndtri(shares), n)
        X = inputs.at_normal(Z, [k, *(j for j in range(d) if j != k)])
        values[name], means[name] = inputs.columns.labelled(X[::n])[name], wrapped(X).reshape(-1, n).mean(axis=1)
    order = sorted(means, key=lambda name: -np.ptp(means[name]))
    return MainEffects(
        values={k: values[k] for k in order}, means={k: means[k] for k in order}, warnings=wrapped.warnings()
    )
