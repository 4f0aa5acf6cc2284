"""The RPrepo reliability problems, as otbenchmark defines them, with recomputed probabilities.

Failure is g < 0. Several published probabilities are 1 to 5 % off, so these were computed again, with a relative
standard error of at most 0.3 %. `python benchmarks/reliability_problems.py` checks them by subset simulation.
"""

import numpy as np
from numpy import maximum, minimum, pi, sqrt
from scipy.integrate import quad
from scipy.stats import chi2, norm

import surrogate_uq as uq
from surrogate_uq.inputs.laws.named import exponential, gumbel, lognormal, normal, uniform

N = normal(0, 1)
PROBLEMS = {}


def problem(name, probability, laws):
    def register(g):
        inputs = uq.Inputs({f"x{k + 1}": law for k, law in enumerate(laws)})
        PROBLEMS[name] = (lambda X: g(*np.asarray(X).T), inputs, probability)

    return register


def least(*values):
    return np.min(values, axis=0)


def normals(*pairs):
    return [normal(*pair) for pair in pairs]


def lognormals(*pairs):
    return [lognormal(mean=mean, std=std) for mean, std in pairs]


def four_branch(a, b, k):
    bowl, ridge = 3 + 0.1 * (a - b) ** 2, (a + b) / sqrt(2)
    return least(bowl - ridge, bowl + ridge, k / sqrt(2) + a - b, k / sqrt(2) - a + b)


def rp38(x1, x2, x3, x4, x5, x6, x7):
    ratio = (x4**2 - 4 * x5 * x6 * x7**2 + x4 * (x6 + 4 * x5 + 2 * x6 * x7)) / (x4 * x5 * (x4 + x6 + 2 * x6 * x7))
    return 15.59e4 - x1 * x2**3 / (2 * x3**3) * ratio


def rp55(a, b):
    bowl, gap = 0.2 + 0.6 * (a - b) ** 4, abs(a - b)
    return minimum(bowl - gap / sqrt(2), 5 / sqrt(2) - 2.2 - gap)


def rp60(x1, x2, x3, x4, x5):
    return minimum(x1 - x5, maximum(least(x2, x3, x4) - x5 / 2, maximum(x4, minimum(x2, x3)) - x5))


def rp91(x1, x2, x3, x4, x5):
    g1 = 0.847 + 0.96 * x2 + 0.986 * x3 - 0.216 * x4 + 0.077 * x2**2 + 0.11 * x3**2 + 7 / 378 * x4**2
    g1 -= x3 * x2 + 0.106 * x2 * x4 + 0.11 * x3 * x4
    return least(g1, 84000 * x1 / sqrt(x3**2 + x4**2 - x3 * x4 + 3 * x5**2) - 1, 84000 * x1 / abs(x4) - 1)


