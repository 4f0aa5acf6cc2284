"""Sharing work among the cores."""

import logging
import multiprocessing
import os
import threading

import psutil
import pytest
from support import QUICK, TWO_INPUTS, edit, wait_until, write

from surrogate_uq.core.errors import InputError, StudyError
from surrogate_uq.core.parallel import mapped, using_all_cores
from surrogate_uq.core.threads import core_count
from surrogate_uq.simulators.store.database import Store


@pytest.fixture(autouse=True)
def three_cores(monkeypatch, one_core):
    monkeypatch.setattr("surrogate_uq.core.parallel.core_count", lambda: 3)


def in_a_helper(action, folder):
    """A function of an item that does this in a helper. The caller's own items wait until a helper has begun."""
    driver = os.getpid()

    def function(k):
        if os.getpid() == driver:
            wait_until(lambda: any(folder.iterdir()))
        else:
            (folder / str(os.getpid())).touch()
            action()
        return k

    return function


def test_results_keep_their_order_and_what_a_helper_fails_at_is_done_again(tmp_path):
    with using_all_cores():
        assert mapped(lambda k: mapped(lambda j: j * k, range(3)), range(9)) == [[0, k, 2 * k] for k in range(9)]
        assert [function() for function in mapped(lambda k: lambda: k, range(5))] == list(range(5))
        lock = threading.Lock()  # which cannot be sent
        assert mapped(lambda k: lock.locked(), range(2)) == [False, False]
        with pytest.raises(ZeroDivisionError):
            mapped(lambda k: 1 / (k - 4), range(6))
        assert mapped(in_a_helper(lambda: os._exit(1), tmp_path), range(50)) == list(range(50))
        assert mapped(abs, [-1, -2]) == [1, 2]


def test_a_helper_inherits_no_lock_starts_no_pool_and_ends_with_the_study(tmp_path):
    def action():
        import logging

        from surrogate_uq.core.threads import core_count

        logging.getLogger("any")  # which takes the lock that the caller holds
        (tmp_path / f"cores {core_count()}").touch()

    with logging._lock, using_all_cores():
        assert mapped(in_a_helper(action, tmp_path), range(4)) == list(range(4))
    names = [path.name for path in tmp_path.iterdir()]
    assert "cores 1" in names and not any(psutil.pid_exists(int(name)) for name in names if name.isdecimal())


def test_the_number_of_cores_can_be_stated(monkeypatch):
    monkeypatch.setenv("SURROGATE_UQ_CORES", "5")
    assert core_count() == 5
    monkeypatch.setenv("SURROGATE_UQ_CORES", "all")
    with pytest.raises(InputError, match="SURROGATE_UQ_CORES"):
        core_count()


def test_a_study_is_the_same_on_one_core_and_is_not_computed_twice(tmp_path, cli, monkeypatch, no_report):
    outputs = '[outputs]\ny = { formula = "a * b" }\nz = { formula = "a + b" }\n'
    study, results = write(tmp_path, TWO_INPUTS + outputs + QUICK), tmp_path / "results/results.json"
    first, content = cli("run", study)[:2], results.read_text()
    monkeypatch.setattr("surrogate_uq.core.parallel.core_count", lambda: 1)
    results.unlink()
    assert cli("run", study)[:2] == first and results.read_text() == content
    written = results.stat().st_mtime_ns
    assert cli("run", study)[:2] == first and results.stat().st_mtime_ns == written
    edit(study, "a + b", "a - b")
    assert cli("run", study)[1] != first[1]


def test_a_forked_process_does_not_keep_the_folder_locked(tmp_path):
    store = Store(tmp_path)
    started, finish = multiprocessing.Event(), multiprocessing.Event()
    child = multiprocessing.get_context("fork").Process(target=lambda: (started.set(), finish.wait(60)))
    child.start()
    try:
        assert started.wait(60)
        with pytest.raises(StudyError, match="already running"):
            Store(tmp_path)
        store.close()
        Store(tmp_path).close()
    finally:
        finish.set()
        child.join()
