"""Models with known answers, and small helpers for building studies."""

import csv
import os
import shutil
import sys
import time
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest

import surrogate_uq as uq
from surrogate_uq.simulators.outputs.readers import Reader

ROOT = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "surrogate_uq"]
BEAM = uq.Inputs(
    {
        "F": uq.laws.normal(mean=3e4, std=9e3),
        "E": uq.laws.triangular(low=2.8e7, mode=3e7, high=4.8e7),
        "L": uq.laws.uniform(low=250, high=260),
        "I": uq.laws.triangular(low=310, mode=400, high=450),
    }
)
BEAM_FIRST, BEAM_TOTAL = [0.7888, 0.1302, 0.0101, 0.0524], [0.8062, 0.1430, 0.0112, 0.0580]
TWO_INPUTS = """
[inputs]
a = { law = "normal", mean = 1, std = 0.2 }
b = { law = "uniform", low = 0, high = 1 }
"""
QUICK = '[surrogates]\ncandidates = ["linear"]\n[propagation]\nn = 1024\n[sensitivity]\nn = 256\n'


def beam(X):
    return X[:, 0] * X[:, 2] ** 3 / (3 * X[:, 1] * X[:, 3])


def ishigami(X):
    return np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2


def normals(d, copula=None):
    return uq.Inputs({f"x{k + 1}": uq.laws.normal(0, 1) for k in range(d)}, copula)


def uniforms(d, low=0, high=1):
    return uq.Inputs({f"x{k + 1}": uq.laws.uniform(low, high) for k in range(d)})


def holds(figure, truth):
    return figure.interval[0] <= truth <= figure.interval[1]


def estimates(figures):
    return [figure.estimate for figure in figures.values()]


def warns(result, code, text=""):
    return any(note.code == code and text in note for note in result.warnings)


class Counting:
    def __init__(self, function):
        self.function, self.batches = function, []

    def __call__(self, X):
        self.batches.append(len(X))
        return self.function(X)


class CrashingOnRepeat:
    """A function with normal noise, whose first run next to an earlier one crashes, and would do so again."""

    def __init__(self, function, noise, seed):
        self.function = function
        self.noise = noise
        self.rng = np.random.default_rng(seed)
        self.points = []
        self.crashed = None
        self.repeats = 0

    def __call__(self, X):
        y = self.function(X) + self.noise * self.rng.standard_normal(len(X))
        for k, x in enumerate(X):
            if any(0 < np.abs(x - earlier).max() < 1e-5 for earlier in self.points):
                self.repeats += 1
                if self.crashed is None:
                    self.crashed = x
            if np.array_equal(x, self.crashed):
                y[k] = np.nan
            self.points.append(x)
        return y


def write(folder, text, name="study.toml"):
    path = Path(folder) / name
    path.write_text(dedent(text))
    return path


def shell_study(folder, script, *, simulator="", outputs="y = { regex = 'y = (\\S+)' }", rest="[design]\nruns = 8\n"):
    """A study whose solver is a shell script, with a and b in $1 and $2. Each start is logged in calls.log."""
    write(folder, f'echo "$1 $2" >> "{folder}/calls.log"\n{dedent(script)}\n', "solver.sh")
    command = '["sh", "solver.sh", "{{ a }}", "{{ b }}"]'
    return write(
        folder, f"{TWO_INPUTS}[simulator]\ncommand = {command}\n{simulator}\n[outputs]\n{outputs}\n{QUICK}{rest}"
    )


def pipeline(name, folder, *edits, until=None):
    """A copy of a ready-to-run study, made cheaper."""
    study = (
        Path(shutil.copytree(ROOT / "pipelines" / name, folder / name, ignore=shutil.ignore_patterns("results")))
        / "study.toml"
    )
    for old, new in edits:
        edit(study, old, new)
    study.write_text(study.read_text().partition(until)[0] if until else study.read_text())
    return study


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def calls(folder):
    log = Path(folder) / "calls.log"
    return log.read_text().splitlines() if log.exists() else []


def rows(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the awaited event never came"
        time.sleep(0.01)


def needs(*programs):
    """Skips without these programs, except in CI, which installs them."""
    missing = not all(map(shutil.which, programs)) and not os.environ.get("CI")
    return pytest.mark.skipif(missing, reason=f"needs {' and '.join(programs)}")


STRESS = np.array([[50.0, 30, 20], [30, -20, -10], [20, -10, 10]])


def read_output(folder, kind, **entry):
    """What an output's entry reads in this folder, or why it reads nothing."""
    reader = Reader.checked(kind, entry, folder)
    return reader.read(folder)[reader.signature]


def read_field(folder, file, field="s", **entry):
    return read_output(folder, "field", file=file, field=field, **entry)
