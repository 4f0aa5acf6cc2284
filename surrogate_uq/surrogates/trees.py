"""Gradient-boosted regression trees, fitted by scikit-learn and kept as plain arrays."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..core.codec import stored_as
from ..core.compiling import compiled
from ..core.errors import require
from ..core.numeric import Array, require_count
from .base import Surrogate
from .common.runs import Runs
from .common.scales import InputScale, OutputScale

# These were chosen by trial. benchmarks/large_data.py would show a change.
_SUBSAMPLE = 0.6  # the share of the runs that each tree sees
_MOST_RUNS_PER_TREE = 1000
_FEW_RUNS = 5  # with no more, each tree sees them all
_FEW_RUNS_FOR_PAIRS = 20  # with no more, a leaf may hold one run, and not at least two
_RUNS_PER_LEAF = 30  # the default depth gives about this many, within its range
_DEFAULT_DEPTH_RANGE = (3, 6)
_TOTAL_LEARNING = 12  # the learning rate times the number of trees
_HIGHEST_LEARNING_RATE = 0.5

_MOST_DEPTH = 12  # every tree is stored with 2^depth leaves


@compiled()
def _sum_of_trees(T: Array, features: Array, thresholds: Array, leaves: Array) -> Array:
    """Return the sum, over the trees of a ``Forest``, of the leaf that each row of ``T`` falls in, shape (m,)."""
    total = np.zeros(len(T))
    split_count = features.shape[1]
    for i in range(len(T)):
        for tree in range(len(leaves)):
            node = 0
            while node < split_count:
                goes_right = T[i, features[tree, node]] > thresholds[tree, node]
                node = 2 * node + 1 + goes_right
            total[i] += leaves[tree, node - split_count]
    return total


@stored_as("trees")
@dataclass(frozen=True)
class Forest:
    """A sum of complete binary trees. The children of node k are 2k + 1 and 2k + 2, and the leaves come last."""

    scale: InputScale
    output: OutputScale
    features: Array  # (trees, 2^depth − 1): the input on which each node splits
    thresholds: Array  # the same shape: a scaled input above this goes to the second child
    leaves: Array  # (trees, 2^depth): their values, on the output's scale
    sigma: float  # the standard deviation of the error, on that scale

    def mean(self, X: Array) -> Array:
        return self.output.inverse(_sum_of_trees(self.scale(X), self.features, self.thresholds, self.leaves))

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
        self.n_trees = n_trees
        self.depth = depth
        self.random_state = random_state

    def _check(self, X: Array, y: Array) -> None:
        require_count("n_trees", self.n_trees)
        if self.depth is not None:
            require_count("depth", self.depth)
            require(self.depth <= _MOST_DEPTH, f"depth is limited to {_MOST_DEPTH}; got {self.depth}.")

    def build(self, runs: Runs, rng: np.random.Generator) -> Forest:
        """Return the trees that scikit-learn fits to the standardised runs, as arrays."""
        scale = InputScale.standardising(runs.X)
        output = OutputScale.standardising(runs.y)
        T = scale(runs.X)
        t = output(runs.y)
        model = self._regressor(len(runs), rng).fit(T, t)

        trees = [_complete_tree(estimator.tree_, model.max_depth) for estimator in model.estimators_[:, 0]]
        features = np.array([tree.features for tree in trees])
        thresholds = np.array([tree.thresholds for tree in trees])
        leaves = np.array([tree.leaves for tree in trees]) * model.learning_rate
        # Trees fit their own runs closely, so the residuals are doubled. The folds calibrate this guess.
        sigma = 2 * float(np.std(t - model.predict(T))) + 1e-9
        return Forest(scale, output, features, thresholds, leaves, sigma)

    def _regressor(self, n: int, rng: np.random.Generator) -> Any:
        """Return the unfitted scikit-learn estimator, with its settings for ``n`` runs."""
        from sklearn.ensemble import GradientBoostingRegressor

        depth = self.depth or int(np.clip(np.log2(n / _RUNS_PER_LEAF), *_DEFAULT_DEPTH_RANGE))
        subsample = 1.0
        if n > _FEW_RUNS:
            subsample = min(_SUBSAMPLE, _MOST_RUNS_PER_TREE / n)
        least_runs_per_leaf = 1
        if n > _FEW_RUNS_FOR_PAIRS:
            least_runs_per_leaf = 2
        return GradientBoostingRegressor(
            n_estimators=self.n_trees,
            learning_rate=min(_TOTAL_LEARNING / self.n_trees, _HIGHEST_LEARNING_RATE),
            max_depth=depth,
            init="zero",
            subsample=subsample,
            min_samples_leaf=least_runs_per_leaf,
            random_state=int(rng.integers(2**31)),
        )


class _Tree(NamedTuple):
    """One complete binary tree, as one row of each array of a ``Forest``."""

    features: Array
    thresholds: Array
    leaves: Array


def _complete_tree(tree: Any, depth: int) -> _Tree:
    """Return a scikit-learn tree as a complete one of this depth. An early leaf becomes both of its own children.

    scikit-learn gives a leaf negative numbers for its children and its feature.
    """
    nodes = np.zeros(1, int)  # those of the present level, by scikit-learn's numbers
    levels = []
    for _ in range(depth):
        levels.append(nodes)
        children = np.column_stack([tree.children_left[nodes], tree.children_right[nodes]])
        nodes = np.where(children < 0, nodes[:, None], children).ravel()
    splits = np.concatenate(levels)
    return _Tree(np.maximum(tree.feature[splits], 0), tree.threshold[splits], tree.value[nodes, 0, 0])
