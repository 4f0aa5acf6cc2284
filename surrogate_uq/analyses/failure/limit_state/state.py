"""The kinds of surrogate that a margin can have.

Each takes points ``U`` of standard normal space, shape (n, d), and offers ``mean``, ``mean_std``,
``plausible_margins``, ``largest_miss``, ``outputs_at``, ``noisy``, ``q2`` and ``surprising_failures``. A learnt one is
also refitted by ``update``, and has a ``covariance`` by which new runs are chosen.
"""

from .given import GivenLimitState
from .kriged import LimitState
from .system import SystemState

LearntState = LimitState | SystemState
State = LimitState | SystemState | GivenLimitState
