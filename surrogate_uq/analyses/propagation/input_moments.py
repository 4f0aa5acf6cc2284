"""The inputs' moments, as a Taylor expansion needs them."""

import numpy as np
from scipy import stats

from ...core.errors import require
from ...core.numeric import Array
from ...core.streams import normal_stream
from ...inputs.copulas.rosenblatt import Elliptical
from ...inputs.joint import Inputs
from ...inputs.laws.law import Law

_POINTS = 2**16  # of the sample that gives the moments which have no closed form


def standard_uncertainty(name: str, law: Law) -> tuple[float, float]:
    """Return an input's value and standard uncertainty, in the sense of the GUM (JCGM 100).

    For the mean of n measurements, that is s / √n and not the standard deviation of Student's law, since the degrees of
    freedom are counted apart.
    """
    if law.spec["law"] == "measured_mean" and "truncate" not in law.spec:
        return float(np.mean(law.spec["sample"])), float(stats.sem(law.spec["sample"]))
    require(
        np.isfinite(law.std()),
        f"input '{name}' has no finite variance, so Taylor's moments do not exist. Use propagate.",
    )
    return law.mean(), law.std()


class InputMoments:
    """The inputs' ``means``, ``stds`` and ``covariance``, and the covariance of quadratic functions of the inputs.

    ``sample`` holds points of the joint law if some inputs depend on each other without being jointly normal.
    """

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.means, self.stds = np.array([standard_uncertainty(name, law) for name, law in inputs.laws.items()]).T
        self.sample: Array | None = None
        laws = list(inputs.laws.values())
        correlation = np.eye(len(laws))
        for columns, transform in inputs.dependence.blocks:
            normal_margins = all(laws[k].scipy_name == "norm" for k in columns)
            if normal_margins and isinstance(transform, Elliptical) and transform.df is None:
                block = transform.correlation
            else:
                block = np.corrcoef(self._drawn_sample()[:, columns].T)
            correlation[np.ix_(columns, columns)] = block
        self.covariance = correlation * np.outer(self.stds, self.stds)

    def _drawn_sample(self) -> Array:
        """Return ``sample``, which is drawn at the first call."""
        if self.sample is None:
            stream = normal_stream(len(self.inputs), np.random.default_rng(0))
            self.sample = self.inputs.at_normal(stream(_POINTS))
        return self.sample

    def of_quadratics(self, gradients: Array, hessians: Array) -> Array:
        """Return the covariance (outputs, outputs) of gᵀδ + ½ δᵀHδ, where δ = X − mean.

        The ``gradients`` g have the shape (outputs, d), and the ``hessians`` H the shape (outputs, d, d).
        """
        linear = gradients @ self.covariance @ gradients.T
        if not hessians.any():
            return linear
        if self.sample is not None:  # only what the second order adds is sampled
            delta = self.sample - self.means
            first = gradients @ delta.T
            second = np.einsum("ni,oij,nj->on", delta, hessians, delta, optimize=True) / 2
            return linear + np.atleast_2d(np.cov(first + second) - np.cov(first))

        # For normal inputs, Isserlis' theorem gives ½ tr(H Σ H′ Σ). The others are independent, and add the terms of
        # their own third and fourth cumulants.
        third, fourth = self._higher_cumulants()
        products = hessians @ self.covariance
        if_normal = linear + np.einsum("aij,bji->ab", products, products) / 2
        diagonals = np.einsum("oii->oi", hessians)
        of_skewness = (gradients * third) @ diagonals.T / 2
        of_kurtosis = (diagonals * fourth) @ diagonals.T / 4
        return if_normal + of_skewness + of_skewness.T + of_kurtosis

    def _higher_cumulants(self) -> tuple[Array, Array]:
        """Return each input's third and fourth cumulant, each of shape (d,). A measured mean counts as normal."""
        third = np.zeros(len(self.means))
        fourth = np.zeros(len(self.means))
        for k, (name, law) in enumerate(self.inputs.laws.items()):
            if law.scipy_name == "norm" or law.spec["law"] == "measured_mean":
                continue
            third[k] = law.moment(3, self.means[k])
            fourth_moment = law.moment(4, self.means[k])
            require(
                np.isfinite(fourth_moment), f"input '{name}' has no finite fourth moment. Use order 1, or propagate."
            )
            fourth[k] = fourth_moment - 3 * self.stds[k] ** 4
        return third, fourth
