"""Reads each face's temperature at each increment."""

import re

import numpy as np


def _face(folder, column):
    found = re.findall(r"and time\s+(\S+)\s+\d+\s+(\S+)\s+\d+\s+(\S+)", (folder / "plate.dat").read_text())
    return tuple(np.array(found, float).T[[0, column]])


def wet(folder):
    return _face(folder, 1)


def back(folder):
    return _face(folder, 2)
