"""Asking a queue about a job that has not started: whether it is still there, and why it waits."""

import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

_ANSWER_SECONDS = 60
_GONE = re.compile(r"Invalid job id|Unknown Job|do not exist|has finished|is not found", re.IGNORECASE)


@dataclass(frozen=True)
class JobStatus:
    gone: bool = False
    reason: str = ""  # in the queue's words
    hopeless: bool = False  # no amount of waiting will start it


@dataclass(frozen=True)
class _Question:
    command: str  # JOB stands for the job's number
    reason: str  # a pattern whose groups hold the reason
    hopeless: str  # a pattern of the answers that waiting cannot change
    ended: str = r"\A\s*\Z"  # a pattern of the answers about a job that is over
    passing: str = r"(?!)"  # a pattern of the answers that only look hopeless
    layout: str = r"(?!)"  # a pattern of what is taken out before reading: breaks within a line, and headings


_QUESTIONS = {
    # A limit on each job is hopeless. One on a user's or a group's jobs together passes as they end, and
    # PartitionNodeLimit when nodes come back up.
    "slurm": _Question(
        "squeue -h -o %T:%r -j JOB",
        r"PENDING:(?!None$)(.+)|\((?!None\))(.+)\)",
        r"PartitionTimeLimit|PartitionConfig|BadConstraints|DependencyNeverSatisfied|Invalid(Account|QOS)|"
        r"(QOS|Assoc)Max\w*Per(Job|Node)|QOSMin|QOSNotAllowed|AccountNotAllowed|MaxMemPerLimit|requeued.held|"
        r"JobHeld(User|Admin)|JobHoldMaxRequeue",
        layout=r"^CLUSTER: .*\n?",
    ),
    "pbs": _Question(
        "qstat -f JOB",
        r"comment = (?!Job run)(.+)",
        r"Can Never Run|too many failed attempts|job_state = H\b",
        r"job_state = [CF]\b|\A\s*\Z",
        passing=r"^\s*depend = after",  # it is held until another job ends
        layout=r"\n\t",
    ),
    "sge": _Question(
        "qstat -j JOB",
        r"error reason[\s\d]*:\s*(.+)|scheduling info:\s*(.+(?:\n\s+.+){0,2})",
        r"error reason|is in hold state",
    ),
    "lsf": _Question(
        "bjobs -l JOB",
        r"PENDING REASONS:\s*(.+(?:\n .+){0,2})",
        r"Dependency condition invalid or never satisfied|Not enough hosts to meet the job's spanning requirement|"
        r"Status <PSUSP>",
        r"Status <(EXIT|DONE)>|\A\s*\Z",
        layout=r"\n {21}",  # lines are wrapped at 79 columns, even within a word
    ),
    # Status 5 is "held", which only a person can end. 3 and 4 are "removed" and "completed".
    "htcondor": _Question("condor_q JOB -af JobStatus HoldReason", r"^5 (.+)", r"^5 ", r"^[34] |\A\s*\Z"),
}


def ask_queue(kind: str, job_id: str, options: Sequence[str] = ()) -> JobStatus:
    """A queue that does not answer says nothing about the job. ``options`` are added to the command."""
    question = _QUESTIONS[kind]
    words = [job_id if word == "JOB" else word for word in question.command.split()] + list(options)
    try:
        answer = subprocess.run(words, capture_output=True, text=True, errors="replace", timeout=_ANSWER_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return JobStatus()
    if answer.returncode:
        return JobStatus(gone=bool(_GONE.search(answer.stderr + answer.stdout)))
    text = re.sub(question.layout, "", answer.stdout, flags=re.MULTILINE)
    if re.search(question.ended, text):
        return JobStatus(gone=True)
    obstacle = re.search(question.hopeless, text, re.MULTILINE)
    if re.search(question.passing, text, re.MULTILINE):
        obstacle = None
    found = re.search(question.reason, text, re.MULTILINE)
    reason = ""
    if found:
        reason = "".join(filter(None, found.groups()))
    elif obstacle:
        reason = obstacle[0]
    return JobStatus(reason=" ".join(reason.split())[:300], hopeless=obstacle is not None)
