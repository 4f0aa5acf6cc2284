"""Proportional, heavy-tailed and log-normal noise against posteriors by quadrature; and which readings are left out."""

import numpy as np
import pytest
from scipy import special, stats
from support import warns

import surrogate_uq as uq
from surrogate_uq.analyses.calibration.diagnosis import diagnose
from surrogate_uq.analyses.calibration.evidence import Evidence

PRIOR = uq.Inputs({"size": uq.laws.uniform(0.5, 4)})
T = np.linspace(0, 2, 40)
SIZES = np.linspace(0.5, 4, 7001)[:, None]
SCORES = np.random.default_rng(0).standard_normal(len(T))


def decay(X):
    return X * np.exp(-T) + 0.1 * X**2


def assert_exact(found, log_likelihoods):
    masses = special.softmax(log_likelihoods)
    mean = masses @ SIZES[:, 0]
    std = np.sqrt(masses @ (SIZES[:, 0] - mean) ** 2)
    assert found.parameters["size"].estimate == pytest.approx(mean, abs=0.1 * std)
    assert found.std["size"] == pytest.approx(std, rel=0.08)


@pytest.mark.parametrize("correlation", [0, 0.7])
def test_proportional_noise_follows_each_prediction(correlation):
    """The readings scatter more than is stated, so a larger size gains by its larger noise."""
    observed = decay(2.0) * (1 + 0.45 * SCORES)
    found = uq.calibrate(decay, PRIOR, observed=observed, noise="30%", correlation=correlation, budget=14, rng=0)
    law = stats.multivariate_normal(cov=correlation ** np.abs(np.subtract.outer(*[np.arange(len(T))] * 2)))
    stds = 0.3 * decay(SIZES)
    assert_exact(found, law.logpdf((observed - decay(SIZES)) / stds) - np.log(stds).sum(axis=1))


@pytest.mark.long
def test_student_noise():
    observed = decay(2.0) + 0.1 * SCORES + 3 * np.isin(np.arange(len(T)), [3, 9, 20])
    found = uq.calibrate(decay, PRIOR, observed=observed, noise=0.1, noise_law="student", budget=14, rng=0)
    assert_exact(found, stats.t.logpdf(observed, 4, decay(SIZES), 0.1 / np.sqrt(2)).sum(axis=1))
    inferred = uq.calibrate(decay, PRIOR, observed=observed, noise_law="student", budget=14, rng=0)
    assert not inferred.wild and inferred.parameters["size"].estimate == pytest.approx(2, abs=0.06)


@pytest.mark.long
def test_lognormal_noise():
    observed = decay(2.0) * np.exp(0.5 * SCORES)
    found = uq.calibrate(decay, PRIOR, observed=observed, noise="50%", noise_law="lognormal", budget=14, rng=0)
    assert_exact(found, stats.lognorm.logpdf(observed, np.sqrt(np.log(1.25)), scale=decay(SIZES)).sum(axis=1))
    inferred = uq.calibrate(decay, PRIOR, observed=observed, noise_law="lognormal", budget=14, rng=0)
    assert inferred.noise_form["the output"]["proportional"] == pytest.approx(0.42, abs=0.08)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise_law": "cauchy"}, "student"),
        ({"noise_law": "lognormal", "noise": 0.1}, "share of the value"),
        ({"noise_law": "lognormal", "observed": decay(2.0) - 1}, "positive readings"),
        ({"noise_law": "student", "covariance": np.eye(len(T))}, "normal noise"),
        ({"keep_wild": "yes"}, "true or false"),
    ],
)
def test_a_wrong_noise_law_is_refused_before_any_run(options, words):
    with pytest.raises(uq.InputError, match=words):
        uq.calibrate(lambda X: pytest.fail("it ran"), PRIOR, **{"observed": decay(2.0)} | options)


