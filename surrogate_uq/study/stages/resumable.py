"""Analyses whose runs depend on earlier ones, paid for once.

The runs that an attempt starts from are recorded first, so that after a crash it replays the same choices and finds
its runs in the store. Its result is kept, and stands for as long as every run behind it has the same value, however
the output is named or defined.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ... import __version__
from ...core.codec import decode, encode
from ...core.numeric import Array
from ...core.results import Result
from ...simulators.outcome import digest
from ...simulators.run_table import RunTable
from ..context import Context, Source

R = TypeVar("R", bound=Result)


class _Unpaid(Exception):
    """A replay wants a run that was never made."""


def resumable(
    context: Context,
    output: str,
    stage: str,
    settings: Any,
    analysis: Callable[[Source, tuple[Array, Array], np.random.Generator], R],
    view: Callable[[RunTable], Array] | None = None,
    choices: Any = None,
) -> R:
    """``analysis`` takes the simulator and the earlier runs. It sees ``output``, or what ``view`` makes of the runs.

    ``choices`` are the settings that change which runs it asks for, but leave a finished result standing.
    """
    campaign, seen = context.campaign, view or (lambda table: table.outputs[output])
    key = "analysis " + context.key(campaign.version, settings)
    attempts: list[dict[str, Any]] = campaign.store.note(key) or []

    def runs(numbers: list[int]) -> tuple[Array, Array]:
        table = context.runs(numbers)
        return table.X, seen(table)

    def values(numbers: list[int]) -> str:
        table = context.runs(numbers)
        # The grid of a curve with its own end changes as the design grows, though no run does.
        on_its_grid = output in table.outputs and output not in context.study.outputs.own_ends
        X, y = table.X, table.outputs[output] if on_its_grid else seen(table)
        y = y if y.size <= 100 * len(y) else np.column_stack([y.min(axis=1), y.max(axis=1), y.sum(axis=1)])
        return digest(sorted(map(repr, np.column_stack([X[:, np.argsort(context.inputs.names)], y]).tolist())))

    def carried_out(attempt: dict[str, Any], paying: bool) -> R:
        asked: list[int] = []

        def simulate(X: Array) -> Array:
            if not paying and not all(map(campaign.is_finished, X)):
                raise _Unpaid
            asked.extend(run.number for run in campaign.plan(X, stage))
            table = campaign.table(campaign.run(X, stage))
            is_marked = np.isin(table.numbers, list(context.study.marks.failed))
            return np.where(is_marked, np.nan, seen(table).T).T

        earlier, rng = runs(attempt["start"]), context.study.rng(attempt["output"], settings)
        result = analysis(Source(simulate, context.inputs, True, context.stochastic), earlier, rng)
        campaign.confirm_failures()
        attempt.update(asked=asked, asked_values=values(asked), result=encode(result))
        campaign.store.set_note(key, attempts)
        return result

    for attempt in reversed(attempts):
        campaign.finish([*attempt["start"], *attempt["asked"]])  # those that are being retried
        if values(attempt["start"]) != attempt["start_values"]:
            continue
        if "result" not in attempt and (attempt.get("release"), attempt.get("choices")) != (__version__, choices):
            context.notify(f"'{stage}' was left halfway under other settings, so it starts again with a fresh budget.")
            break  # it would not replay its choices, so its runs become a start
        if "result" not in attempt:
            return carried_out(attempt, paying=True)
        if values(attempt["asked"]) == attempt["asked_values"]:
            return decode(attempt["result"])
        with suppress(_Unpaid):
            return carried_out(attempt, paying=False)
    if any(attempt["output"] == output and "result" in attempt for attempt in attempts):
        context.notify(f"The runs behind '{stage}' have new values, so it starts again from them with a fresh budget.")
    campaign.collect()
    start = [run.number for run in campaign.runs if run.status != "pending"]
    attempts.append(
        {
            "output": output,
            "start": start,
            "start_values": values(start),
            "asked": [],
            "release": __version__,
            "choices": choices,
        }
    )
    campaign.store.set_note(key, attempts)
    return carried_out(attempts[-1], paying=True)
