"""Small solvers with the faults of real ones. A case is laws, a number of runs, any fault, and the true output."""

import numpy as np

import surrogate_uq as uq


def around_one(d, cv):
    return {f"x{k}": uq.laws.lognormal(mean=1, cv=cv) for k in range(d)}


def storey_drift(X):
    """A shear building's largest drift under a pulse. After its size and pitch come the storeys' stiffnesses."""
    stiffness, step = 400 * X[:, 2:], 0.01
    u, v, peak = np.zeros_like(stiffness), np.zeros_like(stiffness), np.zeros(len(X))
    for t in np.arange(0, 4, step):
        drift = np.diff(u, axis=1, prepend=0)
        force = np.diff(stiffness * np.tanh(20 * drift) / 20, axis=1, append=0)
        v += step * (force - 0.4 * v - 3 * X[:, [0]] * np.sin(5 * X[:, [1]] * t) * (t < 1))
        u += step * v
        peak = np.maximum(peak, np.abs(drift).max(axis=1))
    return peak


def layered_wall(X):
    """The temperature of a wall's inner face after a fire, by explicit steps. Each column is a layer's conductivity."""
    T = np.zeros((len(X), X.shape[1] + 1))
    for _ in range(600):
        T[:, 0] = 1
        T[:, 1:] += 0.15 * np.diff(np.minimum(X, 3) * np.diff(T, axis=1), axis=1, append=0)
    return T[:, -1]


def epidemic(X, rng=None):
    """The peak of an SEIR model among 2000 people: its binomial chain with ``rng``, or that chain's mean field."""
    S, E, sick = np.full(len(X), 1960.0), np.zeros(len(X)), np.full(len(X), 40.0)
    draw = (lambda n, p: rng.binomial(n.astype(int), p)) if rng else np.multiply
    peak = sick.copy()
    for _ in range(150):
        exposed = draw(S, 1 - np.exp(-0.5 * X[:, 0] * X[:, 3] * sick / 2000))
        ill, cured = draw(E, 1 - np.exp(-0.3 * X[:, 1])), draw(sick, 1 - np.exp(-0.2 * X[:, 2]))
        S, E, sick = S - exposed, E + exposed - ill, sick + ill - cured
        peak = np.maximum(peak, sick)
    return peak


def snap_through(X):
    """The deflection of a shallow arch under a slowly rising load, which jumps once the arch gives way."""
    load, rise, spring, u = 0.42 * X[:, 0], X[:, 1], 0.05 * X[:, 2], np.zeros(len(X))
    for _ in range(4000):
        u += 0.05 * (load - u * (u - rise) * (u - 2 * rise) - spring * u)
    return u


def fin(X):
    """A cooling fin's heat flow, for six metals and three finishes."""
    k, h = (
        np.array([45, 200, 16, 390, 110, 22])[X[:, 3].astype(int)],
        np.array([30, 55, 90])[X[:, 4].astype(int)] * X[:, 0],
    )
    thickness, length = 2e-3 * X[:, 1], 0.06 * X[:, 2]
    return np.sqrt(2 * h * k * thickness) * np.tanh(length * np.sqrt(2 * h / (k * thickness)))


def diverging(function):
    def runs(X, rng):
        y = function(X)
        y[rng.choice(len(y), 3, replace=False)] = [-9999, 40 * y.max(), 0]
        return y

    return runs


KINDS = {"metal": uq.laws.categorical(list("abcdef")), "finish": uq.laws.categorical(list("xyz"))}
CASES = {
    "many inputs (wall, 30)": (around_one(30, 0.3), 100, None, layered_wall),
    "rough (building, 10)": (around_one(10, 0.15), 100, None, storey_drift),
    "noise (epidemic, 4)": (
        around_one(4, 0.2),
        150,
        epidemic,
        lambda X: np.mean([epidemic(X, np.random.default_rng(k)) for k in range(40)], axis=0),
    ),
    "wild runs (epidemic, 4)": (around_one(4, 0.2), 80, diverging(epidemic), epidemic),
    "jump (arch, 3)": (around_one(3, 0.1), 100, None, snap_through),
    "categories (fin, 5)": (around_one(3, 0.3) | KINDS, 60, None, fin),
}