def with_peaks(rows, **options):
    t = np.linspace(0, 2, 150)
    observed = 2 * np.exp(-t) + 0.02 * np.random.default_rng(1).standard_normal(len(t))
    observed[rows] += 2
    return uq.calibrate(lambda X: X * np.exp(-t), PRIOR, observed=observed, correlation=0, budget=8, rng=0, **options)


@pytest.mark.parametrize("rows", [list(range(5, 150, 15)), [60, 61, 62]], ids=["one side", "together"])
def test_floods_are_the_models_error_and_are_kept(rows):
    found = with_peaks(rows)
    assert not found.wild and warns(found, "model_mismatch", f"{len(rows)} lie above it")


@pytest.mark.long
def test_a_lone_extreme_is_left_out_in_so_many_words_unless_the_user_keeps_it():
    found = with_peaks([10])
    assert len(found.wild) == 1 and warns(found, "extremes_left_out")
    kept = with_peaks([10], keep_wild=True)
    assert not kept.wild and kept.noise["the output"].estimate > 3 * found.noise["the output"].estimate


def test_a_suspect_run_at_the_posterior_is_spanned_or_else_tested():
    X = np.linspace(0.5, 4, 21)[:, None]
    Y = decay(X)
    Y[9] += 3  # at a size of 2.075
    options = {"observed": decay(2.05) + 0.05 * SCORES, "noise": 0.05, "runs": (X, Y), "rng": 0}
    unsettled = uq.calibrate(None, PRIOR, **options)
    settled = uq.calibrate(decay, PRIOR, budget=8, **options)
    assert warns(unsettled, "suspect_runs", "both readings") and not warns(settled, "suspect_runs", "both readings")
    widths = [np.ptp(found.parameters["size"].interval) for found in (unsettled, settled)]
    assert widths[0] > 2 * widths[1]


@pytest.mark.long
def test_lognormal_noise_gives_one_posterior_in_any_unit_when_some_runs_are_not_positive():
    def clipped(X):
        return np.maximum(X - 1, 0) * np.exp(-T)

    observed = clipped(2.0) * np.exp(0.5 * SCORES)
    options = {"noise": "50%", "noise_law": "lognormal", "budget": 8, "rng": 0}
    small = uq.calibrate(lambda X: 1e-6 * clipped(X), PRIOR, observed=1e-6 * observed, **options)
    large = uq.calibrate(lambda X: 1e9 * clipped(X), PRIOR, observed=1e9 * observed, **options)
    assert large.std == pytest.approx(small.std, rel=1e-3)
    predicted = np.maximum(clipped(SIZES), 1e-30)
    assert_exact(large, stats.lognorm.logpdf(observed, np.sqrt(np.log(1.25)), scale=predicted).sum(axis=1))


def model_errors(noise, law):
    """The readings that are taken for the model's errors, when an exact model of a curve has this noise."""
    n = len(noise)
    rows = np.arange(n)
    fitted = 2 * np.exp(-2 * rows / n)
    zeros = np.zeros(n, int)
    evidence = Evidence(
        values=fitted + 0.02 * noise,
        experiment=zeros,
        site=rows,
        side=zeros,
        noise=np.full(n, np.nan),
        relative=np.zeros(n),
        site_output=zeros,
        site_position=rows / n,
        names=["y"],
        conditions={},
        noise_law=law,
    )
    return diagnose(evidence, rows, fitted, fitted[:, None], correlation=0).model_errors


def test_heavy_tails_are_no_error_of_the_model_if_the_noise_is_said_to_have_them():
    noises = np.random.default_rng(0).standard_t(4, (60, 500))
    assert np.mean([len(model_errors(noise, "student")) > 0 for noise in noises]) < 0.05
    assert np.mean([len(model_errors(noise, "normal")) > 0 for noise in noises]) > 0.3
    noises[0, 100:104] += 30
    assert set(model_errors(noises[0], "student")) >= {100, 101, 102, 103}
