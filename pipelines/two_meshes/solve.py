"""A tapered cantilever plate in plane stress, meshed with `cells` elements along its length and solved by CalculiX."""

import subprocess
import sys
from pathlib import Path

load, modulus, root, tip, waist, cells = map(float, sys.argv[1:])
LENGTH, along, across = 200, int(cells), max(int(cells) // 4, 1)


def node(i, j):
    return i * (across + 1) + j + 1


def depth(s):
    return (root + (tip - root) * s) * (1 - waist * 4 * s * (1 - s))


lines = ["*NODE"]
for i in range(along + 1):
    lines += [
        f"{node(i, j)}, {LENGTH * i / along:.8g}, {depth(i / along) * (j / across - 0.5):.8g}"
        for j in range(across + 1)
    ]
lines += ["*ELEMENT, TYPE=CPS4, ELSET=PLATE"]
for i in range(along):
    lines += [
        f"{i * across + j + 1}, {node(i, j)}, {node(i + 1, j)}, {node(i + 1, j + 1)}, {node(i, j + 1)}"
        for j in range(across)
    ]
lines += [
    "*NSET, NSET=ROOT, GENERATE",
    f"1, {across + 1}",
    "*NSET, NSET=END, GENERATE",
    f"{node(along, 0)}, {node(along, across)}",
]
lines += ["*NSET, NSET=TIP", str(node(along, 0)), "*MATERIAL, NAME=METAL", "*ELASTIC", f"{modulus:.10g}, 0.3"]
lines += ["*SOLID SECTION, ELSET=PLATE, MATERIAL=METAL", "5", "*BOUNDARY", "ROOT, 1, 2", "*STEP", "*STATIC", "*CLOAD"]
lines += [f"END, 2, {load / (across + 1):.10g}", "*NODE PRINT, NSET=TIP", "U", "*END STEP"]
Path("plate.inp").write_text("\n".join(lines) + "\n")
sys.exit(subprocess.call(["ccx", "plate"]))
