"""A STAND-IN for an unpublished code: toughness over stress intensity at a flaw under a vessel's cladding.

The constants are invented, and set so that failure has a probability of a few in a thousand.
"""

import numpy as np


def safety_factor(cladding, flaw_height, aspect_ratio, ageing, toughness):
    shape = np.sqrt(1 + 1.464 * aspect_ratio**1.65)
    stress = 330 * np.exp(-(cladding + flaw_height / 2) / 60)
    intensity = 12 + stress * np.sqrt(np.pi * (flaw_height + 0.3) / 1000) / shape
    resistance = (36 + 42 * np.exp(-0.25 * ageing)) * np.exp(0.17 * toughness)
    return resistance / intensity