problem("RP8", 7.9413e-4, lognormals(*[(120, 12)] * 4, (50, 10), (40, 8)))(
    lambda a, b, c, d, e, f: a + 2 * b + 2 * c + d - 5 * e - 5 * f
)
problem(
    "RP14",
    7.7179e-4,
    [uniform(70, 80), normal(39, 0.1), gumbel(mean=1500, std=350), *normals((400, 0.1), (250e3, 35e3))],
)(lambda a, b, c, d, e: a - 32 / (pi * b**3) * sqrt(c**2 * d**2 / 16 + e**2))
problem("RP22", 4.2067e-3, [N] * 2)(lambda a, b: 2.5 - (a + b) / sqrt(2) + 0.1 * (a - b) ** 2)
problem("RP24", 2.8592e-3, [normal(10, 3)] * 2)(lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4)
problem("RP25", 4.1503e-5, [N] * 2)(lambda a, b: maximum(a**2 - 8 * b + 16, -16 * a + b + 32))
problem("RP28", 1.4516e-7, normals((78064, 11710), (0.0104, 0.00156)))(lambda a, b: a * b - 146.14)
problem("RP31", 3.2277e-3, [N] * 2)(lambda a, b: 2 - b + 256 * a**4)
problem("RP33", 2.5777e-3, [N] * 3)(lambda a, b, c: minimum(3 * sqrt(3) - a - b - c, 3 - c))
problem("RP35", 3.478e-3, [N] * 2)(lambda a, b: minimum(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b))
problem("RP38", 8.0458e-3, [normal(mean, cv=0.1) for mean in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)])(rp38)
problem("RP53", 3.131e-2, normals((1.5, 1), (2.5, 1)))(lambda a, b: np.sin(2.5 * a) + 2 - (a * a + 4) * (b - 1) / 20)
problem("RP54", 9.906e-4, [exponential(mean=1)] * 20)(lambda *x: sum(x) - 8.951)
problem("RP55", 0.56003, [uniform(-1, 1)] * 2)(rp55)
problem("RP57", 2.8244e-2, [N] * 2)(
    lambda a, b: minimum(maximum(3 - a**2 + b**3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)
)
problem("RP60", 4.4837e-2, lognormals((2200, 220), (2100, 210), (2300, 230), (2000, 200), (1200, 480)))(rp60)
problem("RP75", 9.8197e-3, [N] * 2)(lambda a, b: 3 - a * b)
problem("RP89", 5.4706e-3, [N] * 2)(lambda a, b: minimum(8 - a**2 - b, 6 - a / 5 - b))
problem("RP91", 7.017e-4, normals((0.07433, 0.005), (0.1, 0.01), (13, 60), (4751, 48), (-684, 11)))(rp91)
problem("RP107", 2.8665e-7, [N] * 10)(lambda *x: 5 * sqrt(10) - sum(x))
problem("RP111", 8.0291e-7, [N] * 2)(lambda a, b: 12.5 - abs(a * b))
problem("four-branch", 2.2228e-3, [N] * 2)(lambda a, b: four_branch(a, b, 7))
problem("R-S", 7.865e-2, normals((4, 1), (2, 1)))(lambda r, s: r - s)
problem("axial beam", 2.9202e-2, [lognormal(mean=300, std=30), normal(75000, 5000)])(lambda r, f: r - f / (100 * pi))
STANDARD = list(PROBLEMS)

problem("RP63", 3.7694e-4, [N] * 100)(lambda first, *rest: 0.1 * sum(x**2 for x in rest) - 4.5 - first)
problem("60 squares", quad(lambda s: norm.cdf(0.05 * s - 7) * chi2.pdf(s, 59), 0, 300)[0], [N] * 60)(
    lambda first, *rest: 7 - first - 0.05 * sum(x**2 for x in rest)
)
for d, probability in ((40, 1.981e-3), (100, 1.735e-3)):
    problem(f"sum of {d}", probability, [lognormal(mean=1, std=0.2)] * d)(
        lambda *x: len(x) + 0.6 * sqrt(len(x)) - sum(x)
    )
# Each component rises along its own one of ten orthogonal directions, so they are independent.
ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((10, 10)))[0]
problem("ten components", 1 - norm.cdf(4.013) ** 10, [N] * 10)(
    lambda *x: np.exp(0.3 * (v := np.column_stack(x) @ ROTATION)) + v
)
problem("three Gumbel laws", 1 - gumbel(loc=0, scale=1).cdf(8) ** 3, [gumbel(loc=0, scale=1)] * 3)(
    lambda *x: 8 - np.max(x, axis=0)
)
EVENTS = {"ten components": {"above": [np.exp(0.3 * 4.013) + 4.013] * 10, "system": "any"}}
problem("four-branch 5.6e-9", 5.5965e-9, [N] * 2)(lambda a, b: four_branch(a, b, 6) + 4)
problem(
    "beam y > 40",
    1.323e-7,
    [normal(3e4, 9e3), uq.laws.triangular(2.8e7, 3e7, 4.8e7), uniform(250, 260), uq.laws.triangular(310, 400, 450)],
)(lambda force, modulus, length, inertia: 40 - force * length**3 / (3 * modulus * inertia))

if __name__ == "__main__":
    for name, (g, inputs, probability) in PROBLEMS.items():
        check = uq.failure_probability(
            g, inputs, **EVENTS.get(name, {"below": 0}), budget=2_000_000, method="subset", rng=0
        )
        print(f"{name:20} {probability:.4e}  subset simulation {uq.Estimate(check.estimate, check.interval)}")
