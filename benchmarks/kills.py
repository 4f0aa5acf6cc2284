"""Kill the driver at 50 random moments and check that no run is lost or repeated. It reuses the test's harness."""

import sys
import tempfile
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from killing import survives_kills  # noqa: E402

kills, studies, rng = 0, 0, np.random.default_rng(0)
while kills < 50:
    with tempfile.TemporaryDirectory() as folder:
        stages = survives_kills(Path(folder), ["command", "python"][studies % 2], 13, rng)
    kills, studies = kills + len(stages), studies + 1
    print(f"study {studies}: killed with {stages} runs started; same results, no run lost or repeated", flush=True)
print(f"{kills} kills over {studies} studies")
