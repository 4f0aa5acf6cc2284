"""How a result is titled and summarised. A stage states this for its results, or leaves it to the defaults."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

# The questions that open the report's first screen, in this order. Any other question comes after them.
WHAT_IT_DOES = "What it does"
WHAT_DRIVES_IT = "What drives it"
HOW_LIKELY_FAILURE_IS = "How likely failure is"
LEADING_QUESTIONS = (WHAT_IT_DOES, WHAT_DRIVES_IT, HOW_LIKELY_FAILURE_IS)


@dataclass(frozen=True, kw_only=True)
class Presentation:
    """Where a result's sentence is shown, and under which headings.

    Every result is in results.json and has its own part of the report, whatever is stated here.

    Attributes
    ----------
    title : str
        The heading of its part of the report. By default it is the result's key, written as words.
    question : str
        The heading of its sentence on the report's first screen, which results may share. By default it is the title.
    in_summary : bool
        Whether its sentence is in the summary that a study prints.
    on_first_screen : bool
        Whether a sentence that is in the summary is also on the report's first screen.
    captions : mapping
        The caption of each plot, by its name in ``Result.plots``. By default it is the title.
    """

    title: str = ""
    question: str = ""
    in_summary: bool = True
    on_first_screen: bool = True
    captions: Mapping[str, str] = field(default_factory=dict)

    def with_defaults(self, key: str) -> "Presentation":
        """Return a copy with the title and the question filled in, for the result that has this key."""
        title = self.title or key.replace("_", " ").capitalize()
        return replace(self, title=title, question=self.question or title)
