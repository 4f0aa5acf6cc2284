"""A residual bootstrap, which gives predictions back the scatter that a surrogate does not explain."""

from collections.abc import Callable

import numpy as np

from ...core.numeric import Array
from ...surrogates.common.trained import Trained

# A fit's standard deviation grows without limit away from the runs, so it is cut off at this quantile of its values at
# the held-out runs. The level was chosen by trial; benchmarks/answers.py would show a change.
STD_CAP_LEVEL = 0.95

Realiser = Callable[[Array, np.random.Generator], Array]  # from features (n, p) to random outputs (n,)


def with_residuals(trained: Trained, sample: Array, scatter: float) -> Realiser:
    """Return a function that adds a resampled held-out residual to each prediction.

    A residual is the fit's local standard deviation times a *score*, which is a held-out residual over its own standard
    deviation. Over ``sample``, the features of points from the input laws, their RMS is at most the validation's.

    Only the share ``scatter`` of their variance is added. The rest is the same all over the input laws, so it is a
    bias, and is left to the interval.
    """
    if trained.latent:  # the output is learnt on another scale, where the residuals are added
        response, latent = trained.latent
        of_latent = with_residuals(latent, sample, scatter)
        return lambda X, rng: response.output(of_latent(X, rng))

    validation = trained.validation
    scores = validation.scores - validation.scores.mean()
    highest_std = np.quantile(validation.of_design.std, STD_CAP_LEVEL)
    _, sample_stds = trained.mean_std(sample)
    unscaled_rms = np.sqrt(np.mean(np.minimum(sample_stds, highest_std) ** 2) * np.mean(scores**2))
    wanted_rms = validation.rmse
    if trained.numerical_error:  # that part of the residuals is no scatter of the true output
        wanted_rms = validation.spread * np.sqrt(trained.unexplained * (1 - trained.numerical_share))
    scale = min(wanted_rms / (unscaled_rms or 1), 1) * np.sqrt(scatter)

    def realised(X: Array, rng: np.random.Generator) -> Array:
        mean, std = trained.mean_std(X)
        return mean + scale * np.minimum(std, highest_std) * rng.choice(scores, len(X))

    return realised
