import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from support import BEAM, BEAM_FIRST, BEAM_TOTAL, beam, holds, normals, uniforms, warns

import surrogate_uq as uq


def test_beam():
    result = uq.propagate(beam, BEAM, quantiles=[0.99], rng=0)
    assert [result.mean.estimate, result.std.estimate, result.quantiles[0.99].estimate] == pytest.approx(
        [12.4027, 4.1894, 23.224], rel=1e-3
    )
    assert result.cdf(23.224) == pytest.approx(0.99, abs=1e-3) and not result.warnings


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{"method": "mc", "n": 4000}, {"n": 4096}, {"method": "mc", "precision": 0.01}], ids=str
)
def test_sampling_intervals_cover(options):
    truth, held = stats.lognorm(0.3), []
    for seed in range(100):
        found = uq.propagate(
            lambda X: np.exp(0.3 * X.sum(axis=1) / 2**0.5), normals(2), quantiles=[0.9], rng=seed, **options
        )
        pairs = (
            (found.mean, truth.mean()),
            (found.std, truth.std()),
            (found.skewness, truth.stats("s")),
            (found.quantiles[0.9], truth.ppf(0.9)),
        )
        held.append([holds(*pair) for pair in pairs])
    assert np.all(np.mean(held, axis=0) >= 0.87)
    assert "precision" not in options or (
        found.n < 20_000 and np.ptp(found.mean.interval) / 2 <= 0.01 * found.mean.estimate
    )


@pytest.mark.long
def test_intervals_include_the_surrogates_error():
    held = []
    for seed in range(12):
        X = uq.maximin_lhs(BEAM, 20, rng=seed)
        model = uq.Kriging("matern32", transform=None, trend="constant").fit(X, beam(X))
        spread, indices = (
            uq.propagate(model, BEAM, quantiles=[0.99], n=2**15, rng=seed),
            uq.sobol(model, BEAM, n=2**13, rng=seed),
        )
        figures = [
            spread.mean,
            spread.std,
            spread.quantiles[0.99],
            *indices.first_order.values(),
            *indices.total_order.values(),
        ]
        held += map(holds, figures, [12.4027, 4.1894, 23.224, *BEAM_FIRST, *BEAM_TOTAL])
    assert np.mean(held) >= 0.9


def test_memory_does_not_grow_with_the_points():
    tracemalloc.start()
    result = uq.propagate(lambda X: 1e6 + 1e-3 * X[:, 0], normals(1), quantiles=[1 - 1e-5], n=2**24, method="mc", rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6 < 8 * 2**24
    assert (result.std.estimate, result.quantiles[1 - 1e-5].estimate - 1e6) == pytest.approx((1e-3, 4.265e-3), rel=0.01)


def test_atoms_are_exact():
    result = uq.propagate(lambda X: np.maximum(X[:, 0], 0.1), normals(1), quantiles=[0.3], rng=0)
    assert result.quantiles[0.3].interval == (0.1, 0.1)
    assert (
        uq.propagate(lambda X: X[:, 0], uq.Inputs({"k": uq.laws.poisson(3)}), quantiles=[0.9], rng=0)
        .quantiles[0.9]
        .estimate
        == 5
    )


@pytest.mark.parametrize("mean", [0, 1, 3])
def test_a_ratio_that_can_blow_up_gives_quantiles_not_moments(mean):
    for seed in range(3):
        result = uq.propagate(lambda X: (10 + X[:, 0]) / (mean + X[:, 1]), normals(2), quantiles=[], rng=seed)
        assert np.isnan(result.mean.estimate) and warns(result, "moments_undefined") and 0.5 in result.quantiles
    assert not uq.propagate(lambda X: np.exp(X[:, 0]), normals(1), rng=0).warnings


def test_dependence_against_a_closed_form():
    inputs = normals(2, uq.copulas.gaussian(0.6))
    X = uq.maximin_lhs(inputs, 30, rng=0)
    result = uq.propagate(uq.PolynomialChaos(inputs).fit(X, X[:, 0] * X[:, 1]), inputs, rng=0)
    assert (result.mean.estimate, result.std.estimate) == pytest.approx((0.6, 1.36**0.5), rel=3e-3)
    curve = uq.main_effects(lambda X: X[:, 1], inputs, rng=0)
    assert curve.means["x1"] == pytest.approx(0.6 * curve.values["x1"], abs=0.01)


def test_failed_points_and_costly_defaults_are_refused():
    with pytest.raises(uq.InputError, match="no finite value.*x1 = -"):
        uq.propagate(lambda X: np.where(X[:, 0] < 0, np.nan, 1), normals(1), rng=0)
    simulator = uq.Simulator(lambda x1: x1, uniforms(1))
    with pytest.raises(uq.InputError, match="Give n"):
        uq.propagate(simulator, uniforms(1))
    assert holds(uq.propagate(simulator, uniforms(1), n=100, rng=0).mean, 0.5) and len(simulator.runs()) == 100


def test_what_an_interval_leaves_out_is_said():
    X = pd.DataFrame(uq.maximin_lhs(normals(2), 20, rng=0), columns=["x2", "x1"])
    pipeline = make_pipeline(uq.Linear()).fit(X, X.x1 + X.x2**2)
    result = uq.propagate(pipeline, normals(2), n=256, rng=0)
    assert warns(result, "poor_surrogate")
    assert warns(uq.propagate(LinearRegression().fit(X, X.x1), normals(2), n=256), "surrogate_error_left_out")
    with pytest.raises(uq.InputError, match="the laws are for"):
        uq.propagate(pipeline, uq.Inputs({"x1": stats.norm(), "q": stats.norm()}))
    assert warns(uq.propagate(lambda X: 1.0 * (X[:, 0] > 4), normals(1), n=200, rng=0), "constant_output")
    assert warns(uq.sobol(lambda X: 1.0 * (X.sum(axis=1) > 4.6), normals(2), n=4096, rng=0), "heavy_tails")


def test_a_rare_bounded_jump_has_a_mean():
    result = uq.propagate(lambda X: X[:, 1] + 1000 * (X[:, 0] > 3.3), normals(2), rng=0)
    assert result.mean.estimate == pytest.approx(1000 * stats.norm.sf(3.3), rel=0.05)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), uq.Kriging("matern32", transform=None)),
        make_pipeline(StandardScaler(), GaussianProcessRegressor(kernels.Matern(3.0), normalize_y=True)),
        BayesianRidge(),
    ],
    ids=["ours in a pipeline", "with a covariance", "with a deviation"],
)
@pytest.mark.long
def test_other_regressors_get_their_error_into_the_intervals(model):
    held = []
    for seed in range(20):
        X = uniforms(3).sample(15, rng=seed)
        mean = uq.propagate(model.fit(X, np.exp(X.sum(axis=1))), uniforms(3), n=4096, rng=seed).mean
        held.append(holds(mean, (np.e - 1) ** 3) and np.ptp(mean.interval) < 10)  # the output spans 19
    assert sum(held) >= 17


def test_a_model_fitted_to_one_column():
    X = uniforms(2).sample(12, rng=0)
    model = uq.Linear().fit(X, X.sum(axis=1, keepdims=True))
    assert model.predict(X).shape == (12, 1) and holds(uq.propagate(model, uniforms(2), n=1024, rng=0).mean, 1)
