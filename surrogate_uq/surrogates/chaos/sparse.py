"""Fitting a sparse expansion without ever listing a full basis.

Terms are chosen stepwise from a few starting sets, and then from the neighbours of those already chosen. A set of terms
has shape (terms, d), and holds each term's degree in each input. ``X``, shape (n, d), holds the runs' inputs, and
``t``, shape (n,), their standardised outputs.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.numeric import Array
from ..common.polynomials import Basis
from .shrinkage import shrunk_coefficients
from .stepwise import LeastSquares, least_squares, select_columns
from .terms import neighbouring_terms, prior_costs, starting_sets, union_of

# Limits for the sake of time. benchmarks/speed.py would show a change.
_MOST_SEARCHED_RUNS = 500  # on which terms are sought
_MOST_EXTENDING_RUNS = 3000  # on which the best set is then extended once, before it is fitted to all the runs
_MOST_TERMS = 400
_CANDIDATES_PER_RUN = 12  # in a starting set
_CANDIDATES_RANGE = (300, 2500)  # whatever that comes to, the limit is within this range
_MOST_GROWTH_STEPS = 12
_MOST_SHRUNK_RUNS = 600
_MOST_SHRUNK_TERMS = 800  # besides the selected ones
_MOST_SIMPLE_TERMS = 300  # in a set of low degree that is offered for shrinking

# These were chosen by trial. benchmarks/accuracy.py would show a change.
_TERMS_PER_RUN = 0.7  # at most
_LEAST_GAIN = 0.5  # by which a step of growth must lower the cost
_TEMPERATURE = 0.3  # times the number of runs: a selection whose cost is higher by this has 1 / e of the weight
_LEAST_WEIGHT = 0.1  # of a selection that is averaged, over that of the best
_SELECTION_BIAS = 2  # about the factor by which choosing the terms lowers their leave-one-out error
_LEAST_SHRUNK_SHARE = 0.05  # in the blend of the shrunk fit with the sparse one
_NEGLIGIBLE = 0.02  # terms are dropped if all of them together could add only this share to the RMS error

_EXACT = 1e-13  # a mean squared error that shrinking cannot improve


class _Selection(NamedTuple):
    """A set of terms that stepwise regression has chosen, and its cost, of which lower is better.

    The cost is generalised cross-validation on the scale of a negative log likelihood, plus a prior cost for each term.
    So its differences grow with the number of runs.
    """

    terms: Array
    cost: float


def fit_sparse(
    basis: Basis, X: Array, t: Array, degree: int, rng: np.random.Generator, may_shrink: bool
) -> tuple[Array, LeastSquares]:
    """Return terms up to a total ``degree``, and their fit.

    Greedy selection is unstable, so the selections that do about as well as the best are averaged. Where the
    coefficients decay smoothly instead of being sparse, a shrunk fit on the surrounding terms takes over, if
    ``may_shrink``. A caller that also tries kriging, which suits such outputs too, can turn that off.
    """
    selections, weights = _good_selections(basis, X, t, degree, rng)
    best = least_squares(basis.with_terms(selections[0]).matrix(X), t)
    terms = union_of(*selections)
    shrinking = may_shrink and len(t) <= _MOST_SHRUNK_RUNS and best.error > _EXACT
    if shrinking:
        terms = _with_surrounding_terms(terms, basis.highest, degree)

    A = basis.with_terms(terms).matrix(X)
    coefficients = np.zeros(len(terms))
    for selection, weight in zip(selections, weights):
        columns = _positions(selection, terms)
        coefficients[columns] += weight * least_squares(A[:, columns], t).coefficients

    error = best.error
    if shrinking:
        shrunk, shrunk_error = shrunk_coefficients(A, t, terms)
        sparse_error = _SELECTION_BIAS * best.error
        shrunk_share = 1 / (1 + (shrunk_error / sparse_error) ** 2)
        if shrunk_share > _LEAST_SHRUNK_SHARE:
            coefficients += shrunk_share * (shrunk - coefficients)
            error = min(shrunk_error, sparse_error)

    # The leverages stay those of the best selection, whose terms are always kept. They come from ``root``, for which
    # (AᵀA)⁻¹ = root rootᵀ over those terms.
    root = np.zeros((len(terms), len(selections[0])))
    root[_positions(selections[0], terms)] = best.root
    kept = root.any(axis=1) | (np.abs(coefficients) > _NEGLIGIBLE * np.sqrt(error / len(terms)))
    return terms[kept], replace(best, coefficients=coefficients[kept], root=root[kept], error=error)


def _good_selections(
    basis: Basis, X: Array, t: Array, degree: int, rng: np.random.Generator
) -> tuple[list[Array], Array]:
    """Return the sets of terms that are to be averaged, the best first, and their weights, which sum to 1."""
    n = len(t)
    if n > _MOST_SEARCHED_RUNS:
        order = rng.permutation(n)
        rows = order[:_MOST_SEARCHED_RUNS]
        best = _Selector(basis, X[rows], t[rows], degree).search()[0]
        rows = order[:_MOST_EXTENDING_RUNS]
        extended = _Selector(basis, X[rows], t[rows], degree).select_around(best.terms)
        return [extended.terms], np.ones(1)

    selections = _Selector(basis, X, t, degree).search()
    least_cost = selections[0].cost
    weights = np.array([np.exp((least_cost - selection.cost) / (_TEMPERATURE * n)) for selection in selections])
    weights = weights[weights > _LEAST_WEIGHT]
    return [selection.terms for selection in selections[: len(weights)]], weights / weights.sum()


class _Selector:
    """The stepwise choice of terms, up to a total ``degree``, on one set of runs."""

    def __init__(self, basis: Basis, X: Array, t: Array, degree: int) -> None:
        self.basis = basis
        self.X = X
        self.t = t
        self.degree = degree
        self.most_terms = int(np.clip(_TERMS_PER_RUN * len(t), 2, _MOST_TERMS))
        self.most_candidates = int(np.clip(_CANDIDATES_PER_RUN * len(t), *_CANDIDATES_RANGE))

    def search(self) -> list[_Selection]:
        """Return a selection grown from each starting set, and one made around all of those, the best first."""
        starts = starting_sets(self.basis.highest, self.degree, self.most_candidates)
        selections = [self._grow(start) for start in starts]
        all_chosen = union_of(*[selection.terms for selection in selections])
        selections.append(self.select_around(all_chosen))
        return sorted(selections, key=lambda selection: selection.cost)

    def _grow(self, start: Array) -> _Selection:
        """Select among the terms ``start``, and then around the chosen ones for as long as that pays."""
        selection = self._select(union_of(start))
        for _ in range(_MOST_GROWTH_STEPS):
            grown = self.select_around(selection.terms)
            if grown.cost > selection.cost - _LEAST_GAIN:
                break
            selection = grown
        return selection

    def select_around(self, terms: Array) -> _Selection:
        """Select among these terms and their neighbours."""
        near = neighbouring_terms(terms, self.basis.highest, self.degree)
        return self._select(union_of(terms, near[: 2 * self.most_candidates]))

    def _select(self, candidates: Array) -> _Selection:
        """Select among the ``candidates``, which are distinct and begin with the constant."""
        A = self.basis.with_terms(candidates).matrix(self.X)
        columns, cost = select_columns(A, self.t, prior_costs(candidates), min(self.most_terms, len(candidates)))
        return _Selection(candidates[columns], cost)


def _with_surrounding_terms(terms: Array, highest: Array, degree: int) -> Array:
    """Return the ``terms``, with the simplest among their neighbours and the terms of low degree."""
    # The first two sets are the linear terms and, if one is small enough, the largest set of a total degree.
    low_degree = starting_sets(highest, degree, _MOST_SIMPLE_TERMS)[:2]
    surrounding = union_of(neighbouring_terms(terms, highest, degree), *low_degree)
    simplest_first = np.argsort(prior_costs(surrounding), kind="stable")
    return union_of(terms, surrounding[simplest_first[:_MOST_SHRUNK_TERMS]])


def _positions(some: Array, terms: Array) -> list[int]:
    """Return the row of ``terms`` that holds each of the terms ``some``."""
    row_of = {term.tobytes(): row for row, term in enumerate(terms)}
    return [row_of[term.tobytes()] for term in some]
