"""Killing a driver at random moments, and checking that the study comes out as if it had not been."""

import os
import signal
import subprocess
import time
from contextlib import suppress

from support import COMMAND, QUICK, TWO_INPUTS, calls, shell_study, wait_until, write

import surrogate_uq as uq

_REST = "[design]\nruns = 16\n[[wilks]]\nprobability = 0.8\n[[failure]]\nabove = 2.4\nbudget = 40\n"
_LEVEL_AND_CALIBRATION = """[[fidelity]]\nset = { cells = 5 }\ncost = 0.3
[calibration]\ndata = "measured.csv"\nparameters = ["a"]\nnoise = 0.2\nbudget = 4\n"""
_MODEL = """
import time

def f(a, b, cells):
    with open("calls.log", "a") as log:
        log.write(f"{a} {b} {cells}\\n")
    time.sleep(0.02)
    return {"y": a * a + b + 1 / cells, "v": ([0, b / 2, 1], [a, a + b / 2, a + 1])}
"""


def _study(folder, kind):
    folder.mkdir()
    if kind == "command":
        return shell_study(folder, """sleep 0.02; awk "BEGIN { printf \\"y = %.12g\\", $1 * $1 + $2 }" """, rest=_REST)
    write(folder, _MODEL, "model.py")
    write(folder, "position,v\n0.5,1.6", "measured.csv")
    simulator = 'cells = 100\n[simulator]\npython = "model.py:f"\n[outputs]\ny = {}\nv = { grid = 3 }\n'
    rest = _REST.replace("[[failure]]", '[[failure]]\noutput = "y"')
    return write(folder, TWO_INPUTS + simulator + QUICK + rest + _LEVEL_AND_CALIBRATION)


def survives_kills(root, kind, kills, rng):
    """Returns how many runs had been started at each kill."""
    unbroken, broken = _study(root / "unbroken", kind), _study(root / "broken", kind)
    uq.run_study(unbroken)
    total, landed = len(calls(unbroken.parent)), []
    for goal in sorted(rng.integers(1, total + 1, kills)):
        driver = subprocess.Popen(
            [*COMMAND, "run", broken], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, start_new_session=True
        )
        wait_until(lambda goal=goal, driver=driver: len(calls(broken.parent)) >= goal or driver.poll() is not None)
        time.sleep(rng.uniform(0, rng.choice([0.03, 0.03, 0.3, 3])))
        with suppress(ProcessLookupError):
            os.killpg(driver.pid, signal.SIGKILL)
        assert driver.wait() in (0, -signal.SIGKILL)
        if driver.returncode:
            landed.append(len(calls(broken.parent)))
    uq.run_study(broken)
    assert sorted(calls(broken.parent)) == sorted(calls(unbroken.parent))
    for name in ("results.json", "runs.csv"):
        assert (broken.parent / "results" / name).read_text() == (unbroken.parent / "results" / name).read_text()
    return landed
