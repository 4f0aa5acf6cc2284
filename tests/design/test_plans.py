import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc
from support import BEAM, uniforms

import surrogate_uq as uq


@pytest.mark.parametrize("method", ["maximin", "lhs"])
@pytest.mark.parametrize("n", [1, 2, 37])
def test_each_stratum_of_each_input_holds_one_point(method, n):
    strata = np.floor(BEAM.to_uniform(uq.make_design(BEAM, n, method=method, rng=0)) * n)
    assert np.all(np.sort(strata, axis=0) == np.arange(n)[:, None])


@pytest.mark.parametrize("method", ["maximin", "lhs", "sobol", "halton", "random"])
def test_one_point_one_dimension_and_seeds(method):
    assert uq.make_design(uniforms(1), 1, method=method, rng=0).shape == (1, 1)
    first, again, other = (uq.make_design(uniforms(3), 20, method=method, rng=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)


def test_annealing_doubles_the_distance_of_scipys_optimised_design():
    ours = np.median([pdist(uq.maximin_lhs(uniforms(5), 100, rng=seed)).min() for seed in range(5)])
    assert ours > 0.45 > 1.5 * pdist(qmc.LatinHypercube(5, optimization="random-cd", rng=0).random(100)).min()


def test_a_box_is_covered_evenly_and_keeps_integers_whole():
    X = uq.maximin_lhs(uq.Inputs({"x": uq.laws.normal(0, 1), "k": uq.laws.integer(1, 4)}), 40, space="box", rng=0)
    assert np.diff(np.sort(X[:, 0])) == pytest.approx(2 * 3.719 / 40, rel=1e-3)
    assert np.bincount(X[:, 1].astype(int)).tolist() == [0, 10, 10, 10, 10]


def test_extension_fills_the_gaps_and_sequences_continue():
    inputs = uniforms(3)
    old = uq.maximin_lhs(inputs, 30, rng=0)
    new = uq.extend_design(inputs, old, 30, rng=1)
    assert cdist(old, new).min() > 2 * cdist(old, uq.maximin_lhs(inputs, 30, rng=1)).min()
    whole = uq.make_design(inputs, 16, method="sobol", rng=0)
    assert uq.extend_design(inputs, whole[:5], 11, method="sobol", rng=0) == pytest.approx(whole[5:])


def test_a_box_only_takes_values_that_a_discrete_law_has():
    inputs = uq.Inputs({"a": uq.laws.empirical([10, 20, 50, 20]), "b": uq.laws.empirical([1.5, 2.5, 5.5])})
    assert list(map(set, uq.make_design(inputs, 30, space="box", rng=0).T)) == [{10, 20, 50}, {1.5, 2.5, 5.5}]
