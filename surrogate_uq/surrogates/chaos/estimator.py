"""Sparse adaptive polynomial chaos.

A *term* is a product of one polynomial of each input, and is written as its degree in each. An input's *law* is its
distribution.
"""

from typing import Any

import numpy as np

from ...core.errors import require, require_choice
from ...core.numeric import Array, require_count
from ...inputs.joint import Inputs
from ..base import Surrogate, TransformParameter
from ..common.fits import Expansion
from ..common.polynomials import MOST_TERMS, Basis, orthonormal_basis
from ..common.runs import Runs
from ..common.scales import OutputScale, one_signed, worth_a_log
from .sparse import fit_sparse
from .stepwise import least_squares
from .taming import tamed
from .terms import hyperbolic_terms

_HIGHEST_DEFAULT_DEGREE = 20
_HIGHEST_ALLOWED_DEGREE = 60
_RARELY = 1e-3  # an input that is 0 or less with a lower probability than this still gets a logarithm


def loggable(runs: Runs) -> Array:
    """Mark the inputs that are positive in the runs and, as far as their laws are known, nearly always."""
    positive = worth_a_log(runs.X)
    laws = runs.laws
    if laws is None:
        return positive
    return positive & np.array([law.cdf(0.0) < _RARELY for law in laws])


class PolynomialChaos(TransformParameter, Surrogate):
    """An expansion on polynomials orthonormal to each input's law.

    Parameters
    ----------
    inputs : Inputs, optional
        Without it, the polynomials are orthonormal to the training data's columns.
    degree : int, optional
        The highest total degree. By default it adapts, up to 20.
    sparse : bool
        With False, every term up to ``degree`` is fitted by least squares.
    q : float
        With ``sparse=False``, keep only terms with Σ αᵢ^q ≤ degree^q.
    transform : None or "log"
        Expand the logarithm of a one-signed output, in the logarithms of the positive inputs. Moments and Sobol'
        indices then come from sampling instead of the coefficients.
    random_state : int

    Attributes
    ----------
    terms_ : array (terms, d)
        Each term's degree in each input; the constant is first.
    coef_ : array (terms,)

    References
    ----------
    Birmele, *Incertitudes*, course notes, M2 CSMI, 2022, section 6.3.

    Examples
    --------
    >>> X = np.linspace(0, 1, 30)[:, None]
    >>> model = uq.PolynomialChaos().fit(X, X[:, 0] ** 2)
    >>> model.predict([[0.5]]).round(2).tolist()
    [0.25]
    """

    def __init__(
        self,
        inputs: Inputs | None = None,
        *,
        degree: int | None = None,
        sparse: bool = True,
        q: float = 1.0,
        transform: str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.inputs = inputs
        self.degree = degree
        self.sparse = sparse
        self.q = q
        self.transform = transform
        self.random_state = random_state

    def _check(self, X: Array, y: Array) -> None:
        """Refuse bad parameters, and the logarithm of an output that has none."""
        if self.degree is not None:
            require_count("degree", self.degree)
            require(
                self.degree <= _HIGHEST_ALLOWED_DEGREE,
                f"degree is limited to {_HIGHEST_ALLOWED_DEGREE}; got {self.degree}.",
            )
        require(self.sparse or self.degree, "sparse=False needs a degree.")
        require(0 < self.q <= 1, f"q must be above 0 and at most 1; got {self.q}.")
        if self._transform is not None:
            require_choice("transform", self._transform, ["log"])
            require(np.all(y > 0) or np.all(y < 0), "the output changes sign or reaches zero, so it has no logarithm.")

    def build(self, runs: Runs, rng: np.random.Generator) -> Expansion:
        """Return the expansion. It is kept in the runs' memo, since kriging on a chaos trend asks for it too."""
        key = ("chaos", self.degree, self.sparse, self.q, self._transform, self.alone)
        if key not in runs.memo:
            runs.memo[key] = self._expansion(runs, rng)
        return runs.memo[key]

    def _expansion(self, runs: Runs, rng: np.random.Generator) -> Expansion:
        """Make the orthonormal basis, choose its terms, and fit their coefficients."""
        log = self._transform == "log" and one_signed(runs.y)
        logged_inputs = loggable(runs) if log else None
        degree = self.degree or _HIGHEST_DEFAULT_DEGREE
        basis = orthonormal_basis(runs.X, runs.laws, degree, logged_inputs)
        output = OutputScale.standardising(runs.y, log)
        t = output(runs.y)
        if self.sparse:
            terms, fit = fit_sparse(basis, runs.X, t, degree, rng, may_shrink=self.alone)
        else:
            terms = self._all_terms(basis, runs.X)
            fit = least_squares(basis.with_terms(terms).matrix(runs.X), t)

        words = f"polynomial chaos with {len(terms)} terms up to degree {terms.sum(axis=1).max()}"
        if log:
            words += ", on logarithms"
        # An expansion adds each point's leverage to σ² itself. So the part of the leave-one-out error that comes from
        # estimating p coefficients, a factor of about (n + p) / (n − p), is taken out.
        n = len(t)
        p = fit.root.shape[1]
        sigma = np.sqrt(fit.error * max(n - p, 1) / (n + p))
        expansion = Expansion(basis.with_terms(terms), fit.coefficients, output, sigma, fit.root, words)
        if self.sparse:
            return tamed(expansion, runs, fit.error)
        return expansion

    def _all_terms(self, basis: Basis, X: Array) -> Array:
        """Return every term within ``degree`` and ``q``, shape (terms, d). Refuse more than the runs determine."""
        assert self.degree is not None
        terms = hyperbolic_terms(basis.highest, self.degree, self.q, min(len(X), MOST_TERMS))
        cure = "Lower degree or q, or leave sparse=True."
        require(terms is not None, f"degree {self.degree} has more terms than the {len(X)} runs. {cure}")
        assert terms is not None
        rank = np.linalg.matrix_rank(basis.with_terms(terms).matrix(X))
        require(rank == len(terms), f"the runs determine only {rank} of the {len(terms)} terms. {cure}")
        return terms

    @property
    def terms_(self) -> Array:
        fit = self.trained_.fit
        if isinstance(fit, Expansion):
            return fit.basis.terms
        return np.zeros((1, self.trained_.runs.X.shape[1]), int)  # the output is a constant

    @property
    def coef_(self) -> Array:
        fit = self.trained_.fit
        if isinstance(fit, Expansion):
            return physical_coefficients(fit)
        return fit.mean(self.trained_.runs.X[:1])  # the output is a constant

    def to_chaospy(self) -> Any:
        """Return the expansion as a chaospy polynomial of the inputs. It must not involve a logarithm."""
        import chaospy

        require(not self.several, "to_chaospy() takes one output; use estimators_[k].")
        require(not self.columns_.levels, "to_chaospy() takes no categories.")
        fit = self.trained_.fit
        if not isinstance(fit, Expansion):
            return chaospy.polynomial(self.coef_[0])
        basis = fit.basis
        transformed_inputs = basis.scale.kind > 0
        require(
            not fit.output.log_sign and not np.any(basis.terms[:, transformed_inputs]),
            "this expansion is in the logarithm of an input or of the output, so it is no polynomial of the inputs.",
        )
        variables = chaospy.variable(self.n_features_in_, asarray=True)
        by_input = [_polynomials_of_input(basis, k, x) for k, x in enumerate(variables)]
        total = chaospy.polynomial(0.0)
        for term, coefficient in zip(basis.terms, self.coef_):
            product = coefficient
            for polynomials, degree in zip(by_input, term):
                product = polynomials[degree] * product
            total = total + product
        return total


def _polynomials_of_input(basis: Basis, k: int, x: Any) -> list[Any]:
    """Return the polynomials of input ``k`` in the chaospy variable ``x``, by degree, up to the highest used."""
    t = (x - basis.scale.centre[k]) * basis.scale.factor[k]
    zero = x * 0.0
    polynomials = [zero, zero + 1]  # the three-term recurrence starts from those of degrees −1 and 0
    for shift, gain, drag in basis.recurrence[k, : basis.terms[:, k].max()]:
        polynomials.append((t - shift) * polynomials[-1] * gain - polynomials[-2] * drag)
    return polynomials[1:]


def physical_coefficients(fit: Expansion) -> Array:
    """Return the coefficients, shape (terms,), in the units of the output or of its logarithm, not standardised."""
    coefficients = fit.coefficients * fit.output.size
    coefficients[0] += fit.output.centre
    return coefficients
