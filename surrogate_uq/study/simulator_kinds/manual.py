"""A simulator whose runs the user makes by hand."""

from ...simulators.campaign import MANUAL
from .base import Runner, Setup, SimulatorKind


class ManualKind(SimulatorKind):
    """The study lists the points that it wants and stops. The command ``tell`` takes their results in."""

    manual: bool

    starts_runs = False
    by_hand = True

    def build(self, setup: Setup) -> Runner:
        return MANUAL
