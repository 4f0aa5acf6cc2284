"""Do the intervals on figures drawn from a surrogate hold, at 10 runs per input, and are they no wider than needed?"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from functions import FUNCTIONS

import surrogate_uq as uq

LEVELS = [0.05, 0.5, 0.95, 0.99]
KINDS = ["mean", "std", "quantiles", "first order", "total order"]


def figures(model, inputs, seed, **options):
    spread = uq.propagate(model, inputs, quantiles=LEVELS, rng=seed, **options)
    indices = uq.sobol(model, inputs, second_order=False, rng=seed, n=options.get("n", 2**16) // 4)
    groups = (
        [spread.mean],
        [spread.std],
        map(spread.quantiles.get, LEVELS),
        indices.first_order.values(),
        indices.total_order.values(),
    )
    return [np.array([(figure.estimate, *figure.interval) for figure in group]) for group in groups]


def fitted(name, seed):
    function, inputs = FUNCTIONS[name]
    X = uq.maximin_lhs(inputs, 10 * len(inputs), rng=seed)
    return uq.AutoSurrogate(inputs, random_state=seed).fit(X, function(X))


def one(name, seed):
    warnings.simplefilter("ignore", uq.SurrogateWarning)
    return figures(fitted(name, seed), FUNCTIONS[name][1], seed)


def score(truth, runs):
    """Whether each interval holds (an undefined one does not), and the median half-width over 1.96 RMS errors."""
    held = (runs[..., 1] <= truth[:, 2]) & (truth[:, 1] <= runs[..., 2])
    error = np.sqrt(np.nanmean((runs[..., 0] - truth[:, 0]) ** 2, axis=0))
    widths = np.nanmedian(runs[..., 2] - runs[..., 1], axis=0) / 2
    return held.ravel(), (widths / (1.96 * np.maximum(error, 1e-300)))[error > 1e-9 * np.abs(truth[:, 0]).max()]


def report(results):
    print("| Function | " + " | ".join(KINDS) + " |\n" + "|---" * 6 + "|")
    pooled = [[] for _ in KINDS]

    def line(label, scores):
        cells = (f"{np.mean(held):.0%}, {np.median(widths) if len(widths) else np.nan:.1f}" for held, widths in scores)
        print(f"| {label} | " + " | ".join(cells) + " |", flush=True)

    for name, truth, runs in results:
        scores = [score(truth[k], np.array([run[k] for run in runs])) for k in range(len(KINDS))]
        line(name, scores)
        for pool, entry in zip(pooled, scores):
            pool.append(entry)
    line("pooled", [map(np.concatenate, zip(*pool)) for pool in pooled])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("functions", nargs="*", default=list(FUNCTIONS))
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    with ProcessPoolExecutor(2) as pool:
        jobs = {name: [pool.submit(one, name, seed) for seed in seeds] for name in arguments.functions}
        report((name, figures(*FUNCTIONS[name], 0, n=2**22), [job.result() for job in jobs[name]]) for name in jobs)


if __name__ == "__main__":
    main()
