"""Shares of the variance in plain words."""

import numpy as np

from ...core.results import Estimate
from ...surrogates.common.trained import NOTABLE_SHARE

_MOST_NAMED = 4
_LEAST_NAMED_SHARE = 0.05  # except for the leading input, which is always named
_MOSTLY = 0.6


def ranking_words(shares: dict[str, Estimate]) -> str:
    """Return a phrase on the inputs that matter, such as "comes mostly from F (79 %) and E (13 %)"."""
    if all(np.isnan(share.estimate) for share in shares.values()):
        return "is nil, so no input has a share"
    leader, *others = sorted(shares, key=lambda name: -shares[name].estimate)[:_MOST_NAMED]
    named = [leader] + [name for name in others if shares[name].estimate >= _LEAST_NAMED_SHARE]
    parts = [f"{name} ({100 * shares[name].estimate:.0f} %)" for name in named]
    listed = parts[-1]
    if len(parts) > 1:
        listed = f"{', '.join(parts[:-1])} and {parts[-1]}"
    if sum(shares[name].estimate for name in named) > _MOSTLY:
        return f"comes mostly from {listed}"
    return f"is spread widely, led by {listed}"


def unexplained_words(share: Estimate) -> str:
    """Return a sentence, with a space before it, on the variance that a surrogate misses; nothing if that is little."""
    if share.estimate < NOTABLE_SHARE:
        return ""
    return f" The surrogate leaves {100 * share.estimate:.0f} % of it unexplained."
