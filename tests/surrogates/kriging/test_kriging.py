"""Kriging against scikit-learn and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, stats
from sklearn import gaussian_process

import surrogate_uq as uq
from surrogate_uq.surrogates.kriging.kernels import KERNELS
from surrogate_uq.surrogates.kriging.likelihood import Objective
from surrogate_uq.surrogates.kriging.solution import Hyperparameters, Observations

pytestmark = pytest.mark.filterwarnings("ignore::surrogate_uq.SurrogateWarning")
rng = np.random.default_rng(0)
X, FRESH = rng.random((30, 3)), rng.random((200, 3))
y = np.sin(6 * X[:, 0]) + np.abs(X[:, 1] - 0.5) * X[:, 2]


@pytest.mark.parametrize(("kernel", "nu"), [("matern32", 1.5), ("matern52", 2.5), ("gaussian", np.inf)])
def test_kriging_posterior_matches_scikit_learn(kernel, nu):
    """A constant kernel of huge variance is the unknown constant trend."""
    model = uq.Kriging(kernel, transform=None, trend="constant", nugget=1e-4).fit(X, y)
    variance, k = model.noise_std_**2 / 1e-4, gaussian_process.kernels
    covariance = variance * (k.Matern(model.length_scales_, nu=nu) + k.WhiteKernel(1e-4) + 1e6)
    peer = gaussian_process.GaussianProcessRegressor(covariance, alpha=0, optimizer=None).fit(X, y)
    mean, joint = peer.predict(FRESH[:5], return_cov=True)
    assert np.array(model.predict(FRESH[:5], return_std=True)) == pytest.approx(
        np.array([mean, np.sqrt(joint.diagonal())]), rel=1e-3
    )
    assert model.predict(FRESH[:5], return_cov=True)[1] == pytest.approx(joint, abs=1e-3 * joint.max())
    samples = model.sample_y(FRESH[:5], 20_000)
    assert np.cov(samples) == pytest.approx(joint, abs=0.04 * joint.max())


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("noise", [None, np.linspace(0, 0.1, 30)], ids=["", "known noise"])
def test_likelihood_gradient_matches_finite_differences(kernel, noise):
    start = Hyperparameters(kernel, np.array([1.0, 2, 3]), 1e-2, 0.6, np.array([0.2, -0.1, 0.3]), 2.0)
    cost = Objective(
        start, Observations(stats.zscore(X), stats.zscore(y), np.column_stack([np.ones(30), X[:, 0]]), noise)
    )
    numeric = optimize.approx_fprime(cost.vector.start, lambda v: cost(v)[0], 1e-6)
    assert cost(cost.vector.start)[1] == pytest.approx(numeric, abs=1e-4 * np.abs(numeric).max())


@pytest.mark.parametrize("reach", [0.3, 4, 1e9])
def test_the_tabulated_gaussian_is_as_exact_as_its_formula(reach):
    generator = np.random.default_rng(1)
    A, B = generator.uniform(-reach, reach, (2000, 3)), generator.uniform(-4, 4, (20, 3))
    exact = np.prod(0.3 + 0.7 * np.exp(-((A[:, None] - B) ** 2)), axis=2).sum(axis=1)
    assert KERNELS["gaussian_additive"].sums(A, B, 0.7, np.ones(20)) == pytest.approx(exact, rel=5e-15, abs=0)


def test_known_noise_matches_scikit_learn():
    noise, k = np.linspace(0.01, 0.3, 30), gaussian_process.kernels
    model = uq.Kriging("matern52", transform=None, trend="constant", nugget=1e-6).fit(X, y, noise=noise)
    covariance = model.noise_std_**2 / 1e-6 * (k.Matern(model.length_scales_, nu=2.5) + k.WhiteKernel(1e-6) + 1e6)
    peer = gaussian_process.GaussianProcessRegressor(covariance, alpha=noise**2, optimizer=None).fit(X, y)
    for ours, theirs in zip(*(m.predict(FRESH[:6], return_cov=True) for m in (model, peer))):
        assert ours == pytest.approx(theirs, rel=1e-3, abs=1e-6)
    with pytest.raises(uq.InputError, match="cannot use noise"):
        uq.Linear().fit(X, y, noise=0.1)


def test_leave_one_out_equals_refitting_with_the_trend():
    process = uq.Kriging("matern52", transform=None, trend="linear").fit(X, y).trained_.fit
    others = [replace(process, X=np.delete(process.X, k, 0), t=np.delete(process.t, k)) for k in range(5)]
    refitted = [process.t[k] - other.latent_mean(process.X[[k]])[0] for k, other in enumerate(others)]
    assert process.solution.leave_one_out()[0][:5] == pytest.approx(refitted, rel=1e-5)


def test_kriging_finds_scales_noise_and_idle_inputs():
    P = 0.5 + 3 * rng.random((60, 3))
    model = uq.Kriging().fit(P, P[:, 0] ** 3 / P[:, 1] ** 2.5)
    assert "logarithm" in model.description_ and model.predict([[2, 2, 2]]) == pytest.approx(2**0.5, rel=1e-4)
    mean, std = model.predict([[-1.0, 2, 2]], return_std=True)
    assert np.isfinite(mean) and std > 0.5
    P = rng.random((150, 2))
    noisy = uq.Kriging("matern52", transform=None).fit(P, np.sin(6 * P[:, 0]) + 0.1 * rng.standard_normal(150))
    assert noisy.noise_std_ == pytest.approx(0.1, rel=0.2) and noisy.length_scales_[1] > 5 * noisy.length_scales_[0]


def test_kriging_refuses_what_will_not_fit():
    with pytest.raises(uq.InputError, match="memory"):
        uq.Kriging().fit(rng.random((60_000, 1)), rng.random(60_000))
