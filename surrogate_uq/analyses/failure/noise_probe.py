"""The probe for noise: one run is made twice, and the simulator is noisy if the two outputs differ.

Failure analyses and the optimiser both use it. The repeat takes the place of a batch's last point, so the batch keeps
its size.
"""

import numpy as np

from ...core.numeric import Array

# A run store would answer an exact repeat from its records. This step makes the point a new one, yet moves no output.
_NUDGE = 1e-9
# The least difference that counts as noise, as a share of the output's standard deviation. It is a round figure, far
# above what the nudge does to a smooth output.
_LEAST_NOISE = 1e-4


def batch_with_repeat(batch: Array, repeated: Array, direction: Array | float = 1.0) -> Array:
    """Return ``batch``, shape (n, d), with its last point replaced by the point ``repeated``, shape (d,).

    The repeat is nudged along ``direction``, whose size is that of a typical change in each input.
    """
    return np.vstack([batch[:-1], repeated + _NUDGE * direction])


def shows_noise(first: Array, second: Array, output_std: Array | float) -> bool:
    """Return whether any outputs of two runs at the same point differ by more than a deterministic simulator's could.

    ``output_std`` is each output's standard deviation over all the runs. A crashed run, which is NaN, shows nothing.
    """
    return bool(np.any(np.abs(first - second) > _LEAST_NOISE * output_std))
