"""The inputs' moments, as a Taylor expansion needs them."""

import numpy as np
from scipy import stats

from ...core.errors import require
from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.copulas.rosenblatt import Elliptical
from ...inputs.joint import Inputs
from ...inputs.laws.law import Law


def standard_uncertainty(name: str, law: Law) -> tuple[float, float]:
    """Value and standard uncertainty. For a measured mean the GUM takes s / √n, and counts its degrees of freedom."""
    if law.spec["law"] == "measured_mean" and "truncate" not in law.spec:
        return float(np.mean(law.spec["sample"])), float(stats.sem(law.spec["sample"]))
    require(
        np.isfinite(law.std()),
        f"input '{name}' has no finite variance, so Taylor's moments do not exist. Use propagate.",
    )
    return law.mean(), law.std()


class InputMoments:
    """The inputs' moments, and the covariance of quadratic functions of them."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, laws = inputs, list(inputs.laws.values())
        self.means, self.stds = np.array([standard_uncertainty(*item) for item in inputs.laws.items()]).T
        correlation, self.sample = np.eye(len(laws)), None
        for columns, transform in inputs.dependence.blocks:
            gaussian = isinstance(transform, Elliptical) and transform.df is None
            if gaussian and all(laws[k].scipy_name == "norm" for k in columns):
                block = transform.correlation
            else:
                if self.sample is None:
                    self.sample = inputs.at_normal(normal_stream(len(laws), np.random.default_rng(0))(2**16))
                block = np.corrcoef(self.sample[:, columns].T)
            correlation[np.ix_(columns, columns)] = block
        self.covariance = correlation * np.outer(self.stds, self.stds)

    def of_quadratics(self, gradients: Array, hessians: Array) -> Array:
        """Cov(gᵀδ + ½ δᵀHδ) between outputs, where δ = X − mean."""
        linear = gradients @ self.covariance @ gradients.T
        if not hessians.any():
            return linear
        if self.sample is not None:
            delta = self.sample - self.means
            first, second = gradients @ delta.T, np.einsum("ni,oij,nj->on", delta, hessians, delta, optimize=True) / 2
            return linear + np.atleast_2d(np.cov(first + second) - np.cov(first))
        third, excess = np.zeros((2, len(self.means)))
        for k, law in enumerate(self.inputs.laws.values()):
            if law.scipy_name != "norm" and law.spec["law"] != "measured_mean":
                third[k], fourth = (law.moment(power, self.means[k]) for power in (3, 4))
                excess[k] = fourth - 3 * self.stds[k] ** 4
                require(
                    np.isfinite(fourth),
                    f"input '{self.inputs.names[k]}' has no finite fourth moment. Use order 1, or propagate.",
                )
        products, diagonals = hessians @ self.covariance, np.einsum("oii->oi", hessians)
        skew = (gradients * third) @ diagonals.T / 2
        if_gaussian = linear + np.einsum("aij,bji->ab", products, products) / 2
        return if_gaussian + skew + skew.T + (diagonals * excess) @ diagonals.T / 4
