"""A number and a curve meet the same protocol, and give a plane's closed forms through it."""

import numpy as np
import pytest

import surrogate_uq as uq
from surrogate_uq.analyses.posterior.curve import posterior_of
from surrogate_uq.analyses.posterior.gaps import GapSample
from surrogate_uq.analyses.posterior.protocol import Mode, Posterior
from surrogate_uq.analyses.posterior.replicates import sample_size

INPUTS = uq.Inputs({"a": uq.laws.normal(0, 1), "fixed": 2.0, "b": uq.laws.normal(0, 1)})
DESIGN = uq.maximin_lhs(INPUTS, 60, rng=0)
POINTS = INPUTS.varying.sample(4000, 1)
# At each position, the output is the plane times this factor.
SHAPES = {"number": np.ones(1), "curve of one position": np.ones(1), "curve": np.array([1.0, 2.0, 3.0])}

pytestmark = pytest.mark.filterwarnings("ignore::surrogate_uq.SurrogateWarning")
each_kind = pytest.mark.parametrize("kind", SHAPES)


def plane(X):
    """Return 3 a + 4 b, whose standard deviation is 5, with or without the constant's column."""
    return 3 * X[:, 0] + 4 * X[:, -1]


def fitted(kind, X, y, inputs=INPUTS):
    if kind == "number":
        return posterior_of(uq.Linear().fit(X, y), inputs)
    return posterior_of(uq.FieldSurrogate(uq.Linear()).fit(X, np.outer(y, SHAPES[kind])), inputs)


def outputs(posterior, coefficients):
    return np.concatenate(list(posterior.expanded(coefficients)), axis=-1)


def members(protocol):
    return [name for name in vars(protocol) if not name.startswith("_")]


@each_kind
def test_an_exact_fit_gives_the_plane_in_every_form(kind):
    posterior = fitted(kind, DESIGN, plane(DESIGN))
    assert all(hasattr(posterior, name) for name in members(Posterior))
    assert all(hasattr(mode, name) for mode in posterior.modes for name in members(Mode))

    rng = np.random.default_rng(0)
    truth = np.outer(plane(POINTS), SHAPES[kind])
    assert np.abs(outputs(posterior, posterior.coefficients(POINTS)) - truth).max() < 1e-6
    assert np.abs(outputs(posterior, posterior.realised(POINTS, rng)) - truth).max() < 1e-6
    assert np.abs(outputs(posterior, posterior.draws(rng)(POINTS)) - truth[:, None]).max() < 1e-5
    assert not posterior.noise(POINTS, rng).any()
    assert posterior.relative_error < 1e-6 and posterior.validation.q2 == pytest.approx(1)
    assert len(posterior.weights) == len(SHAPES[kind]) and len(posterior.error_shares) == len(posterior.modes)


@each_kind
def test_names_features_and_runs_allow_for_the_constant(kind):
    posterior = fitted(kind, DESIGN, plane(DESIGN))
    assert posterior.inputs.names == ["a", "b"]
    assert list(posterior.by_name([("b", 2), ("a", 1)], 0).items()) == [("a", 1), ("fixed", 0), ("b", 2)]
    assert np.array_equal(posterior.features(DESIGN[:, [0, 2]]), posterior.fitted_runs.X)
    assert set(map(tuple, posterior.design_points)) == set(map(tuple, DESIGN[:, [0, 2]]))
    assert not posterior.gaps and posterior.unsettled is None and posterior.stated_bounds == (-np.inf, np.inf)

    elsewhere = uq.Inputs(dict(INPUTS.laws) | {"fixed": 3.0})
    assert fitted(kind, DESIGN, plane(DESIGN), elsewhere).design_points is None


@each_kind
def test_residuals_give_back_the_variance_that_the_fit_misses(kind):
    posterior = fitted(kind, DESIGN, plane(DESIGN) + 2 * np.sin(40 * DESIGN[:, 0]))  # a wave of variance 2
    realised = outputs(posterior, posterior.realised(POINTS, np.random.default_rng(0)))
    predicted = outputs(posterior, posterior.coefficients(POINTS))
    assert posterior.relative_error == pytest.approx(np.sqrt(2 / 27), rel=0.2)
    if kind == "number":  # a curve's wave lies within its one mode, and is left to the draws
        assert np.std(realised - predicted) == pytest.approx(np.sqrt(2), rel=0.2)
    drawn = outputs(posterior, posterior.draws(np.random.default_rng(0))(POINTS))
    errors = drawn[:, 1:] - drawn[:, :1]
    assert np.sqrt(np.mean(errors**2, axis=(0, 1))) == pytest.approx(np.sqrt(2) * SHAPES[kind], rel=0.35)


@each_kind
def test_replicates_give_the_noise_at_each_position(kind):
    X = np.repeat(DESIGN, 3, axis=0)
    posterior = fitted(kind, X, plane(X) + 0.5 * np.random.default_rng(0).standard_normal(len(X)))
    rng = np.random.default_rng(1)
    predicted = posterior.coefficients(POINTS)
    noise = outputs(posterior, predicted + posterior.noise(POINTS, rng)) - outputs(posterior, predicted)
    assert noise.std(axis=0) == pytest.approx(0.5 * SHAPES[kind], rel=0.15)
    sizes = posterior.noise_sizes(2000, rng)
    assert sizes[0] == 1 and np.log(sizes).std() == pytest.approx(1 / np.sqrt(len(X)), rel=0.1)


@pytest.mark.parametrize("kind", ["number", "curve"])
def test_manskis_bounds_on_the_mean_span_the_gaps_probability_times_the_range(kind):
    posterior = fitted(kind, DESIGN, plane(DESIGN))
    predicted = posterior.coefficients(POINTS)
    crashed = POINTS[:, 0] > 1
    bounds = GapSample(posterior, predicted, crashed, censored=np.zeros(len(POINTS), int)).manski_bounds([0.5])
    width = bounds.below[0] + bounds.above[0]
    assert width == pytest.approx(crashed.mean() * np.ptp(plane(POINTS)) * SHAPES[kind])


def test_a_function_has_no_error_and_no_runs():
    posterior = posterior_of(plane, INPUTS)
    assert np.array_equal(posterior.realised(POINTS, np.random.default_rng(0))[:, 0], plane(POINTS))
    assert not (posterior.uncertain or posterior.is_surrogate or posterior.warnings())
    assert posterior.validation is posterior.fitted_runs is posterior.design_points is posterior.beyond_runs is None


def test_only_a_curve_cuts_the_default_sample_and_a_simulator_gets_none():
    curve = fitted("curve", DESIGN, plane(DESIGN))
    assert sample_size(fitted("number", DESIGN, plane(DESIGN)), None, 2**18) == 2**18
    assert sample_size(curve, None, 2**18) == 2**14 and sample_size(curve, 2**18, 64) == 2**18
    simulator = posterior_of(uq.Simulator(lambda a, fixed, b: a + b, INPUTS), INPUTS)
    with pytest.raises(uq.InputError, match="costs 4 n runs"):
        sample_size(simulator, None, 1024, calls=4)
