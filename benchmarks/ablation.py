"""Does each heuristic earn its place? python benchmarks/ablation.py [SEEDS] [HEURISTIC...]

Each is taken out alone, and AutoSurrogate is fitted to the set-aside simulators. Errors and times are ratios to those
with it: geometric means over the cases, with a standard error. Claimed is 1 − Q² as reported, over the true value.
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from itertools import product
from unittest import mock

import numpy as np
from set_aside import CASES, NOISE, case

import surrogate_uq as uq
from surrogate_uq.surrogates.kriging.kernels import KERNELS
from surrogate_uq.surrogates.selection.families import FAMILIES

EXACT = 1e-6  # errors under this count as equal


def without(*words):
    return {name: kernel for name, kernel in KERNELS.items() if not any(word in name for word in words)}


def never(family):
    return FAMILIES | {family: replace(FAMILIES[family], by_default=lambda y: False)}


# Each heuristic's name in surrogate_uq.surrogates, and what stands in for it.
HEURISTICS = {
    "credit for more runs": ("selection.race.Race._gain", lambda *_: 1.0),
    "penalty on wild tails": ("common.tails.TailPoints.penalty", lambda *_: 1.0),
    "prior on blend weights": ("selection.blending._PRIOR_RUNS", 1e-3),
    "clear regimes stand alone": ("selection.blending._CLEARER", np.inf),
    "kriging on a chaos trend": ("selection.auto.FAMILIES", never("chaos_kriging")),
    "skewness before a logarithm": ("selection.responses._is_skewed", lambda _: True),
    "penalty on additive kernels": ("kriging.schedule._ADDITIVE_PENALTY", 1.0),
    "penalty on hyperparameters": ("kriging.schedule._OPTIMISM", 0.0),
    "pooled lengths and directions": ("kriging.schedule.Schedule._try_priors", lambda *_: None),
    "stretched inputs": ("kriging.search.Search.with_bend", lambda *_: None),
    "Matérn 3/2 kernels": ("kriging.estimator.KERNELS", without("matern32")),
    "additive kernels": ("kriging.estimator.KERNELS", without("additive")),
    "prior against short lengths": ("kriging.likelihood._SHORT_LENGTH_PRIOR", 0.0),
    "chaos tails held by kriging": ("chaos.estimator.tamed", lambda fit, *_: fit),
}


def measured(heuristic, name, seed):
    """The true error, the claimed one, the coverage of prediction intervals, and the seconds."""
    warnings.simplefilter("ignore")
    inputs, X, y, test, truth = case(name, seed)
    with ExitStack() as stack:
        if heuristic:
            target, stand_in = HEURISTICS[heuristic]
            stack.enter_context(mock.patch(f"surrogate_uq.surrogates.{target}", stand_in))
        started = time.process_time()
        model = uq.AutoSurrogate(inputs, random_state=seed).fit(X, y)
        seconds = time.process_time() - started
    low, high = model.predict_interval(test)
    new = truth + name.endswith("noise") * NOISE * truth.std() * np.random.default_rng(0).standard_normal(len(test))
    error, of_new = (np.mean((model.predict(test) - values) ** 2) / values.var() for values in (truth, new))
    claimed = max(1 - model.q2_, EXACT) / max(of_new, EXACT)
    return max(error, EXACT), claimed, np.mean((low <= new) & (new <= high)), seconds


def main():
    seeds, chosen = range(int([*sys.argv, 3][1])), sys.argv[2:] or HEURISTICS
    for name, seed in product(CASES, seeds):  # before the workers start, so that they share them
        case(name, seed)
    print("| Without | Error | Worst case | Claimed | Coverage | Time |\n" + "|---" * 6 + "|")
    with ProcessPoolExecutor(2) as pool:
        jobs = {
            heuristic: [[pool.submit(measured, heuristic, name, seed) for seed in seeds] for name in CASES]
            for heuristic in ["", *filter(None, chosen)]
        }
        base = np.array([[job.result() for job in row] for row in jobs[""]])
        for heuristic, rows in jobs.items():
            found = np.array([[job.result() for job in row] for row in rows])
            logs = np.log(found[..., 0] / base[..., 0]).mean(axis=1)
            cells = [
                heuristic or "nothing",
                f"{np.exp(logs.mean()):.2f} ± {logs.std() / np.sqrt(len(logs)):.2f}",
                f"{np.exp(logs.max()):.1f} ({CASES[logs.argmax()]})",
                f"{np.exp(np.log(found[..., 1]).mean()):.2f}",
                f"{100 * found[..., 2].mean():.1f} %",
                f"{found[..., 3].sum() / base[..., 3].sum():.2f}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
