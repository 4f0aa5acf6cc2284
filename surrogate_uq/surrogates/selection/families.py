"""The registry of surrogate families, by the names that study files use."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...core.numeric import Array
from ..base import Surrogate
from ..chaos.estimator import PolynomialChaos
from ..common.fits import Fit, Member
from ..common.runs import Runs
from ..common.scales import one_signed
from ..glm import Logistic, Poisson, kind_of_output
from ..kriging.estimator import Kriging
from ..kriging.regimes import Regimes
from ..linear import Linear
from ..neural import NeuralNet, has_torch, require_torch
from ..trees import BoostedTrees

_MOST_KRIGED = 4000  # runs


class _CappedKriging(Kriging):
    """Kriging that uses a random subset when there are very many runs, since its cost is their number cubed."""

    def check(self, runs: Runs) -> None:
        super().check(runs[:_MOST_KRIGED])

    def members(self, runs: Runs, rng: np.random.Generator) -> list[Member]:
        members = super().members(_capped(runs), rng)
        return [Member(member.fit, partial(_refit_capped, member.refit)) for member in members]


def _capped(runs: Runs) -> Runs:
    """Return the runs or, if they are too many to krige, a random subset that is the same at every call."""
    if len(runs) <= _MOST_KRIGED:
        return runs
    rows = np.random.default_rng(0).permutation(len(runs))
    return runs[rows[:_MOST_KRIGED]]


def _refit_capped(refit: Callable[[Runs], Fit], runs: Runs) -> Fit:
    return refit(_capped(runs))


@dataclass(frozen=True)
class Family:
    """How to make a surrogate of one family, and when ``AutoSurrogate`` tries it without being asked to."""

    make: Callable[[], Surrogate]
    by_default: Callable[[Array], bool] = lambda y: True  # whether it suits the outputs y, shape (n,)
    require_installed: Callable[[], None] = lambda: None  # raises if a package that it needs is missing
    costly: bool = False  # among many runs it must first keep up with the leader on a few
    useful_above: float = 0.0  # by default it is tried only if the families before it leave 1 − Q² above this


# The limits are heuristics that trade time for accuracy. benchmarks/accuracy.py and large_data.py would show a change.
FAMILIES = {
    "linear": Family(Linear),
    "ridge": Family(lambda: Linear("ridge")),
    "lasso": Family(lambda: Linear("lasso")),
    "elasticnet": Family(lambda: Linear("elasticnet"), by_default=lambda y: False),
    "kriging": Family(_CappedKriging),
    "chaos": Family(PolynomialChaos, costly=True),
    "log_chaos": Family(lambda: PolynomialChaos(transform="log"), by_default=one_signed, costly=True),
    "chaos_kriging": Family(lambda: Kriging(trend="chaos"), by_default=lambda y: len(y) <= 500, costly=True),
    "regimes": Family(
        Regimes, by_default=lambda y: len(y) <= 2000 and kind_of_output(y) != "binary", useful_above=1e-7
    ),
    "trees": Family(BoostedTrees, by_default=lambda y: len(y) >= 20, useful_above=0.02),
    "neural": Family(
        NeuralNet,
        by_default=lambda y: len(y) > 2000 and has_torch(),
        require_installed=require_torch,
        useful_above=1e-6,
    ),
    "logistic": Family(Logistic, by_default=lambda y: kind_of_output(y) == "binary"),
    "poisson": Family(Poisson, by_default=lambda y: kind_of_output(y) == "count" and y.min() < 100),
}

_IN_WORDS = {
    **dict.fromkeys(("linear", "ridge", "lasso", "elasticnet"), "a linear model"),
    **dict.fromkeys(("chaos", "log_chaos"), "polynomial chaos"),
    **dict.fromkeys(("chaos_kriging", "censored_kriging"), "kriging"),
    "regimes": "kriging in two regimes",
    "trees": "boosted trees",
    "neural": "a neural network",
    "logistic": "logistic regression",
    "poisson": "Poisson regression",
}


def in_brief(families: Iterable[str]) -> str:
    """Return a few words for a blend of these families, such as "a blend of kriging and polynomial chaos"."""
    words = [_IN_WORDS.get(name, name.replace("_", " ")) for name in families]
    *others, last = dict.fromkeys(words)
    if not others:
        return last
    return f"a blend of {', '.join(others)} and {last}"
