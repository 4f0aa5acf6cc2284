"""Calibration against the exact posterior, beside emcee on the true model, and by simulation from the prior."""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import emcee
import numpy as np

import surrogate_uq as uq

T = np.linspace(0, 1, 40)
S, TIMES = (grid.ravel() for grid in np.meshgrid([0.5, 1, 1.5, 2, 2.5], np.linspace(0.3, 60, 200)))


def spill(X):
    M, D, L, delay = X.T[:, :, None]
    later = np.maximum(TIMES - delay, 1e-9)
    second = (delay < TIMES) * np.exp(-((S - L) ** 2) / (4 * D * later)) / np.sqrt(D * later)
    return M * (np.exp(-(S**2) / (4 * D * TIMES)) / np.sqrt(D * TIMES) + second)


def layers(X):
    """The temperature along a rod with a source, whose ten parts each have a conductivity."""
    return np.cumsum(np.repeat(np.exp(-2 * X), 4, axis=1) * (1.2 - T), axis=1) / (1 + X.mean(axis=1, keepdims=True))


# Name -> the model, its priors' bounds, the truth, the noise and the budget.
CASES = {
    "ringing, 3": (
        lambda X: X[:, [0]] * np.exp(-X[:, [1]] * T) * np.cos(X[:, [2]] * T),
        [(0.5, 2), (0.2, 3), (6, 14)],
        [1.2, 1, 11],
        0.03,
        100,
    ),
    "ridge, 3": (
        lambda X: np.exp(-X[:, [0]] * X[:, [1]] * T) + X[:, [2]] * T,
        [(0.5, 3), (0.5, 3), (0, 1)],
        [1.5, 1.4, 0.3],
        0.02,
        100,
    ),
    "two modes, 2": (
        lambda X: X[:, [0]] ** 2 * T + np.sin(3 * X[:, [1]] * T),
        [(-2, 1.5), (0.5, 2)],
        [1, 1.2],
        0.05,
        100,
    ),
    "spill, 4": (spill, [(7, 13), (0.02, 0.12), (0.01, 3), (30.01, 30.295)], [10.8, 0.05, 1.1, 30.2], 0.5, 60),
    "layers, 10": (layers, [(0, 1)] * 10, np.linspace(0.3, 0.7, 10), 0.03, 200),
}


def priors(name):
    return uq.Inputs({f"p{k}": uq.laws.uniform(*ends) for k, ends in enumerate(CASES[name][1])})


def chain(name, observed, start, steps):
    model, bounds, _, noise, _ = CASES[name]
    low, high = np.transpose(bounds)

    def density(X):
        misfit = np.sum((model(np.clip(X, low, high)) - observed) ** 2, axis=1) / noise**2
        return np.where(np.all((low < X) & (high > X), axis=1), -misfit / 2, -np.inf)

    moves = [(emcee.moves.DEMove(), 0.7), (emcee.moves.DEMove(gamma0=1), 0.1), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(*start.shape, density, vectorize=True, moves=moves)
    sampler.run_mcmc(start, steps, skip_initial_state_check=True)
    return sampler.get_chain()


def errors(draws, exact):
    """The worst error of a mean, in posterior deviations, and the worst relative error of a deviation."""
    return np.max(np.abs(draws.mean(axis=0) - exact.mean(axis=0)) / exact.std(axis=0)), np.max(
        np.abs(draws.std(axis=0) / exact.std(axis=0) - 1)
    )


def against_exact(job):
    (name, seed), _ = job, warnings.simplefilter("ignore")
    model, bounds, truth, noise, budget = CASES[name]
    rng, inputs = np.random.default_rng(seed), priors(name)
    np.random.seed(seed)  # noqa: NPY002  (emcee draws from it)
    observed = (clean := model(np.array([truth], float))[0]) + noise * rng.standard_normal(len(clean))
    start = truth + 1e-3 * rng.standard_normal((64, len(bounds)))
    start[::2, 0] *= -1 if "modes" in name else 1
    exact = chain(name, observed, start, 1500 if "spill" in name else 6000)[500:].reshape(-1, len(bounds))
    started = time.process_time()
    found = uq.calibrate(model, inputs, observed=observed, noise=noise, budget=budget, rng=seed)
    seconds, walkers = time.process_time() - started, max(4 * len(bounds), 16)
    peer = chain(name, observed, inputs.sample(walkers, rng), 3000)
    tried = np.geomspace(20, 3000, 25).astype(int)
    enough = [
        n for n in tried if np.all(np.less(errors(peer[n // 2 : n].reshape(-1, len(bounds)), exact), [0.2, 0.15]))
    ]
    return *errors(found.samples.to_numpy(), exact), found.n_runs, seconds, min(enough, default=np.inf) * walkers


def from_the_prior(seed):
    model, _, _, noise, budget = CASES["ringing, 3"]
    rng, inputs = np.random.default_rng(seed), priors("ringing, 3")
    truth = inputs.sample(1, rng)
    found = uq.calibrate(
        model, inputs, observed=model(truth)[0] + noise * rng.standard_normal(len(T)), noise=noise, budget=60, rng=rng
    )
    return [figure.interval[0] <= x <= figure.interval[1] for figure, x in zip(found.parameters.values(), truth[0])] + [
        bool(found.warnings)
    ]


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        if "coverage" in sys.argv:
            print(
                "Held by each interval, then the share with a warning:",
                np.mean(list(pool.map(from_the_prior, range(100))), axis=0),
            )
            sys.exit()
        print(
            "| Case, parameters | Mean's error | Deviation's error | Runs | Seconds | emcee's runs |\n"
            + "|---" * 6
            + "|"
        )
        for name in [name for name in CASES if name.split(",")[0] in sys.argv] or CASES:
            found = np.array(list(pool.map(against_exact, [(name, seed) for seed in range(4)])))
            (mean, std, *_), (*_, runs, seconds, peer) = found.max(axis=0), np.median(found, axis=0)
            print(f"| {name} | {mean:.2f} | {100 * std:.0f} % | {runs:.0f} | {seconds:.0f} | {peer:.0f} |", flush=True)
