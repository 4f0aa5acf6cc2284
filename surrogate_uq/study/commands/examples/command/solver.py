"""A stand-in for a real solver: it reads a deck and writes a listing."""

import sys
from pathlib import Path

deck = {key: float(value) for key, value in map(str.split, Path(sys.argv[1]).read_text().splitlines())}
inner, outer = deck["DIAMETER"] / 2, deck["DIAMETER"] / 2 + deck["WALL"]
stress = deck["PRESSURE"] * (outer**2 + inner**2) / (outer**2 - inner**2)
Path("tube.out").write_text(f"HOOP STRESS = {stress:.7E}\n")
