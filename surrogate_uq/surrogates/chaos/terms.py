"""Sets of polynomial terms.

A *term* is a row of integers α, its degree in each input, and a set has shape (terms, d). ``highest``, shape (d,), is
the highest degree that each input may have, and ``degree`` limits a term's total degree Σ αᵢ.
"""

import numpy as np
from scipy import special

from ...core.numeric import Array

# These were chosen by trial. benchmarks/accuracy.py would show a change.
_STARTING_NORMS = (1.0, 0.6)  # the q of each starting set; 1 limits the total degree, and less favours few inputs
_HIGHEST_STARTING_DEGREE = 14


def hyperbolic_terms(highest: Array, degree: int, q: float, limit: int) -> Array | None:
    """Return all the terms with Σ αᵢ^q ≤ degree^q, the constant first; None if there are more than ``limit``.

    This is the hyperbolic truncation of Blatman and Sudret (2011). The set is built one input at a time.
    """
    terms = np.zeros((1, len(highest)), int)
    norms = np.zeros(1)  # Σ αᵢ^q of each term
    for k, top in enumerate(highest):
        powers = np.arange(1, min(top, degree) + 1)
        parents, picks = np.nonzero(norms[:, None] + powers**q <= degree**q + 1e-9)
        if len(terms) + len(parents) > limit:
            return None
        children = terms[parents]
        children[:, k] = powers[picks]
        terms = np.vstack([terms, children])
        norms = np.concatenate([norms, norms[parents] + powers[picks] ** q])
    return terms


def starting_sets(highest: Array, degree: int, limit: int) -> list[Array]:
    """Return the linear terms, then the largest total-degree and hyperbolic sets that have at most ``limit`` terms."""
    d = len(highest)
    linear = np.eye(d, dtype=int)[highest > 0]
    sets = [np.vstack([np.zeros(d, int), linear])]
    for q in _STARTING_NORMS:
        largest = None
        for total in range(2, min(degree, _HIGHEST_STARTING_DEGREE) + 1):
            terms = hyperbolic_terms(highest, total, q, limit)
            if terms is None:
                break
            largest = terms
        if largest is not None:
            sets.append(largest)
    return sets


def neighbouring_terms(terms: Array, highest: Array, degree: int) -> Array:
    """Return the allowed terms that are one degree lower, or one or two higher, in one input. Some may be repeated.

    A step of two is needed because symmetry often cancels every other degree.
    """
    d = terms.shape[1]
    unit = np.eye(d, dtype=int)
    steps = np.vstack([unit, 2 * unit, -unit])
    near = (terms[:, None, :] + steps).reshape(-1, d)
    allowed = np.all((near >= 0) & (near <= highest), axis=1) & (near.sum(axis=1) <= degree)
    return near[allowed]


def union_of(*sets: Array) -> Array:
    """Return the terms of all these sets without repeats, sorted by total degree, so that the constant comes first."""
    terms = np.vstack(sets)
    as_bytes = np.ascontiguousarray(terms, np.uint8).view(f"V{terms.shape[1]}").ravel()  # quicker to sort than rows
    _, first_rows = np.unique(as_bytes, return_index=True)
    terms = terms[first_rows]
    return terms[np.argsort(terms.sum(axis=1), kind="stable")]


def prior_costs(terms: Array) -> Array:
    """Return −log of each term's prior probability, which is roughly the log of the number of terms as simple as it."""
    d = terms.shape[1]
    input_counts = np.count_nonzero(terms, axis=1)
    degrees = terms.sum(axis=1)
    choices_of_inputs = special.comb(d, input_counts)
    choices_of_powers = special.comb(np.maximum(degrees, 1), input_counts)
    return np.log(choices_of_inputs * choices_of_powers * np.maximum(input_counts, 1))
