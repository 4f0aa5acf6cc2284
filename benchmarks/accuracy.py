"""Test error (1 − Q², median of three designs of 15 runs per input) beside the peers', and interval coverage."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import peers
from functions import FUNCTIONS
from simulators import CASES

import surrogate_uq as uq

PEERS = {
    "scikit-learn": peers.sklearn_gp, "SMT": peers.smt, "libKriging": peers.libkriging, "egobox": peers.egobox,
    "BoTorch": peers.botorch, "OpenTURNS LARS": peers.openturns_lars,
}  # fmt: skip


ON_SOLVERS = ["scikit-learn", "libKriging", "egobox", "BoTorch"]


def case(name):
    warnings.simplefilter("ignore")
    function, inputs = FUNCTIONS[name]
    test = inputs.sample(2000, rng=99)
    truth, rows = function(test), []
    for seed in range(3):
        X = uq.maximin_lhs(inputs, 15 * len(inputs), rng=seed)
        y = function(X)
        auto = uq.AutoSurrogate(inputs).fit(X, y)
        ours = [auto.predict, uq.PolynomialChaos(inputs).fit(X, y).predict, uq.NeuralNet().fit(X, y).predict]
        predictors = [*ours, peers.sklearn_mlp(X, y), *(fit(X, y, inputs) for fit in PEERS.values())]
        low, high = auto.predict_interval(test)
        errors = [np.mean((predict(test) - truth) ** 2) / truth.var() for predict in predictors]
        rows.append([np.mean((low <= truth) & (truth <= high)), *errors])
    return np.mean(rows, axis=0)[0], *np.median(rows, axis=0)[1:]


def solver_case(name):
    """The peers get a category as indicator columns."""
    warnings.simplefilter("ignore")
    laws, n, faulty, function = CASES[name]
    inputs, rows = uq.Inputs(laws), []
    test = inputs.sample(2000, rng=99)
    truth = function(test)
    for seed in range(3):
        X = uq.maximin_lhs(inputs, n, rng=seed)
        y = faulty(X, np.random.default_rng(seed)) if faulty else function(X)
        coded, coded_test = (pd.get_dummies(inputs.to_frame(points)).to_numpy(float) for points in (X, test))
        predicted = [fit(coded, y)(coded_test) for peer, fit in PEERS.items() if peer in ON_SOLVERS]
        errors = np.array([uq.AutoSurrogate(inputs).fit(X, y).predict(test), *predicted]) - truth
        rows.append([np.mean(errors**2, axis=1) / truth.var(), np.median(np.abs(errors), axis=1) / truth.std()])
    return np.median(rows, axis=0)


def solvers():
    print("| Case | Error | Best peer | Ratio | Ratio of median errors |\n" + "|---" * 5 + "|")
    with ProcessPoolExecutor(2) as pool:
        for name, (squared, typical) in zip(CASES, pool.map(solver_case, CASES)):
            ratios = " | ".join(f"{errors[0] / errors[1:].min():.2g}" for errors in (squared, typical))
            print(f"| {name} | {squared[0]:.1e} | {ON_SOLVERS[squared[1:].argmin()]} | {ratios} |", flush=True)


def textbook():
    print(
        "| Function | Error | Best peer | Ratio | Coverage | Chaos / LARS | Network / MLPRegressor |\n"
        + "|---" * 7
        + "|"
    )
    table = []
    with ProcessPoolExecutor(2) as pool:
        for name, (coverage, auto, chaos, network, mlp, *others) in zip(FUNCTIONS, pool.map(case, FUNCTIONS)):
            table.append([auto / min(others), chaos / others[-1], network / mlp])
            ratios, best = [f"{ratio:.2g}" for ratio in table[-1]], list(PEERS)[np.argmin(others)]
            print(
                f"| {name} | {auto:.1e} | {best} | {ratios[0]} | {coverage:.0%} | {ratios[1]} | {ratios[2]} |",
                flush=True,
            )
    print("geometric means, each ratio floored at 0.01:", np.exp(np.log(np.maximum(table, 0.01)).mean(axis=0)).round(2))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["solvers", "textbook"]:
        {"solvers": solvers, "textbook": textbook}[part]()
