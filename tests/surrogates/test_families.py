from dataclasses import replace

import chaospy
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from sklearn import gaussian_process, linear_model, neural_network
from support import ishigami, normals, uniforms

import surrogate_uq as uq
from surrogate_uq.surrogates import gaussian_process as ours
from surrogate_uq.surrogates.kernels import KERNELS
from surrogate_uq.surrogates.polynomials import orthonormal_basis

pytestmark = pytest.mark.filterwarnings("ignore::surrogate_uq.SurrogateWarning")
rng = np.random.default_rng(0)
X, FRESH = rng.random((30, 3)), rng.random((200, 3))
y = np.sin(6 * X[:, 0]) + np.abs(X[:, 1] - 0.5) * X[:, 2]


def test_linear_models_match_scikit_learn():
    reference = linear_model.LinearRegression().fit(X, y)
    model = uq.Linear().fit(X, y)
    assert [*model.coef_, model.intercept_] == pytest.approx([*reference.coef_, reference.intercept_])
    T, t = stats.zscore(X), stats.zscore(y)
    for penalty, peer in (
        ("ridge", linear_model.Ridge(0.1)),
        ("lasso", linear_model.Lasso(0.1)),
        ("elasticnet", linear_model.ElasticNet(0.1)),
    ):
        assert uq.Linear(penalty, alpha=0.1).fit(T, t).coef_ == pytest.approx(peer.fit(T, t).coef_, abs=1e-3)
    assert uq.Linear(degree=2).fit(X, X[:, 0] * X[:, 1]).predict(FRESH) == pytest.approx(FRESH[:, 0] * FRESH[:, 1])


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
    samples = model.sample_y(FRESH[:5], 20_000)
    assert np.cov(samples) == pytest.approx(joint, abs=0.04 * joint.max())


@pytest.mark.parametrize("kernel", KERNELS)
def test_likelihood_gradient_matches_finite_differences(kernel, monkeypatch):
    errors = []

    def checking(function, start, **options):
        numeric = optimize.approx_fprime(start, lambda v: function(v)[0], 1e-6)
        errors.append(np.abs(numeric - function(start)[1]).max() / np.abs(numeric).max())
        return optimize.OptimizeResult(x=start, fun=0.0)

    monkeypatch.setattr(ours.optimize, "minimize", checking)
    start = ours.Hyperparameters(kernel, np.array([1.0, 2, 3]), 1e-2, 0.6, np.array([0.2, -0.1, 0.3]))
    ours.maximise_likelihood(start, stats.zscore(X), stats.zscore(y), np.column_stack([np.ones(30), X[:, 0]]))
    assert errors[0] < 1e-4


def test_leave_one_out_equals_refitting_with_the_trend():
    process = uq.Kriging("matern52", transform=None, trend="linear").fit(X, y)._fit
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


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (stats.norm(), chaospy.Normal()),
        (stats.uniform(2, 3), chaospy.Uniform(2, 5)),
        (stats.gamma(3), chaospy.Gamma(3)),
        (stats.beta(2, 5), chaospy.Beta(2, 5)),
    ],
)
def test_polynomials_match_chaospy(law, peer):
    x = law.ppf(np.linspace(0.02, 0.98, 15))
    basis = orthonormal_basis(x[:, None], [uq.Inputs({"x": law})["x"]], 6).with_terms(np.arange(7)[:, None])
    assert basis.matrix(x[:, None]) == pytest.approx(chaospy.generate_expansion(6, peer, normed=True)(x).T, abs=1e-6)


def test_chaos_is_sparse_and_adaptive():
    inputs = uniforms(3, -np.pi, np.pi)
    P, fresh = uq.maximin_lhs(inputs, 100, rng=0), inputs.sample(500, rng=0)
    assert uq.PolynomialChaos(inputs).fit(P, ishigami(P)).score(fresh, ishigami(fresh)) > 1 - 1e-7
    P, fresh = normals(50).sample(120, rng=0), normals(50).sample(500, rng=1)
    model = uq.PolynomialChaos(normals(50)).fit(P, P[:, 10] * P[:, 41] + P[:, 2] ** 3 + P[:, 49])
    assert (
        len(model.terms_) == 5
        and model.score(fresh, fresh[:, 10] * fresh[:, 41] + fresh[:, 2] ** 3 + fresh[:, 49]) > 1 - 1e-12
    )


def test_chaos_exports_to_chaospy():
    model = uq.PolynomialChaos(uniforms(3), degree=2, sparse=False).fit(X, y)
    assert model.to_chaospy()(*FRESH.T) == pytest.approx(model.predict(FRESH))
    assert chaospy.E(model.to_chaospy(), uniforms(3).to_chaospy()) == pytest.approx(model.coef_[0])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_network_beats_scikit_learns_and_leaves_global_state_alone():
    import torch

    inputs, state = uniforms(3, -np.pi, np.pi), torch.get_rng_state()
    P, fresh = inputs.sample(400, rng=0), inputs.sample(1000, rng=1)
    peer = neural_network.MLPRegressor(max_iter=1000, random_state=0).fit(P, ishigami(P)).score(fresh, ishigami(fresh))
    assert 1 - uq.NeuralNet().fit(P, ishigami(P)).score(fresh, ishigami(fresh)) < 0.3 * (1 - peer)
    assert torch.equal(state, torch.get_rng_state())


def test_generalised_linear_models_match_statsmodels_and_get_their_own_scores():
    P = rng.standard_normal((300, 2))
    passed, counts = 1.0 * (rng.random(300) < 1 / (1 + np.exp(-2 * P[:, 0]))), 1.0 * rng.poisson(np.exp(1 + P[:, 1]))
    for model, output, family, score in (
        (uq.Logistic, passed, sm.families.Binomial(), "log_loss"),
        (uq.Poisson, counts, sm.families.Poisson(), "deviance"),
    ):
        expected = sm.GLM(output, sm.add_constant(P), family).fit().fittedvalues
        assert model(alpha=1e-6).fit(P, output).predict(P) == pytest.approx(expected, rel=1e-4)
        scores = uq.compare({"glm": model(), "line": uq.Linear()}, P, output).scores
        assert scores["glm"][score] < scores["line"][score]
    with pytest.raises(uq.InputError, match="0 or 1"):
        uq.Logistic().fit(P, counts)
