"""Reads the back face's temperature at each increment."""

import re


def back_face(folder):
    found = re.findall(r"and time\s+(\S+)\s+\d+\s+(\S+)", (folder / "plate.dat").read_text())
    return [float(time) for time, _ in found], [float(value) for _, value in found]
