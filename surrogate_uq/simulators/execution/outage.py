"""Telling an outage, such as a lost licence server, from a region of the inputs where the solver fails.

The *streak* holds the failed runs that no success has followed. To follow a run, a success must have been queued after
it and have ended after it. When the streak is too long, the campaign repeats a run that is known to be good: if that
fails too, the inputs are not at fault.

Runs side by side take their licences in any order. So an outage would explain more than the streak: every failure that
ended after the last good run began.
"""

from itertools import count

from ..outcome import Outcome
from ..store.database import Store


class FailureStreak:
    """The failed runs that no success has followed. It is kept in the store, since a streak spans calls.

    Runs are known by their numbers. ``failed`` holds those of this ``version`` of the simulator that count as failed.

    Attributes
    ----------
    longest : int
        The length of the longest streak that proved to be the inputs' doing.
    """

    def __init__(self, store: Store, version: int, failed: set[int]) -> None:
        self._store = store
        self._key = f"streak {version}"
        stored = store.note(self._key) or {"runs": [], "longest": 0}
        self.longest: int = stored["longest"]
        self._streak: list[int] = [number for number in stored["runs"] if number in failed]
        # The time at which each failure ended, for those that ended after the last good run began.
        self._ends: dict[int, float] = {number: end for number, end in stored.get("ends", []) if number in failed}

        self._turns: dict[int, int] = {}  # each run's place in the order of queueing, in this session
        self._next_turn = count()
        # The latest turn, start and end among the successes, which need not be those of one run.
        self._last_good_turn = -1
        self._last_good_start = 0.0
        self._last_good_end = 0.0

    @property
    def in_doubt(self) -> set[int]:
        """The failures that an outage would explain."""
        return {*self._streak, *self._ends}

    def queued(self, number: int) -> None:
        """Record that this run has been handed to the workers."""
        self._turns[number] = next(self._next_turn)

    def finished(self, results: list[tuple[int, bool, Outcome]]) -> None:
        """Record finished runs, each given as its number, whether the solver worked, and its outcome."""
        streak_before = list(self._streak)
        ends_before = dict(self._ends)
        by_end = sorted(results, key=lambda result: result[2].ended)
        for number, worked, outcome in by_end:
            if worked:
                self._succeeded(number, outcome)
            else:
                self._streak.append(number)
                self._ends[number] = outcome.ended
        if self._streak != streak_before or self._ends != ends_before:
            self._save()

    def _succeeded(self, number: int, outcome: Outcome) -> None:
        """Record a success, which shows that the failures before it were the inputs' doing."""
        self._last_good_turn = max(self._last_good_turn, self._turns.pop(number))
        self._last_good_start = max(self._last_good_start, outcome.began)
        self._last_good_end = max(self._last_good_end, outcome.ended)

        left = [failure for failure in self._streak if not self._is_followed(failure)]
        self.longest = max(self.longest, len(self._streak) - len(left))
        self._streak = left
        self._ends = {failure: end for failure, end in self._ends.items() if end >= self._last_good_start}

    def _is_followed(self, failure: int) -> bool:
        """Return whether a success was queued after this failure, and one ended after it."""
        queued_before = self._turns.get(failure, -1) <= self._last_good_turn
        ended_before = self._ends.get(failure, 0.0) <= self._last_good_end
        return queued_before and ended_before

    def extend(self, numbers: list[int]) -> None:
        """Add the latest runs to the streak, when they prove to have failed only on comparison with others."""
        self._streak = sorted({*self._streak, *numbers})
        self._save()

    def forget(self, numbers: set[int]) -> None:
        """Drop these runs, which no longer count as they did."""
        self._streak = [number for number in self._streak if number not in numbers]
        self._ends = {number: end for number, end in self._ends.items() if number not in numbers}

    def is_suspect(self, least: int) -> bool:
        """Return whether the streak is long enough to test for an outage, which takes at least ``least`` failures.

        The bar rises with each streak that proved harmless, so a region of failures costs few repeated runs.
        """
        return len(self._streak) >= least + 2 * self.longest

    @property
    def is_unprecedented(self) -> bool:
        """Whether the streak holds several runs, and more than any that proved harmless."""
        return len(self._streak) > max(self.longest, 1)

    def close(self, *, harmless: bool) -> None:
        """End the streak after a test for an outage. It was ``harmless`` if the good run succeeded again."""
        if harmless:
            self.longest = max(self.longest, len(self._streak))
        self._streak = []
        self._ends = {}
        self._save()

    def _save(self) -> None:
        ends = [list(pair) for pair in self._ends.items()]
        self._store.set_note(self._key, {"runs": self._streak, "longest": self.longest, "ends": ends})
