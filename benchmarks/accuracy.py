"""Test error (1 − Q², median of three designs of 15 runs per input) beside the peers', and interval coverage."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import peers
from functions import FUNCTIONS

import surrogate_uq as uq

PEERS = {
    "scikit-learn": peers.sklearn_gp, "SMT": peers.smt, "libKriging": peers.libkriging, "egobox": peers.egobox,
    "OpenTURNS LARS": peers.openturns_lars,
}  # fmt: skip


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


if __name__ == "__main__":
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
