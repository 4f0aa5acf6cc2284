"""The headings above tables, which tell displacements from forces when both have the same column titles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from .lines import is_rule

# What tells one step of a table from another, and not one table from another: it is cut off.
_OF_A_STEP = re.compile(r"\b(sub)?(case|step|run|mode|increment|stage|set|cont(inued|'d|d)?)\b.*", re.IGNORECASE)
_NUMBER = re.compile(r"\d[\d.]*(e[-+]?\d+)?", re.IGNORECASE)
_NO_HEADING = re.compile(r"\bpage\s+\d|\b(warning|error|note|info)\b|\w[.!]$|\.\.\.", re.IGNORECASE)
_SPACED_OUT = re.compile(r"(?<!\S)(?:\w ){3,}\w")


@dataclass(frozen=True)
class Context:
    """What stands above one part of a table."""

    heading: str  # empty if it has none
    text: str  # all the lines since the part before, for a heading that is further up

    @property
    def kind(self) -> str:
        """The heading's words, which all the steps and pages of one table share."""
        return re.sub(r"[\W_]", "", _NUMBER.sub("", _OF_A_STEP.sub("", self.heading))).casefold()


def contexts(gaps: Sequence[Sequence[str]]) -> list[Context]:
    """Each part's context, from the lines between its titles and the part before. One with no heading continues."""
    found: list[Context] = []
    page_header: set[str] = set()
    for lines in gaps:
        heading = _heading(lines)
        context = Context(heading, "\n".join(lines))
        if not found:
            page_header = {closed_up(line) for line in lines} - {heading}
        elif not heading:
            context = found[-1]
        elif heading in page_header:  # a new page of the same table
            context = Context(found[-1].heading, found[-1].heading)
        found.append(context)
    return found


def _heading(lines: Sequence[str]) -> str:
    """The last line of words, if it is set off as a heading: by capitals, a rule or a blank line before it."""
    worded = [k for k, line in enumerate(lines) if re.search(r"[^\W\d_]{2}", closed_up(line))]
    if not worded or _NO_HEADING.search(lines[worded[-1]].strip()):
        return ""
    last = worded[-1]
    stands_apart = last == 0 or not lines[last - 1].strip("#%!/ \t")
    is_ruled = any(map(is_rule, lines[max(last - 1, 0) : last + 2]))
    if lines[last].isupper() or stands_apart or is_ruled:
        return closed_up(lines[last])
    return ""


def closed_up(line: str) -> str:
    """The line with single spaces between its words, and none inside those that are S P A C E D   O U T."""
    if _SPACED_OUT.search(line):
        line = re.sub(r"(?<!\S)(\S) (?=\S(?!\S))", r"\1", line)
    return " ".join(line.split())


def mentions(text: str, phrase: str) -> bool:
    """Whether the text has the phrase, whatever its case and spacing. "Step 1" is not in "Step 12"."""
    pattern = r"\s*".join(map(re.escape, "".join(phrase.split())))
    if phrase.strip()[-1].isdigit():
        pattern += r"(?!\.?\d)"
    return bool(re.search(pattern, text, re.IGNORECASE))


def places_under(found: Sequence[Context], phrase: str) -> list[int]:
    """The parts whose heading has the phrase; or, if there are none, those that have it anywhere above them."""
    direct = [k for k, context in enumerate(found) if mentions(context.heading, phrase)]
    return direct or [k for k, context in enumerate(found) if mentions(context.text, phrase)]


def listed(found: Sequence[Context]) -> str:
    """One heading of each kind, for a message."""
    headings = {context.kind: context.heading for context in reversed(found) if context.heading}
    return ", ".join(f"'{heading[:80]}'" for heading in list(reversed(headings.values()))[:8]) or "(none)"
