"""The plausible simulators, and the intervals that are read from them, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from support import normals

import surrogate_uq as uq
from surrogate_uq.analyses.posterior.cells import Cells
from surrogate_uq.analyses.posterior.draws import DRAWS, claimed_draws, smooth_errors, validated_draws
from surrogate_uq.analyses.posterior.intervals import half_widths, percentile_offsets

TWO = normals(2)
SAMPLE = TWO.sample(1024, 1)
NORMAL_SCORES = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)


def plane(X):
    return 3 * X[:, 0] + 4 * X[:, 1]


def drawn_errors(trained, scatter=1.0, seed=0):
    """Return each draw less the prediction, at each point of the sample."""
    values = validated_draws(trained, SAMPLE, scatter, np.random.default_rng(seed))(SAMPLE)
    return values[:, 1:] - values[:, :1]


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.fixture(scope="module")
def wavy():
    """A linear fit that misses a fast wave, whose RMS is 1 / √2."""
    X = uq.maximin_lhs(TWO, 100, rng=0)
    return uq.Linear().fit(X, plane(X) + np.sin(40 * X[:, 0])).trained_


def test_a_point_is_in_the_cell_of_the_nearest_site_after_standardising():
    rng = np.random.default_rng(0)
    sites, points = np.split(rng.standard_normal((3050, 2)) * [1, 1000], [50])
    cells = Cells.around(sites, rng)
    distances = cdist(points / sites.std(axis=0), cells.sites / sites.std(axis=0))
    assert distances[np.arange(len(points)), cells.of(points)] == pytest.approx(distances.min(axis=1), abs=1e-4)


@pytest.mark.parametrize("scatter", [0.0, 0.3, 0.8, 1.0])
def test_the_smooth_error_has_the_variance_that_the_cells_leave(scatter):
    errors = smooth_errors(SAMPLE, scatter, 4000, np.random.default_rng(0))(SAMPLE)
    assert np.mean(errors**2) == pytest.approx(1 - scatter**2, rel=0.06)
    assert errors.var(axis=0).mean() == pytest.approx(2 * scatter * (1 - scatter), rel=0.06)


def test_an_exact_fit_is_its_own_every_draw():
    X = uq.maximin_lhs(TWO, 20, rng=0)
    values = validated_draws(uq.Linear().fit(X, plane(X)).trained_, SAMPLE, 1.0, np.random.default_rng(0))(SAMPLE)
    assert values.shape == (len(SAMPLE), 1 + DRAWS)
    assert np.abs(values - plane(SAMPLE)[:, None]).max() < 1e-6


def test_a_draw_is_one_function_wherever_it_is_asked(wavy):
    outputs_at = validated_draws(wavy, SAMPLE, 1.0, np.random.default_rng(0))
    assert outputs_at(SAMPLE[100:110]) == pytest.approx(outputs_at(SAMPLE)[100:110])


def test_draws_err_by_what_the_fit_misses_and_their_mean_as_a_sample_would(wavy):
    errors = drawn_errors(wavy)
    missed = 1 / np.sqrt(2)
    assert 1 < rms(errors) / missed < 1.4  # a little more, since the error's size is itself uncertain
    assert 1 < rms(errors.mean(axis=0)) / (missed / np.sqrt(100)) < 2


def test_with_no_scatter_the_whole_error_is_a_bias(wavy):
    errors = drawn_errors(wavy, scatter=0.0)
    assert rms(errors.mean(axis=0)) == pytest.approx(1 / np.sqrt(2), rel=0.35)


def test_noise_leaves_the_error_of_least_squares_and_not_its_own():
    X = np.repeat(uq.maximin_lhs(TWO, 50, rng=0), 2, axis=0)
    y = plane(X) + np.random.default_rng(0).standard_normal(len(X))
    trained = uq.Linear().fit(X, y).trained_
    errors = drawn_errors(trained)
    assert trained.noisy and rms(errors) < 0.7
    assert 0.8 < rms(errors.mean(axis=0)) * np.sqrt(len(X)) < 2


def test_a_claimed_error_follows_students_law_with_the_claimed_correlation():
    rng = np.random.default_rng(0)
    cells = Cells.around(SAMPLE, rng)

    def mean_std(X):
        return plane(X), np.full(len(X), 2.0)

    def scores(correlation):
        values = claimed_draws(mean_std, cells, correlation, rng)(cells.sites)
        assert np.array_equal(values[:, 0], plane(cells.sites))
        return (values[:, 1:] - values[:, :1]) / 2

    independent = scores(np.eye(len(cells)))
    assert np.quantile(np.abs(independent), 0.95) == pytest.approx(1.2 * stats.t.ppf(0.975, 4), rel=0.05)
    assert np.ptp(scores(np.ones((len(cells), len(cells)))), axis=0).max() < 1e-3


def test_normal_errors_give_the_normal_interval():
    figures = np.append(10, 10 + 2 * NORMAL_SCORES)
    assert half_widths(figures) == pytest.approx(2.1 * 2, rel=0.01)
    assert percentile_offsets(figures) == pytest.approx([-1.96 * 2, 1.96 * 2], rel=0.01)
    figures[-1] = 1e9  # one draw that explodes
    assert half_widths(figures) == pytest.approx(2.1 * 2, rel=0.01)


def test_a_bias_widens_one_side_and_keeps_the_estimate_inside():
    low, high = percentile_offsets(np.append(0, 5 + NORMAL_SCORES))
    assert (low, high) == pytest.approx((-1.96 / 2, 5 + 1.96), rel=0.01)
