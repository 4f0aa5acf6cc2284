from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from re import fullmatch
from types import ModuleType

import numpy as np
import psutil
import pytest
from support import uniforms, wait_until, write

import surrogate_uq as uq
from surrogate_uq.simulators.outcome import digest
from surrogate_uq.simulators.store.database import Store

X = np.array([[0.25], [0.75]])
PATTERN = {"regex": r"y = (\S+)"}


def shell(script, folder, outputs=None, retries=0, **options):
    command = uq.Command(
        ["sh", "-c", script, "sh", "{{ x1 }}"], outputs=outputs or {"y": PATTERN}, base=folder, **options
    )
    return uq.Simulator(command, uniforms(1), folder=folder / "out", retries=retries)


def test_every_kind_of_output(tmp_path):
    write(tmp_path, "def size(folder):\n    return len((folder / 'r.json').read_text())\n", "post.py")
    script = """echo "y = 1.5D+03"; echo "y = $1"
        printf '{"a": {"b": [0, 7]}}' > r.json; printf 't,u\n0,1\n1,-5\n2,1\n' > h.csv"""
    outputs = {
        "first": PATTERN | {"match": "first"},
        "last": PATTERN,
        "key": {"file": "r.json", "json": "a.b[1]"},
        **{how: {"file": "h.csv", "column": "u", "reduce": how} for how in ("max", "min", "mean", "max_abs")},
        "size": {"python": "post.py:size"},
        "derived": {"formula": "last * key + x1"},
    }
    assert shell(script, tmp_path, outputs)(X)[0].tolist() == [1500, 0.25, 7, 1, -5, -1, 5, 20, 2]


@pytest.mark.parametrize(
    ("bad", "output", "reason"),
    [
        ("echo y = 1; echo diverged >&2; exit 3", PATTERN, "exit status 3"),
        ("kill -SEGV $$", PATTERN, "SIGSEGV"),
        ("echo y = NaN", PATTERN, "'NaN'"),
        ("echo y = 1; echo 'y = ********'", PATTERN, "'********'"),
        ("echo y = 0.001; echo y = NaN", {"regex": r"y =\s*([-+0-9.Ee]+)"}, "'NaN'"),
        ("echo nothing", PATTERN, "matches nothing"),
        ("echo y = 1.5D+03", {"regex": "y = ([0-9.]+)"}, "cuts the number"),
        ("true", PATTERN | {"file": "new.txt"}, "is missing"),
        ("true", PATTERN | {"file": "old.txt"}, "is stale"),
    ],
)
def test_a_failed_run_has_a_reason_and_no_number(tmp_path, bad, output, reason):
    write(tmp_path, "y = 99", "old.txt")
    simulator = shell(
        f"if [ $1 = 0.25 ]; then echo y = 2 | tee new.txt old.txt; else {bad}; fi",
        tmp_path,
        {"y": output},
        files=["old.txt"],
    )
    assert simulator(X) == pytest.approx([2, np.nan], nan_ok=True)
    assert reason in simulator.runs().reason[2]


def test_a_timeout_kills_the_whole_tree(tmp_path):
    log = tmp_path / "pids"
    script = (
        f"[ $1 = 0.25 ] || {{ (sleep 60 & echo $! >> {log}); setsid sleep 60 & echo $! >> {log}; wait; }}; echo y = 1"
    )
    simulator = shell(script, tmp_path, timeout=1)
    assert np.isnan(simulator(X)[1]) and "timed out" in simulator.runs().reason[2]
    pids = list(map(int, log.read_text().split()))
    assert len(pids) == 2
    wait_until(
        lambda: not any(p.pid in pids and p.info["status"] != "zombie" for p in psutil.process_iter(["status"])), 10
    )


def test_retries_and_no_repeats(tmp_path):
    script = f"echo >> {tmp_path}/$1; [ $(wc -l < {tmp_path}/$1) -ge 3 ] && echo y = $1"
    for _ in range(2):
        assert shell(script, tmp_path, retries=2)(np.vstack([X, X])).tolist() == [0.25, 0.75, 0.25, 0.75]
    assert (tmp_path / "0.25").read_text() == "\n" * 3


def test_files_are_copied_or_linked_and_decks_keep_their_bytes(tmp_path):
    (tmp_path / "mesh").mkdir()
    write(tmp_path / "mesh", "nodes", "a.txt"), write(tmp_path, "large", "big.bin")
    (tmp_path / "deck").write_bytes(b"r\xe9sum\xe9\r\ny = {{ x1 }}\r\n")
    assert shell("cat deck", tmp_path, templates=["deck"], files=["mesh"], links=["big.bin"])(X).tolist() == [
        0.25,
        0.75,
    ]
    folder = tmp_path / "out/runs/000001"
    assert (folder / "deck").read_bytes() == b"r\xe9sum\xe9\r\ny = 0.25\r\n"
    assert (folder / "big.bin").is_symlink() and (folder / "mesh/a.txt").read_text() == "nodes"


