"""The first steps of a study, which settle its design and the laws (distributions) of its inputs.

They are: run the design, calibrate, optimise, refine the design. A step that the study does not ask for returns what it
was given. A calibration or an optimisation changes the laws, so from then on there are two contexts.
"""

from dataclasses import dataclass, replace

from ..analyses.adaptive.result import Refinement
from ..core.notes import Note
from ..core.numeric import Progress
from . import adaptive
from .agenda import Agenda
from .context import Context
from .levels import with_coarse_runs
from .plan import Plan
from .results.diagnostics import DesignSummary
from .steps import unusable_outputs, with_design


@dataclass(frozen=True)
class Contexts:
    """The same study and runs, under two sets of laws. They are one unless the study calibrates or optimises."""

    prior: Context  # under the laws that the design follows, to which the surrogates are fitted
    final: Context  # under the laws of the answers: the posterior, or those at the chosen values of the decisions


@dataclass(frozen=True)
class FinalDesign(Contexts):
    """The two contexts once the design has all its runs, and what is known of that design."""

    summary: DesignSummary
    refinement: Refinement | None  # how an adaptive design went
    unusable: dict[str, Note]  # the outputs that too few runs have, each with its warning


def run_design(start: Context, plan: Plan, agenda: Agenda) -> Context:
    """Return the context with its design run, as far as that is possible before an optimisation."""
    context = replace(start, asked=agenda.labels_by_output())
    if plan.calibration and not context.study.levels:
        plan.calibration.check_first_run(context)
    if not plan.optimize:
        return _with_every_level_run(context)
    if plan.calibration:  # it needs runs to start from; the design for the answers follows the optimisation
        context, _ = with_design(context)
    return context


def calibrate(designed: Context, plan: Plan) -> Contexts:
    """Run any calibration, whose posterior becomes the final law."""
    if not plan.calibration:
        return Contexts(prior=designed, final=designed)
    return Contexts(prior=designed, final=designed.calibrated(plan.calibration.run(designed)))


def optimise(calibrated: Contexts, plan: Plan) -> Contexts:
    """Run any optimisation, then a design with the decisions at their chosen values."""
    if not plan.optimize:
        return calibrated
    context = calibrated.final
    optimum = plan.optimize.run(context)
    if context.study.design_runs or context.study.design.budget:
        at_optimum = _with_every_level_run(context.at_optimum(optimum))
        return Contexts(prior=at_optimum, final=at_optimum)
    # There are only a table's runs, so the surrogates must go on spanning the decisions.
    spanning = _with_every_level_run(context)
    return Contexts(prior=spanning, final=spanning.at_optimum(optimum))


def refine_design(contexts: Contexts, plan: Plan, progress: Progress) -> FinalDesign:
    """If the design has a budget, add runs to it until the answers are precise or the budget is spent."""
    prior = contexts.prior
    final = contexts.final
    unusable = unusable_outputs(prior)
    prior.campaign.store.set_note(adaptive.STATUS, None)
    refinement = None
    if prior.study.design.budget:
        prior, refinement = adaptive.refine(prior, final, plan.stages, unusable, progress)
        final = replace(final, design=prior.design, levels=prior.levels, design_notes=prior.design_notes)
    _, summary = with_design(prior)
    return FinalDesign(prior, final, summary, refinement, unusable)


def _with_every_level_run(context: Context) -> Context:
    """Return the context with the designs of any coarse levels run, and that of the full simulator."""
    if context.study.levels:
        context = with_coarse_runs(context)
    context, _ = with_design(context)
    unusable_outputs(context)  # which stops the study, before more is paid for, if no output is of use
    return context
