"""Failure probabilities with defaults: error, bias, coverage, width and time over many seeds."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from reliability_problems import EVENTS, PROBLEMS, STANDARD

import surrogate_uq as uq


def one(name, seed, options):
    g, inputs, truth = PROBLEMS[name]
    started = time.process_time()
    result = uq.failure_probability(g, inputs, **EVENTS.get(name, {"below": 0.0}), rng=seed, **options)
    low, high = result.interval
    return (
        abs(result.estimate / truth - 1),
        low <= truth <= high,
        (high - low) / (2 * truth),
        time.process_time() - started,
        result.n_runs,
        abs(result.surrogate_estimate / truth - 1),
        bool(result.warnings),
        result.estimate / truth - 1,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=STANDARD)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--budget", type=int, default=300)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--target-cv", type=float)
    parser.add_argument("--no-control-variate", action="store_true")
    arguments = parser.parse_args()
    options = {
        "budget": arguments.budget,
        "target_cv": arguments.target_cv,
        "control_variate": False if arguments.no_control_variate else None,
    }
    print("| Problem | Median error | Worst | Coverage | Half-width | Runs | Surrogate alone | Warned | Seconds |")
    print("|---" * 9 + "|")
    tables = []
    with ProcessPoolExecutor(arguments.workers) as pool:
        jobs = {n: [pool.submit(one, n, seed, options) for seed in range(arguments.seeds)] for n in arguments.problems}
        for name, futures in jobs.items():
            table = np.array([future.result() for future in futures])
            tables.append(table)
            error, _, width, seconds, runs, alone, *_ = np.median(table, axis=0)
            print(
                f"| {name} | {error:.2%} | {table[:, 0].max():.1%} | {table[:, 1].mean():.0%} | {width:.1%} "
                f"| {runs:.0f} | {alone:.2%} | {table[:, 6].mean():.0%} | {seconds:.1f} |",
                flush=True,
            )
    medians, coverage = np.median(tables, axis=1), np.mean(tables, axis=1)[:, 1]
    print(
        f"\nmedian error within 3 % on {np.sum(medians[:, 0] <= 0.03)} of {len(tables)}, largest "
        f"{medians[:, 0].max():.1%}; "
        f"coverage {coverage.mean():.1%} pooled, {coverage.min():.0%} lowest; "
        f"bias {np.mean(tables, axis=(0, 1))[7]:+.2%} ± "
        f"{np.std(np.array(tables)[..., 7]) / np.sqrt(np.size(tables) / 8):.2%}; "
        f"median {np.median(medians[:, 4]):.0f} runs; median half-width {np.median(medians[:, 2]):.1%}; median "
        f"{np.median(medians[:, 3]):.1f} s"
    )


if __name__ == "__main__":
    main()
