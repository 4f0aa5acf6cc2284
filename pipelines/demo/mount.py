"""An instrument on a rubber mount, given a half-sine shock. The mount stiffens, rubs, and meets a stop."""

import numpy as np

STEP, STEPS, STOP = 1e-4, 1500, 0.011  # s, and m


def shock(mass, stiffness, damping, friction, peak, duration):
    position, speed, travel = 0.0, 0.0, np.zeros(STEPS)
    for k in range(1, STEPS):
        ground = 9.81 * peak * np.sin(np.pi * k * STEP / duration) * (k * STEP < duration)
        spring = stiffness * (position + 4000 * position**3 + 6 * np.sign(position) * max(abs(position) - STOP, 0))
        drag = 2 * damping * (stiffness * mass) ** 0.5 * speed + friction * np.tanh(speed / 0.02)
        speed += STEP * (ground - (spring + drag) / mass)
        position += STEP * speed
        travel[k] = 1000 * position
    return STEP * 1000 * np.arange(0, STEPS, 5), travel[::5]
