"""Polynomial chaos against chaospy."""

import chaospy
import numpy as np
import pytest
from scipy import stats
from support import ishigami, normals, uniforms

import surrogate_uq as uq
from surrogate_uq.surrogates.common.polynomials import orthonormal_basis

pytestmark = pytest.mark.filterwarnings("ignore::surrogate_uq.SurrogateWarning")
rng = np.random.default_rng(0)
X, FRESH = rng.random((30, 3)), rng.random((200, 3))
y = np.sin(6 * X[:, 0]) + np.abs(X[:, 1] - 0.5) * X[:, 2]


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
