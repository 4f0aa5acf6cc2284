import os
import subprocess
import sys

import pytest
from support import write

PROGRAM = """
    from surrogate_uq.core.compiling import compiled

    @compiled()
    def double(x):
        return 2 * x

    print(double(21), sum(double.stats.cache_hits.values()))
"""


@pytest.mark.long
def test_a_damaged_or_unwritable_cache_costs_only_a_compilation(tmp_path):
    path = write(tmp_path, PROGRAM, "program.py")

    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.run([sys.executable, path], env=environment, capture_output=True, text=True).stdout.split()

    assert run() == ["42", "0"]
    for ending in ("nbc", "nbi"):
        (file,) = tmp_path.glob(f"cache/*/*.{ending}")
        file.write_bytes(file.read_bytes()[:40])
        assert run() == ["42", "0"]
    assert run() == ["42", "1"]
    file.unlink()
    file.mkdir()  # which can be neither read nor replaced
    assert run() == ["42", "0"]
