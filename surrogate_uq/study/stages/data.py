"""What the scarcity of measurements does to the answers."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ..._numeric import Array
from ...analyses.small_data import check_costs, data_or_runs
from ...analyses.widening import LAWS_AS_EXACT, widen
from ...errors import require
from ...results import Result
from ...tables import open_table
from ..context import Context
from ..schema import Positive, TableSection
from .base import On, Stage, is_paid, warned

if TYPE_CHECKING:
    from ..studyfile import Study


class DataOrRunsStage(Stage, TableSection):
    data: str | None = None
    n_runs: Annotated[int, Field(ge=2, le=100_000)] = 150
    n_resamples: Annotated[int, Field(ge=100, le=10**6)] = 4000
    density: Literal["joint", "independent"] = "joint"
    above: float | None = None
    below: float | None = None
    test_cost: Positive | None = None
    run_cost: Positive | None = None
    budget: Positive | None = None
    on: On = "surrogate"

    label = "data or runs"

    def _table(self, study: "Study") -> Array:
        sources, names = study.learnt.sources, study.inputs.names
        if self.data is not None:
            columns = [sources[name][1] if name in sources else name for name in names]
            return open_table(study.path.parent / self.data, columns, self.dialect).numbers(columns)
        one_file = set(sources) == set(names) and len({source[0] for source in sources.values()}) == 1
        require(one_file, "give data, a table with a column of measurements for every input.")
        require(not study.learnt.censored, "this resamples the measurements, so none may be censored.")
        return np.column_stack([sources[name][2] for name in names])

    def check(self, study: "Study") -> None:
        require(len(self._table(study)) >= 5, "at least 5 measurements are needed.")
        require(self.above is None or self.below is None, "give above or below, not both.")
        require(
            not is_paid(self, study, self.on), 'on = "simulator" takes millions of runs, so it is for formulas only.'
        )
        check_costs(self.test_cost, self.run_cost, self.budget)

    def run(self, context: Context, output: str) -> dict[str, Result]:
        options: dict[str, Any] = self.model_dump(exclude={"output", "data", "on", *TableSection.model_fields})
        model, study = context.model(output, self.on, self.label), context.study
        return {"data_or_runs": data_or_runs(model, self._table(study), **options, rng=study.rng(self.label))}


class DataUncertaintyStage(Stage):
    by_default, label = True, "uncertainty of the laws"

    def run(self, context: Context, output: str) -> dict[str, Result]:
        study, found = context.study, context.results[output]
        learnt = study.learnt.law_redraws or study.learnt.copula_redraws
        if not learnt or not found.keys() & {"propagation", "failures"}:
            return {}
        model = (
            context.simulator(output, self.label, stored=False)
            if study.is_free(output)
            else context.surrogates[output]._mean
        )
        arguments = context.runs(output), found.get("propagation"), found.get("failures", []), study.rng(self.label)
        widened = widen(model, study.inputs, study.plausible_laws, *arguments)
        if "failures" in found:
            found["failures"] = [warned(failure, LAWS_AS_EXACT) for failure in found["failures"]]
        return {"data_uncertainty": widened}
