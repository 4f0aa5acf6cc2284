"""Standard test functions of the uncertainty literature, with their usual input laws."""

import numpy as np
from numpy import cos, exp, log, pi, sin, sqrt

import surrogate_uq as uq
from surrogate_uq.inputs.laws.named import gumbel, lognormal, normal, triangular, uniform

FUNCTIONS = {}


def over(*laws):
    inputs = uq.Inputs({f"x{k + 1}": uniform(*law) if isinstance(law, tuple) else law for k, law in enumerate(laws)})

    def register(function):
        FUNCTIONS[function.__name__] = (lambda X: function(*np.asarray(X).T), inputs)

    return register


@over(normal(3e4, 9e3), triangular(2.8e7, 3e7, 4.8e7), (250, 260), triangular(310, 400, 450))
def beam(force, modulus, length, inertia):
    return force * length**3 / (3 * modulus * inertia)


@over(*[(-pi, pi)] * 3)
def ishigami(a, b, c):
    return sin(a) + 7 * sin(b) ** 2 + 0.1 * c**4 * sin(a)


@over(
    normal(0.1, 0.0161812), lognormal(mu_log=7.71, sigma_log=1.0056), (63070, 115600), (990, 1110), (63.1, 116),
    (700, 820), (1120, 1680), (9855, 12045),
)  # fmt: skip
def borehole(rw, r, tu, hu, tl, hl, length, kw):
    return 2 * pi * tu * (hu - hl) / (log(r / rw) * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw))


@over((30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 11e4), (290, 296), (340, 360))
def piston(mass, area, volume, k, pressure, ambient, filling):
    force, gas = pressure * area + 19.62 * mass - k * volume / area, pressure * volume * ambient / filling
    final = area / (2 * k) * (sqrt(force**2 + 4 * k * gas) - force)
    return 2 * pi * sqrt(mass / (k + area**2 * gas / final**2))


@over((50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300))
def otl_circuit(rb1, rb2, rf, rc1, rc2, beta):
    gain = beta * (rc2 + 9)
    return ((12 * rb2 / (rb1 + rb2) + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


@over(*[(0, 1)] * 6)
def friedman(a, b, c, d, e, idle):
    return 10 * sin(pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


@over(*[(0, 1)] * 4)
def sobol_g(*x):
    return np.prod([(abs(4 * value - 2) + a) / (1 + a) for value, a in zip(x, (0, 1, 4.5, 9))], axis=0)


@over((0, 1), (0, 1))
def franke(a, b):
    x, y = 9 * a, 9 * b
    hills = 0.75 * exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4) + 0.75 * exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
    return hills + 0.5 * exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4) - 0.2 * exp(-((x - 4) ** 2) - (y - 7) ** 2)


@over(
    gumbel(loc=1013, scale=558, truncate=(500, 3000)),
    normal(30, 8, truncate=(15, np.inf)),
    triangular(49, 50, 51),
    triangular(54, 55, 56),
)
def flood(flow, friction, downstream, upstream):
    return downstream + (flow / (300 * friction * sqrt((upstream - downstream) / 5000))) ** 0.6 - 58.5


@over(*(normal(mean, std) for mean, std in [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (1, 0.2)]))
def oscillator(mass, c1, c2, r, force, duration):
    frequency = sqrt((c1 + c2) / mass)
    return 3 * r - abs(2 * force / (mass * frequency**2) * sin(frequency * duration / 2))


@over((-5, 10), (0, 15))
def branin(a, b):
    return (b - 5.1 * a**2 / (4 * pi**2) + 5 * a / pi - 6) ** 2 + 10 * (1 - 1 / (8 * pi)) * cos(a) + 10


@over(*[lognormal(mean=1, std=0.4)] * 3)
def weakest_link(a, b, load):
    return load / np.minimum(a, 1.2 * b)


@over(normal(1, 0.6), lognormal(mean=1, cv=0.1), normal(0, 0.1))
def contact(load, stiffness, preload):
    return np.maximum(load * stiffness + preload, 0)


@over(normal(10, 1.4), normal(5, 1.4), lognormal(mean=1, cv=0.3), lognormal(mean=1, cv=0.3))
def net_margin(strength, load, size, length):
    return (strength - load) * size**2 / length
