"""UQpy's adaptive kriging (AK-MCS with the U function) at the same budget of 300 runs, over 3 seeds.

UQpy pins old libraries, so give it its own environment and run:  PYTHONPATH=. python benchmarks/reliability_uqpy.py
"""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from reliability_problems import PROBLEMS, STANDARD
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from UQpy.distributions import Normal
from UQpy.run_model.model_execution.PythonModel import PythonModel
from UQpy.run_model.RunModel import RunModel
from UQpy.sampling import AdaptiveKriging
from UQpy.sampling.adaptive_kriging_functions import UFunction


class Process(GaussianProcessRegressor):
    def fit(self, X, y, optimizations_number=None):
        self.kernel = getattr(self, "kernel_", self.kernel)  # start from the last optimum
        return super().fit(X, np.ravel(y))


def margin(U, name):
    g, inputs, _ = PROBLEMS[name]
    return g(inputs.from_normal(U))


def one(name, seed):
    """It learns in standard normal space from 10⁴ candidates a step, ten at a time, and ends on 3·10⁵ points."""
    warnings.simplefilter("ignore")
    _, inputs, truth = PROBLEMS[name]
    d, rng = len(inputs), np.random.default_rng(seed)
    first = 10 * (2 + d // 4)
    process = Process(kernels.ConstantKernel() * kernels.Matern(np.full(d, 3.0), nu=2.5), alpha=1e-8, normalize_y=True)
    search = AdaptiveKriging(
        [Normal() for _ in range(d)], RunModel(model=PythonModel("reliability_uqpy.py", "margin", name=name)), process,
        UFunction(), samples=2 * rng.standard_normal((first, d)), learning_nsamples=10_000, n_add=10, random_state=seed,
        nsamples=first + (300 - first) // 10,  # it counts steps, not runs
    )  # fmt: skip
    estimate = np.mean([process.predict(rng.standard_normal((10_000, d))) < 0 for _ in range(30)])
    return abs(estimate / truth - 1), len(search.samples)


if __name__ == "__main__":
    print("| Problem | Median error | Runs |\n|---|---|---|")
    with ProcessPoolExecutor(2) as pool:
        jobs = {name: [pool.submit(one, name, seed) for seed in range(3)] for name in STANDARD}
        for name, futures in jobs.items():
            error, runs = np.median([future.result() for future in futures], axis=0)
            print(f"| {name} | {error:.0%} | {runs:.0f} |", flush=True)
