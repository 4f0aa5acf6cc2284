"""Gradient-boosted regression trees, fitted by scikit-learn and kept as plain arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.codec import stored_as
from ..core.compiling import compiled
from ..core.errors import require
from ..core.numeric import Array, require_count
from .base import Surrogate
from .common.runs import Runs
from .common.scales import InputScale, OutputScale

_ROWS_PER_TREE = 1000  # at most
_SUBSAMPLE = 0.6


@compiled()
def _summed(T: Array, features: Array, thresholds: Array, leaves: Array) -> Array:
    total, inner = np.zeros(len(T)), features.shape[1]
    for i in range(len(T)):
        for tree in range(len(leaves)):
            node = 0
            while node < inner:
                node = 2 * node + 1 + (T[i, features[tree, node]] > thresholds[tree, node])
            total[i] += leaves[tree, node - inner]
    return total


@stored_as("trees")
@dataclass(frozen=True)
class Forest:
    """Complete binary trees, a row each: the children of node k are 2k + 1 and 2k + 2."""

    scale: InputScale
    output: OutputScale
    features: Array
    thresholds: Array
    leaves: Array
    sigma: float

    def mean(self, X: Array) -> Array:
        return self.output.inverse(_summed(self.scale(X), self.features, self.thresholds, self.leaves))

    def mean_std(self, X: Array) -> tuple[Array, Array]:
        return self.mean(X), np.full(len(X), self.sigma * self.output.size)

    def describe(self) -> str:
        return f"{len(self.leaves)} boosted trees of depth {int(np.log2(self.leaves.shape[1]))}"


class BoostedTrees(Surrogate):
    """Gradient-boosted trees, for outputs with steps and thresholds. They are flat beyond the runs.

    Parameters
    ----------
    n_trees : int
    depth : int, optional
        By default 3, and more with thousands of runs.
    random_state : int

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> model = uq.BoostedTrees().fit(X, 2.0 * (X[:, 0] > 0.2))
    >>> model.predict([[0.5]]).round(1).tolist()
    [2.0]
    """

    def __init__(self, *, n_trees: int = 100, depth: int | None = None, random_state: Any = 0) -> None:
        self.n_trees, self.depth, self.random_state = n_trees, depth, random_state

    def _check(self, X: Array, y: Array) -> None:
        require_count("n_trees", self.n_trees)
        require_count("depth", 1 if self.depth is None else self.depth)
        require((self.depth or 1) <= 12, f"depth is limited to 12; got {self.depth}.")

    def build(self, runs: Runs, rng: np.random.Generator) -> Forest:
        from sklearn.ensemble import GradientBoostingRegressor

        scale, output, n = InputScale.standardising(runs.X), OutputScale.standardising(runs.y), len(runs)
        T, t, depth = scale(runs.X), output(runs.y), self.depth or int(np.clip(np.log2(n / 30), 3, 6))
        model = GradientBoostingRegressor(
            n_estimators=self.n_trees, learning_rate=min(12 / self.n_trees, 0.5), max_depth=depth, init="zero",
            subsample=min(_SUBSAMPLE, _ROWS_PER_TREE / n) if n > 5 else 1.0, min_samples_leaf=2 if n > 20 else 1,
            random_state=int(rng.integers(2**31)),
        ).fit(T, t)  # fmt: skip
        features, thresholds, leaves = map(
            np.array, zip(*(_completed(tree.tree_, depth) for (tree,) in model.estimators_))
        )
        # Trees fit their own runs closely; the folds calibrate this.
        sigma = 2 * float(np.std(t - model.predict(T))) + 1e-9
        return Forest(scale, output, features, thresholds, leaves * model.learning_rate, sigma)


def _completed(tree: Any, depth: int) -> tuple[Array, Array, Array]:
    """An early leaf becomes both of its own children."""
    nodes, inner = np.zeros(1, int), []
    for _ in range(depth):
        inner.append(nodes)
        children = np.column_stack([tree.children_left[nodes], tree.children_right[nodes]])
        nodes = np.where(children < 0, nodes[:, None], children).ravel()
    splits = np.concatenate(inner)
    return np.maximum(tree.feature[splits], 0), tree.threshold[splits], tree.value[nodes, 0, 0]
