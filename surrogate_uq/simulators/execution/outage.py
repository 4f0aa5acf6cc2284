"""Telling an outage, such as a lost licence server, from a region of the inputs where the solver fails.

A failure is put down to its inputs once a run that started after it has succeeded. When too many failures in a row
lack that proof, the campaign repeats a run that is known to be good: if that fails too, the inputs are not at fault.
"""

from itertools import count

from ..store.database import Store


class FailureStreak:
    """The failed runs that no later success has vouched for. It is kept in the store, since a streak spans calls."""

    def __init__(self, store: Store, version: int, failed: set[int]) -> None:
        self._store, self._key = store, f"streak {version}"
        stored = store.note(self._key) or {"runs": [], "longest": 0}
        self.runs = [number for number in stored["runs"] if number in failed]
        self.longest: int = stored["longest"]  # of the streaks that proved to be the inputs' doing
        self._order: dict[int, int] = {}
        self._clock, self._last_success = count(), -1

    def started(self, number: int) -> None:
        self._order[number] = next(self._clock)

    def finished(self, results: list[tuple[int, bool]]) -> None:
        """From each run's number and whether the solver worked. A run that began before an outage proves nothing."""
        before = list(self.runs)
        for number, worked in sorted(results, key=lambda result: self._order[result[0]]):
            if worked:
                self._last_success = max(self._last_success, self._order.pop(number))
            else:
                self.runs.append(number)
            left = [other for other in self.runs if self._order.get(other, -1) > self._last_success]
            if worked or self._last_success >= 0:
                self.longest, self.runs = max(self.longest, len(self.runs) - len(left)), left
        if self.runs != before:
            self._save()

    def is_suspect(self, least: int) -> bool:
        """The bar rises with each streak that proved harmless, so a region of failures costs few repeated runs."""
        return len(self.runs) >= least + 2 * self.longest

    @property
    def is_unprecedented(self) -> bool:
        return len(self.runs) > max(self.longest, 1)

    def close(self, *, harmless: bool) -> None:
        self.longest, self.runs = max(self.longest, len(self.runs) * harmless), []
        self._save()

    def _save(self) -> None:
        self._store.set_note(self._key, {"runs": self.runs, "longest": self.longest})
