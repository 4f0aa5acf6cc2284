"""The published finding on the stand-in vessel: a wrong length scale can make importance sampling worse than
Monte Carlo, and the defence repairs it.

Variances are exact sums over a reference sample, for one draw, relative to Monte Carlo's.
"""

import runpy
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import ndtr

import surrogate_uq as uq

FOLDER = Path(__file__).parents[1] / "pipelines" / "flawed_vessel"
inputs = uq.Inputs.from_dict(tomllib.loads((FOLDER / "study.toml").read_text())["inputs"])
safety_factor = runpy.run_path(str(FOLDER / "stand_in.py"))["safety_factor"]


def simulator(X):
    return safety_factor(*X.T)


def kriging(X, stretch):
    """The second length scale is multiplied by ``stretch``; the process variance keeps its fitted value."""
    model = uq.Kriging("matern52", transform=None, trend="constant").fit(X, simulator(X))
    fitted = model.trained_.fit
    model.trained_.fit = replace(
        fitted, hyper=replace(fitted.hyper, lengths=fitted.hyper.lengths * [1, stretch, 1, 1, 1])
    )
    model.trained_.fit.solution.variance = fitted.solution.variance
    return model


reference = inputs.sample(500_000, rng=0)
failing = simulator(reference) < 1
alpha, epsilons = failing.mean(), [1e-12, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1]
design = uq.maximin_lhs(inputs, 100, space="box", rng=0)
print(
    f"failure probability {alpha:.2e}\n\n| Model | Misclassified | "
    + " | ".join(f"ε = {e:g}" for e in epsilons)
    + " | Automatic ε |"
)
print("|---" * (len(epsilons) + 3) + "|")
for label, stretch in (("As fitted", 1), ("One length scale × 30", 30)):
    model = kriging(design, stretch)
    mean, std = model.trained_.mean_std(reference)
    g = np.sqrt(ndtr((1 - mean) / std))
    automatic = uq.failure_probability(simulator, inputs, below=1, budget=200, surrogate=model, rng=0).epsilon
    *fixed, chosen = (
        ((g.mean() + e) * np.mean(failing / (g + e)) - alpha**2) / (alpha * (1 - alpha)) for e in [*epsilons, automatic]
    )
    cells = " | ".join(f"{ratio:.2g}" for ratio in fixed)
    print(f"| {label} | {np.mean((mean < 1) != failing):.1e} | {cells} | {chosen:.2g}, at ε = {automatic:.1e} |")
