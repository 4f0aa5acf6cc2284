"""Telling an outage, such as a lost licence server, from a region of the inputs where the solver fails.

The streak holds the failures that no success has followed, both in the queue and in ending. When it is too long, the
campaign repeats a run that is known to be good: if that fails too, the inputs are not at fault. Runs side by side take
their licences in any order, so an outage then casts doubt on every failure that ended after the last good run began.
"""

from itertools import count

from ..outcome import Outcome
from ..store.database import Store


class FailureStreak:
    """The failed runs that no later success has vouched for. It is kept in the store, since a streak spans calls."""

    def __init__(self, store: Store, version: int, failed: set[int]) -> None:
        self._store, self._key = store, f"streak {version}"
        stored = store.note(self._key) or {"runs": [], "longest": 0}
        self.longest: int = stored["longest"]  # of the streaks that proved to be the inputs' doing
        self._runs: list[int] = [number for number in stored["runs"] if number in failed]
        self._ends: dict[int, float] = {number: end for number, end in stored.get("ends", []) if number in failed}
        self._order: dict[int, int] = {}
        self._clock = count()
        self._last_order, self._last_start, self._last_end = -1, 0.0, 0.0  # each the latest among the successes

    @property
    def in_doubt(self) -> set[int]:
        """The failures that an outage would explain."""
        return {*self._runs, *self._ends}

    def queued(self, number: int) -> None:
        self._order[number] = next(self._clock)

    def finished(self, results: list[tuple[int, bool, Outcome]]) -> None:
        """From each run's number, whether the solver worked, and its outcome."""
        before = (list(self._runs), dict(self._ends))
        for number, worked, outcome in sorted(results, key=lambda result: result[2].ended):
            if worked:
                self._last_order = max(self._last_order, self._order.pop(number))
                self._last_start = max(self._last_start, outcome.began)
                self._last_end = max(self._last_end, outcome.ended)
                self._vouch()
            else:
                self._runs.append(number)
                self._ends[number] = outcome.ended
        if (self._runs, self._ends) != before:
            self._save()

    def _vouch(self) -> None:
        left = [
            number
            for number in self._runs
            if self._order.get(number, -1) > self._last_order or self._ends.get(number, 0.0) > self._last_end
        ]
        self.longest, self._runs = max(self.longest, len(self._runs) - len(left)), left
        self._ends = {number: end for number, end in self._ends.items() if end >= self._last_start}

    def extend(self, numbers: list[int]) -> None:
        """With the last runs, when they are found to have failed only once others can be compared with them."""
        self._runs = sorted({*self._runs, *numbers})
        self._save()

    def forget(self, numbers: set[int]) -> None:
        self._runs = [number for number in self._runs if number not in numbers]
        self._ends = {number: end for number, end in self._ends.items() if number not in numbers}

    def is_suspect(self, least: int) -> bool:
        """The bar rises with each streak that proved harmless, so a region of failures costs few repeated runs."""
        return len(self._runs) >= least + 2 * self.longest

    @property
    def is_unprecedented(self) -> bool:
        return len(self._runs) > max(self.longest, 1)

    def close(self, *, harmless: bool) -> None:
        self.longest, self._runs, self._ends = max(self.longest, len(self._runs) * harmless), [], {}
        self._save()

    def _save(self) -> None:
        ends = [list(pair) for pair in self._ends.items()]
        self._store.set_note(self._key, {"runs": self._runs, "longest": self.longest, "ends": ends})
