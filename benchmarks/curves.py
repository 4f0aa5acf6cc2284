"""Curves and fields: error and time beside two peers, coverage of the bands, and cost at scale."""

import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import peers
from sklearn.decomposition import PCA

import surrogate_uq as uq

T = np.linspace(0, 1, 500)
INPUTS = uq.Inputs({name: uq.laws.uniform(0, 1) for name in "abcd"})
CURVES = {
    "pulse": lambda a, b, c, d: (1 + b) * np.exp(-(((T - 0.25 - 0.4 * a - 0.05 * b * d) / (0.014 + 0.012 * c)) ** 2)),
    "front": lambda a, b, c, d: (1 + b * d) * np.tanh((T - 0.2 - 0.6 * a) / (0.01 + 0.02 * c)),
    "ringing": lambda a, b, c, d: (1 + c) * np.exp(-2 * a * T) * np.cos((15 + 10 * b) * T + d),
    "two pulses": lambda a, b, c, d: (
        np.exp(-(((T - 0.2 - 0.2 * a) / 0.05) ** 2)) + (c + d) * np.exp(-(((T - 0.6 - 0.2 * b) / 0.05) ** 2))
    ),
    "yielding": lambda a, b, c, d: np.minimum((2 + 2 * a) * T, 0.5 + b + 0.3 * (c + d) * T),
}
FIELD = """import numpy as np
x, y = np.meshgrid(np.linspace(0, 1, 400), np.linspace(0, 1, 250))
def plate(a, b, c, d):
    return (np.exp(-((x - 0.3 - 0.3 * a) ** 2 + (y - 0.5) ** 2) / (0.05 + 0.1 * b)) * (1 + c) + d * x * y).ravel()
"""


def run(name, X):
    return CURVES[name](*X.T[:, :, None])


def pca_and_gp(X, Y):
    pca = PCA(min(25, len(X) - 1)).fit(Y)
    fits = [peers.sklearn_gp(X, column) for column in pca.transform(Y).T]
    return lambda points: pca.inverse_transform(np.column_stack([fit(points) for fit in fits]))


def karhunen_loeve_chaos(X, Y):
    import openturns as ot

    mesh, mean = ot.RegularGrid(0, T[1], len(T)), Y.mean(axis=0)
    sample = ot.ProcessSample(mesh, 0, 1)
    for y in Y - mean:
        sample.add(ot.Sample(y[:, None]))
    algorithm = ot.KarhunenLoeveSVDAlgorithm(sample, 1e-4, True)
    algorithm.setNbModes(25)
    algorithm.run()
    result = algorithm.getResult()
    fits = [peers.openturns_lars(X, column, INPUTS) for column in np.array(result.project(sample)).T]
    shapes = np.array([np.ravel(mode) for mode in result.getScaledModesAsProcessSample()])
    return lambda points: mean + np.column_stack([fit(points) for fit in fits]) @ shapes


def accuracy():
    print("| Curve | surrogate-uq | PCA and scikit-learn's GP | OpenTURNS' KL chaos |\n" + "|---" * 4 + "|")
    X, test = uq.maximin_lhs(INPUTS, 60, rng=0), INPUTS.sample(500, 1)
    for name in CURVES:
        cells, truth = [], run(name, test)
        for fit in (lambda X, Y: uq.FieldSurrogate(along=T).fit(X, Y).predict, pca_and_gp, karhunen_loeve_chaos):
            started = time.process_time()
            error = np.mean((fit(X, run(name, X))(test) - truth) ** 2) / truth.var(axis=0).mean()
            cells.append(f"{error:.1e} in {time.process_time() - started:.1f} s")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def coverage(seeds=8):
    print("| Curve | new runs | mean | std | 97.5 % quantile | overall total indices |\n" + "|---" * 6 + "|")
    A, B = np.split(
        uq.make_design(uq.Inputs({str(k): INPUTS["a"] for k in range(8)}), 2**15, method="sobol", rng=0), 2, 1
    )
    for name in CURVES:
        Y, held = run(name, A), []
        changes = [np.mean((run(name, np.where(mask, B, A)) - Y) ** 2, axis=0) / 2 for mask in np.eye(4)]
        totals = np.trapezoid(changes, T) / np.trapezoid(Y.var(axis=0), T)
        for seed in range(seeds):
            X = uq.maximin_lhs(INPUTS, 40, rng=seed)
            field = uq.FieldSurrogate(along=T).fit(X, run(name, X))
            spread, indices = uq.propagate(field, INPUTS, rng=seed), uq.sobol(field, INPUTS, rng=seed)
            intervals = [
                field.predict_interval(A[:300]),
                *(b.interval for b in (spread.mean, spread.std, spread.quantiles[0.975])),
            ]
            intervals.append(np.transpose([index.interval for index in indices.total_order.values()]))
            truths = [Y[:300], Y.mean(axis=0), Y.std(axis=0), np.quantile(Y, 0.975, axis=0), totals]
            held.append([np.mean((low <= truth) & (truth <= high)) for (low, high), truth in zip(intervals, truths)])
        print(f"| {name} | " + " | ".join(f"{100 * share:.0f} %" for share in np.mean(held, axis=0)) + " |", flush=True)


def cost():
    X, seconds = uq.maximin_lhs(INPUTS, 60, rng=0), []
    Y = run("ringing", X)
    for model in (uq.AutoSurrogate().fit(X, Y[:, 200]), uq.FieldSurrogate(along=T).fit(X, Y)):
        started = time.perf_counter()
        uq.propagate(model, INPUTS, rng=0), uq.sobol(model, INPUTS, rng=0)
        seconds.append(time.perf_counter() - started)
    print(f"Propagation and indices: {seconds[0]:.1f} s for a number, {seconds[1]:.1f} s for a curve of 500 points")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "model.py").write_text(FIELD)
        laws = "\n".join(f'{name} = {{ law = "uniform", low = 0, high = 1 }}' for name in INPUTS.names)
        text = f'[inputs]\n{laws}\n[simulator]\npython = "model.py:plate"\n[outputs]\nT = {{}}\n[design]\nruns = 200'
        Path(folder, "study.toml").write_text(text)
        started = time.perf_counter()
        q2 = uq.run_study(folder).surrogates["T"].q2_
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"200 runs of 100 000 values: {time.perf_counter() - started:.0f} s, {memory:.2f} GB, 1 − Q² = {1 - q2:.0e}"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or ["cost", "accuracy", "coverage"]:
        {"cost": cost, "accuracy": accuracy, "coverage": coverage}[part]()
