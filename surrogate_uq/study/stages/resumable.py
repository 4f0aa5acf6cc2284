"""Making an analysis whose runs depend on earlier ones, so that it is paid for only once.

The runs that an attempt starts from are recorded first, so that after a crash it replays the same choices and finds
its runs in the store. Its result is kept, and stands for as long as every run behind it has the same value, however
the output is named or defined.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Generic, NotRequired, TypedDict, TypeVar

import numpy as np

from ... import __version__
from ...core.codec import decode, encode
from ...core.numeric import Array
from ...core.results import Result
from ...simulators.outcome import digest
from ...simulators.run_table import RunTable
from ..context import Context, Source

R = TypeVar("R", bound=Result)

_MOST_DIGESTED_VALUES = 100  # for each run; more are digested as their least, their greatest and their sum


class _Attempt(TypedDict):
    """One attempt at an analysis, as the run store keeps it. The keys are part of the stored format."""

    output: str  # what was analysed; it seeds the attempt's random stream, even after the output is renamed
    start: list[int]  # the numbers of the runs that it started from
    start_values: str  # a digest of those runs
    asked: list[int]  # the numbers of the runs that it asked for, once it has finished
    release: NotRequired[str]  # the release that began it; older ones recorded neither this nor the choices
    choices: NotRequired[Any]
    asked_values: NotRequired[str]  # a digest of the runs that it asked for, once it has finished
    result: NotRequired[Any]  # encoded, once it has finished


class _NeedsNewRuns(Exception):
    """A replay that may not buy runs has asked for one that was never made."""


def resumable(
    context: Context,
    output: str,
    stage: str,
    settings: Any,
    analysis: Callable[[Source, tuple[Array, Array], np.random.Generator], R],
    view: Callable[[RunTable], Array] | None = None,
    choices: Any = None,
) -> R:
    """Return the result of an analysis that buys runs: the one that was kept, or else one resumed or made anew.

    Parameters
    ----------
    context : Context
    output : str
        The output that is analysed. With a ``view``, it may be any name for what is analysed.
    stage : str
        The name under which the new runs are listed.
    settings : any of JSON's types
        All that defines the analysis. They key its attempts in the store, and seed its random stream.
    analysis : function
        It takes the simulator, the earlier runs as (X, y) and a generator, and returns a result that can be stored.
    view : function, optional
        It gives the values y that the analysis sees of a table of runs. By default they are those of ``output``.
    choices : any of JSON's types, optional
        The settings that change which runs it asks for, such as a batch's size, but leave a finished result standing.
    """
    key = "analysis " + context.key(context.campaign.version, settings)
    job = _Job(
        context=context,
        output=output,
        stage=stage,
        settings=settings,
        analysis=analysis,
        view=view or (lambda table: table.outputs[output]),
        choices=choices,
        key=key,
        attempts=context.campaign.store.note(key) or [],
    )
    result = job.from_earlier_attempts()
    if result is None:
        result = job.from_new_attempt()
    return result


@dataclass(frozen=True, kw_only=True)
class _Job(Generic[R]):
    """The arguments of ``resumable``, with the attempts that the store holds for them under ``key``, oldest first."""

    context: Context
    output: str
    stage: str
    settings: Any
    analysis: Callable[[Source, tuple[Array, Array], np.random.Generator], R]
    view: Callable[[RunTable], Array]
    choices: Any
    key: str
    attempts: list[_Attempt]

    def from_earlier_attempts(self) -> R | None:
        """Return the result of the latest attempt that still stands or can be resumed, or None if there is none."""
        for attempt in reversed(self.attempts):
            self.context.campaign.finish([*attempt["start"], *attempt["asked"]])  # those that are being retried
            if self._digest(attempt["start"]) != attempt["start_values"]:
                continue

            if "result" not in attempt:
                if attempt.get("release") == __version__ and attempt.get("choices") == self.choices:
                    return self._carry_out(attempt, may_buy_runs=True)
                # It would not ask for the same points again, so a new attempt starts from the runs that it made.
                self.context.notify(
                    f"'{self.stage}' was left halfway under other settings, so it starts again with a fresh budget."
                )
                return None

            if self._digest(attempt["asked"]) == attempt["asked_values"]:
                return decode(attempt["result"])
            # Some of its runs have new values. It can be made again for nothing if it still asks for the same points.
            with suppress(_NeedsNewRuns):
                return self._carry_out(attempt, may_buy_runs=False)
        return None

    def from_new_attempt(self) -> R:
        """Record an attempt that starts from all the finished runs, carry it out, and return its result."""
        campaign = self.context.campaign
        if any(attempt["output"] == self.output and "result" in attempt for attempt in self.attempts):
            self.context.notify(
                f"The runs behind '{self.stage}' have new values, so it starts again from them with a fresh budget."
            )
        campaign.collect()
        start = [run.number for run in campaign.runs if run.status != "pending"]
        attempt = _Attempt(
            output=self.output,
            start=start,
            start_values=self._digest(start),
            asked=[],
            release=__version__,
            choices=self.choices,
        )
        self.attempts.append(attempt)
        campaign.store.set_note(self.key, self.attempts)
        return self._carry_out(attempt, may_buy_runs=True)

    def _carry_out(self, attempt: _Attempt, may_buy_runs: bool) -> R:
        """Make the analysis from the attempt's start, and store its result with the runs that it asked for."""
        context = self.context
        campaign = context.campaign
        asked: list[int] = []

        def simulate(X: Array) -> Array:
            if not may_buy_runs and not all(map(campaign.is_finished, X)):
                raise _NeedsNewRuns
            asked.extend(run.number for run in campaign.plan(X, self.stage))
            table = campaign.table(campaign.run(X, self.stage))
            is_marked_failed = np.isin(table.numbers, list(context.study.marks.failed))
            return np.where(is_marked_failed, np.nan, self.view(table).T).T  # transposed, to blank whole rows

        simulator = Source(simulate, context.inputs, costly=True, stochastic=context.stochastic)
        start = context.runs(attempt["start"])
        rng = context.study.rng(attempt["output"], self.settings)
        result = self.analysis(simulator, (start.X, self.view(start)), rng)
        campaign.confirm_failures()

        attempt["asked"] = asked
        attempt["asked_values"] = self._digest(asked)
        attempt["result"] = encode(result)
        campaign.store.set_note(self.key, self.attempts)
        return result

    def _digest(self, numbers: list[int]) -> str:
        """Return a digest of the points and values of these runs, whatever the order of the runs or of the inputs."""
        context = self.context
        table = context.runs(numbers)
        # A curve has its *own end* if each run stops at another position. Its grid then changes as the design grows,
        # though no run does, so the analysis's view of it is digested. That helps only if the view reduces the curve,
        # as to its peak.
        if self.output in table.outputs and self.output not in context.study.outputs.own_ends:
            y = table.outputs[self.output]
        else:
            y = self.view(table)
        if y.size > _MOST_DIGESTED_VALUES * len(y):
            y = np.column_stack([y.min(axis=1), y.max(axis=1), y.sum(axis=1)])
        X = table.X[:, np.argsort(context.inputs.names)]
        rows = np.column_stack([X, y]).tolist()
        return digest(sorted(map(repr, rows)))
