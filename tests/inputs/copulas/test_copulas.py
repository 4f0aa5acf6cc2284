import numpy as np
import pytest
from scipy import stats
from statsmodels.distributions.copula import api as reference
from support import normals

import surrogate_uq as uq
from surrogate_uq.inputs import copulas

R = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (copulas.gaussian(R), reference.GaussianCopula(R, k_dim=3)),
        (copulas.student(R, df=4), reference.StudentTCopula(R, df=4, k_dim=3)),
        (copulas.clayton(2.0), reference.ClaytonCopula(2.0, k_dim=3)),
        (copulas.gumbel(1.7), reference.GumbelCopula(1.7, k_dim=3)),
        (copulas.frank(4.0), reference.FrankCopula(4.0, k_dim=3)),
    ],
    ids=lambda c: getattr(c, "family", ""),
)
def test_density_matches_statsmodels_and_transforms_invert(ours, theirs):
    inputs = normals(3, ours)
    Z = np.random.default_rng(0).standard_normal((50, 3))
    X = inputs.from_normal(Z)
    assert inputs.to_normal(X) == pytest.approx(Z, abs=1e-7)
    density = inputs.log_density(X) - stats.norm.logpdf(X).sum(axis=1)
    assert density == pytest.approx(np.log(theirs.pdf(stats.norm.cdf(X))), abs=1e-3)
    far = np.array([[6.0, -5, 6], [-6, 6, -6]])
    assert inputs.to_normal(inputs.from_normal(far)) == pytest.approx(far, abs=0.01)


@pytest.mark.parametrize("family", ["gaussian", "student", "clayton", "frank", "gumbel"])
@pytest.mark.parametrize("measure", ["pearson", "spearman", "kendall"])
def test_the_asked_correlation_is_obtained(family, measure):
    copula = getattr(copulas, family)(**{measure: 0.45}, **({"df": 5} if family == "student" else {}))
    inputs = uq.Inputs({"a": stats.lognorm(0.4), "b": stats.uniform()}, copula)
    test = {"pearson": stats.pearsonr, "spearman": stats.spearmanr, "kendall": stats.kendalltau}[measure]
    assert test(*inputs.sample(30_000, rng=0).T).statistic == pytest.approx(0.45, abs=0.015)


def test_blocks_are_independent_of_each_other():
    inputs = normals(5, [copulas.frank(kendall=-0.4, inputs=["x4", "x1"]), copulas.gaussian(0.6, inputs=["x2", "x5"])])
    X = inputs.sample(8000, rng=0)
    taus = [stats.kendalltau(X[:, i], X[:, j]).statistic for i, j in ((0, 3), (1, 4), (0, 1), (2, 3))]
    assert taus == pytest.approx([-0.4, 2 / np.pi * np.arcsin(0.6), 0, 0], abs=0.03)
    design = uq.maximin_lhs(inputs, 150, rng=0)
    assert np.corrcoef(design[:, 1], design[:, 4])[0, 1] == pytest.approx(0.6, abs=0.1)


def test_tail_dependence():
    assert copulas.clayton(2).tail_dependence() == pytest.approx((2**-0.5, 0))
    assert copulas.gumbel(2).tail_dependence() == pytest.approx((0, 2 - 2**0.5))
    assert copulas.student(0.5, df=4).tail_dependence() == pytest.approx((0.2532, 0.2532), abs=1e-4)
    assert copulas.gaussian(0.9).tail_dependence() == (0, 0)


@pytest.mark.parametrize(
    "truth", [copulas.clayton(3.0), copulas.gumbel(2.5), copulas.frank(-7.0), copulas.student(0.5, df=2)], ids=repr
)
def test_fitting_recovers_the_family(truth):
    fitted = copulas.fit(truth.sample(1500, rng=0))
    assert fitted.family == truth.family
    assert fitted.tail_dependence() == pytest.approx(truth.tail_dependence(), abs=0.06)


def test_empirical_copula_keeps_uniform_margins_and_a_shape_no_family_has():
    rng = np.random.default_rng(0)
    x = rng.standard_normal(300)
    inputs = normals(2, copulas.empirical(np.column_stack([x, x**2 + 0.2 * rng.standard_normal(300)])))
    Z = rng.standard_normal((3000, 2))
    X = inputs.from_normal(Z)
    assert min(stats.kstest(column, "norm").pvalue for column in X.T) > 0.001
    assert stats.spearmanr(np.abs(X[:, 0]), X[:, 1]).statistic > 0.5
    assert inputs.to_normal(X) == pytest.approx(Z, abs=1e-5)


def test_impossible_dependence_is_refused_by_name():
    matrix = np.eye(4)
    matrix[0, 2] = matrix[2, 0] = matrix[2, 3] = matrix[3, 2] = 0.9
    with pytest.raises(uq.InputError, match=r"\(a, c\) = 0.9, \(a, d\) = 0, \(c, d\) = 0.9"):
        copulas.gaussian(matrix, inputs=list("abcd"))
    with pytest.raises(uq.InputError, match=r"\(a, b\) cannot have a pearson correlation of -0.8.*-0.368"):
        uq.Inputs({"a": stats.lognorm(1), "b": stats.lognorm(1)}, copulas.gaussian(pearson=-0.8))
    with pytest.raises(uq.InputError, match="mirror"):
        copulas.gaussian([[1, 0.2], [0.3, 1]])
    with pytest.raises(uq.InputError, match="joins 3 inputs"):
        normals(3, copulas.gaussian(np.eye(2)))
