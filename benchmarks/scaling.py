"""Fit, propagation and Sobol' indices with the defaults, as the runs, the inputs and the outputs grow.

To set an earlier release beside this one, give the folder of its source: python benchmarks/scaling.py --beside FOLDER
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

SIZES = ["200x8", "2000x8", "200x80", "500x200", "20000x8", "200x8x10"]  # runs, inputs, and perhaps outputs


def response(X):
    """Smooth, with interactions, and with weights that fall off so that most inputs matter little."""
    weights = 1 / np.arange(1, X.shape[1] + 1) ** 1.5
    return (
        np.sin(3 * X @ weights)
        + np.exp(X[:, 0] * X[:, 1])
        + np.cos(2 * X) @ weights
        + 1 / (1.2 + X[:, 2] - X[:, 3] * X[:, 0])
    )


def measured(size):
    import surrogate_uq as uq

    warnings.simplefilter("ignore")
    n, d, outputs = [*map(int, size.split("x")), 1][:3]
    inputs = uq.Inputs({f"x{k}": uq.laws.uniform(0, 1) for k in range(d)})
    X, test = uq.make_design(inputs, n, method="lhs", rng=0), inputs.sample(3000, rng=1)
    uq.AutoSurrogate().fit(X[:20, :2], response(X[:20]))  # loads the compiled loops
    times = [time.perf_counter()]
    Y, truth = (np.column_stack([response(np.roll(A, k, axis=1)) for k in range(outputs)]) for A in (X, test))
    model = uq.AutoSurrogate(inputs).fit(X, Y.squeeze())
    times.append(time.perf_counter())
    for analysis in (uq.propagate, uq.sobol):
        for each in model.estimators_ if outputs > 1 else [model]:
            analysis(each, inputs, rng=0)
        times.append(time.perf_counter())
    error = np.mean((model.predict(test) - truth.squeeze()) ** 2) / truth.var(axis=0).mean()
    return [*np.diff(times), error, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6]


def row(size, source, limit):
    """In a process of its own, for its memory."""
    environment = os.environ | ({"PYTHONPATH": source} if source else {})
    try:
        done = subprocess.run(
            [sys.executable, __file__, "--one", size], env=environment, capture_output=True, timeout=limit, check=True
        )
    except subprocess.TimeoutExpired:
        return f"over {limit} s | | | | |"
    *seconds, error, memory = json.loads(done.stdout)
    return " | ".join(f"{value:.1f}" for value in (*seconds, sum(seconds))) + f" | {error:.1e} | {memory:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=SIZES)
    parser.add_argument("--beside")
    parser.add_argument("--limit", type=int, default=200)
    parser.add_argument("--one", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.one:
        sys.exit(print(json.dumps(measured(arguments.one))))
    print("| Runs × inputs | Code | Fit | Propagation | Sobol' | Total | 1 − Q² | GB |\n" + "|---" * 8 + "|")
    for size in arguments.sizes:
        for label, source in {"this": None, **({"earlier": arguments.beside} if arguments.beside else {})}.items():
            print(f"| {size.replace('x', ' × ')} | {label} | {row(size, source, arguments.limit)} |", flush=True)
