"""Asking a queue about a job that has not started: whether it is still there, and why it waits."""

import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass

_ANSWER_SECONDS = 60
_LONGEST_REASON = 300  # characters
_UNKNOWN_JOB = re.compile(r"Invalid job id|Unknown Job|do not exist|has finished|is not found", re.IGNORECASE)
_EMPTY = r"\A\s*\Z"
_NEVER = r"(?!)"  # a pattern that matches nothing


@dataclass(frozen=True)
class JobStatus:
    """What a queue says about a job. The defaults say nothing."""

    gone: bool = False  # the job is over, or the queue does not know it
    reason: str = ""  # why it waits, in the queue's words
    hopeless: bool = False  # no amount of waiting will start it


@dataclass(frozen=True)
class _Question:
    """The command that asks one kind of queue about a job, and the regular expressions that read its answer."""

    command: str  # JOB stands for the job's number
    reason: str  # its groups hold the reason for waiting
    hopeless: str  # matches an answer that waiting cannot change
    ended: str = _EMPTY  # matches an answer about a job that is over
    temporary: str = _NEVER  # matches an answer that only looks hopeless
    layout: str = _NEVER  # matches what is taken out before reading: breaks within a line, and headings


_QUESTIONS = {
    # A limit on each job is hopeless. One on a user's or a group's jobs together passes as they end, and
    # PartitionNodeLimit when nodes come back up.
    "slurm": _Question(
        command="squeue -h -o %T:%r -j JOB",
        reason=r"PENDING:(?!None$)(.+)|\((?!None\))(.+)\)",
        hopeless=(
            r"PartitionTimeLimit|PartitionConfig|BadConstraints|DependencyNeverSatisfied|Invalid(Account|QOS)|"
            r"(QOS|Assoc)Max\w*Per(Job|Node)|QOSMin|QOSNotAllowed|AccountNotAllowed|MaxMemPerLimit|requeued.held|"
            r"JobHeld(User|Admin)|JobHoldMaxRequeue"
        ),
        layout=r"^CLUSTER: .*\n?",
    ),
    "pbs": _Question(
        command="qstat -f JOB",
        reason=r"comment = (?!Job run)(.+)",
        hopeless=r"Can Never Run|too many failed attempts|job_state = H\b",
        ended=rf"job_state = [CF]\b|{_EMPTY}",
        temporary=r"^\s*depend = after",  # it is held until another job ends
        layout=r"\n\t",
    ),
    "sge": _Question(
        command="qstat -j JOB",
        reason=r"error reason[\s\d]*:\s*(.+)|scheduling info:\s*(.+(?:\n\s+.+){0,2})",
        hopeless=r"error reason|is in hold state",
    ),
    "lsf": _Question(
        command="bjobs -l JOB",
        reason=r"PENDING REASONS:\s*(.+(?:\n .+){0,2})",
        hopeless=(
            r"Dependency condition invalid or never satisfied|Not enough hosts to meet the job's spanning requirement|"
            r"Status <PSUSP>"
        ),
        ended=rf"Status <(EXIT|DONE)>|{_EMPTY}",
        layout=r"\n {21}",  # lines are wrapped at 79 columns, even within a word
    ),
    # Status 5 is "held", which only a person can end. 3 and 4 are "removed" and "completed".
    "htcondor": _Question(
        command="condor_q JOB -af JobStatus HoldReason",
        reason=r"^5 (.+)",
        hopeless=r"^5 ",
        ended=rf"^[34] |{_EMPTY}",
    ),
}


def ask_queue(kind: str, job_id: str, options: Sequence[str] = ()) -> JobStatus:
    """Return what this kind of queue says about a job. ``options`` are added to the command that asks.

    A queue that does not answer says nothing about the job.
    """
    question = _QUESTIONS[kind]
    words = [word.replace("JOB", job_id) for word in question.command.split()]
    try:
        answer = subprocess.run(
            [*words, *options], capture_output=True, text=True, errors="replace", timeout=_ANSWER_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired):
        return JobStatus()
    if answer.returncode:
        return JobStatus(gone=bool(_UNKNOWN_JOB.search(answer.stderr + answer.stdout)))
    return _read_answer(question, answer.stdout)


def _read_answer(question: _Question, answer: str) -> JobStatus:
    """Return the status that the output of a successful command gives."""
    text = re.sub(question.layout, "", answer, flags=re.MULTILINE)
    if re.search(question.ended, text):
        return JobStatus(gone=True)
    obstacle = re.search(question.hopeless, text, re.MULTILINE)
    if re.search(question.temporary, text, re.MULTILINE):
        obstacle = None

    stated = re.search(question.reason, text, re.MULTILINE)
    if stated:
        reason = "".join(stated.groups(default=""))
    elif obstacle:
        reason = obstacle[0]
    else:
        reason = ""
    on_one_line = " ".join(reason.split())
    return JobStatus(reason=on_one_line[:_LONGEST_REASON], hopeless=obstacle is not None)