def test_arguments_are_never_read_by_a_shell(tmp_path):
    text = "$(touch a); `touch b` > c"
    uq.Simulator(uq.Command(["echo", text, "y = {{ x1 }}"], outputs={"y": PATTERN}), uniforms(1), folder=tmp_path)(X)
    assert (tmp_path / "runs/000001/stdout.txt").read_text() == f"{text} y = 0.25\n"


def test_functions_formulas_and_other_executors(tmp_path):
    assert uq.Simulator("2 * x1", uniforms(1))(X).tolist() == [0.5, 1.5]
    assert uq.Simulator(lambda x1: {"a": x1, "b": 1 / (x1 - 0.75)}, uniforms(1), output="b")(X) == pytest.approx(
        [-2, np.nan], nan_ok=True
    )
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        command = uq.Command(["echo", "y = {{ 4 * x1 }}"], outputs={"y": PATTERN})
        assert uq.Simulator(command, uniforms(1), executor=pool)(X).tolist() == [1, 3]


def test_a_changed_live_function_does_not_reuse_old_runs(tmp_path):
    def scaled(factor):
        return uq.Simulator(lambda x1: factor * x1, uniforms(1), folder=tmp_path)

    assert [scaled(factor)(X)[0] for factor in (4, 8)] == [1, 2]


LIVE = """
from functools import partial

numbers, table, pair, chosen, scale = [4], {"steel": {"E": 4}, "calls": 0}, (4, 0), {4}, 4
log, cache = [], {}

def times(x, by=4):
    return by * x

def record(where, x):
    where.append(x)

bound = partial(times, by=4)

def f(x1):
    record(log, x1)
    table["calls"] += 1
    cache[x1] = VALUE
    return cache[x1]
"""


def live_model(folder, value):
    """A fresh module, as in a new session, whose function f returns ``value`` and logs its calls."""
    path = write(folder, LIVE.replace("VALUE", value), "model.py")
    module = ModuleType("model")
    exec(compile(path.read_text(), path, "exec"), vars(module))
    return module


@pytest.mark.parametrize(
    ("value", "change"),
    [
        ("numbers[0] * x1", "numbers[0] = {}"),
        ("table['steel']['E'] * x1", "table['steel']['E'] = {}"),
        ("pair[0] * x1", "pair = ({}, 0)"),
        ("max(chosen) * x1", "chosen = set([{}])"),
        ("bound(x1)", "bound = partial(times, by={})"),
        ("sum(scale * x for x in [x1])", "scale = {}"),
    ],
)
def test_a_live_function_s_runs_are_reused_only_with_the_same_data(tmp_path, value, change):
    model = live_model(tmp_path, value)
    simulator = uq.Simulator(model.f, uniforms(1), folder=tmp_path / "store")
    for factor, n_runs in ((4, 2), (4, 2), (8, 4), (4, 4)):
        exec(change.format(factor), vars(model))
        assert simulator(X) == pytest.approx(factor * X[:, 0]) and len(model.log) == n_runs

    later = live_model(tmp_path, value)
    exec(change.format(8), vars(later))
    later.f(0.5)
    assert uq.Simulator(later.f, uniforms(1), folder=tmp_path / "store")(X).tolist() == [2, 6] and later.log == [0.5]


def test_a_closure_s_list_is_compared_and_a_library_s_cache_is_not(tmp_path):
    factors, made = [4], []

    def f(x1):
        made.append(fullmatch("a", "a"))
        return factors[0] * x1

    simulator = uq.Simulator(f, uniforms(1))
    simulator(X)
    fullmatch(f"a new pattern {id(f)}", "")
    assert simulator(X).tolist() == [1, 3] and len(made) == 2
    factors[0] = 8
    assert simulator(X).tolist() == [2, 6]


def test_a_live_function_keeps_the_runs_of_an_earlier_release(tmp_path):
    model = live_model(tmp_path, "numbers[0] * x1")
    with Store(tmp_path / "store") as store:  # the fingerprint is the one that release 1.2.0 gives this function
        version, _ = store.version_of(digest("3c53001a93c1707a80ce89c3", ["x1"]))
    simulator = uq.Simulator(model.f, uniforms(1), folder=tmp_path / "store")
    simulator(X)
    with Store(tmp_path / "store") as store:
        assert [run.version for run in store.runs()] == [version] * 2
