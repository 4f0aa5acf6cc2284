"""The spaces in which kriging may see the inputs.

They are "normal" (standard normal space), "physical" (the inputs' own units), and "log" (those units, with the
logarithm of each positive input). A *law* is an input's distribution.
"""

import numpy as np

from ....core.numeric import Array
from ....inputs.laws.law import Law
from ..problem import Problem

_FARTHEST_USABLE_SCORE = 8.4  # further out a run is on or beyond a law's bound, and its normal score has been clipped


class InputSpaces:
    """``names`` lists the spaces that suit a problem's laws and its runs so far. The first is the default.

    With ``any_law`` the surrogate must serve under other laws too, which rules out standard normal space.
    """

    def __init__(self, problem: Problem, any_law: bool) -> None:
        self.inputs = problem.inputs
        laws = self.inputs.laws.values()
        self.positive = np.array([_has_logarithm(law) for law in laws]) & np.all(problem.X > 0, axis=0)

        is_gaussian = self.inputs.independent and all(law.scipy_name == "norm" for law in laws)
        has_discrete_input = any(law.discrete for law in laws)
        has_clipped_run = np.any(np.abs(problem.U) > _FARTHEST_USABLE_SCORE)
        if any_law:
            self.names = ["physical"]
        elif is_gaussian:  # the two spaces differ only in scale
            self.names = ["normal"]
        elif has_discrete_input or has_clipped_run:
            self.names = ["physical"]
        else:
            self.names = ["physical", "normal"]
        if self.positive.any():
            self.names.append("log")

    def features(self, space: str, U: Array, X: Array | None = None) -> Array:
        """Return the points ``U`` in this space. ``X`` is the same points in physical units, if they are at hand."""
        if space == "normal":
            return U
        if X is None:
            X = self.inputs.at_normal(U)
        if space == "log":
            X = np.where(self.positive, np.log(np.maximum(X, 1e-300)), X)
        return self.inputs.columns.one_hot(X)


def _has_logarithm(law: Law) -> bool:
    """Return whether this input is continuous, and positive at every point that may be asked for."""
    if law.discrete:
        return False
    low, _ = law.support()
    if law.spec["law"] == "choice":  # a search may choose the very bound of a decision
        return low > 0
    return low >= 0
