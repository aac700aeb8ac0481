"""Other processes that share the work, and the display of progress."""

import operator
import os
import subprocess
import sys
import time

import pytest
from test_run import contents

from popopt import processes
from popopt.cli.progress import Tracker
from popopt.compile.arrays import Compiled
from popopt.errors import SolverError
from popopt.processes import Helpers


@pytest.fixture
def helpers():
    helpers = Helpers(1)
    yield helpers
    helpers.close()


@pytest.fixture
def helper_does_all(monkeypatch):
    """The main process would finish a small job before a helper had started."""
    claim = processes._Pass.claim
    monkeypatch.setattr(
        processes._Pass, "claim", lambda work, number: sys._getframe(1).f_code.co_name == "feed" and claim(work, number)
    )


def test_another_process_gives_the_same_files(cli, town, tmp_path, monkeypatch, helper_does_all):
    monkeypatch.setattr(Compiled, "is_large", True)
    sent, call = [], processes._Helper.call
    monkeypatch.setattr(processes._Helper, "call", lambda *given: sent.append(given[4]) or call(*given))
    for workers in (1, 2):
        assert cli("run", town, "--out", tmp_path / str(workers), "--workers", workers)[0] == 0
        assert any(sent) == (workers == 2)
    assert contents(tmp_path / "1") == contents(tmp_path / "2")


def test_each_task_is_done_once_whoever_does_it(helpers):
    tasks = [(number, (number,)) for number in range(50)]
    for _ in range(2):
        assert sorted(helpers.share(operator.mul, tasks)) == [(number, number**2) for number in range(50)]
        time.sleep(1)


def test_an_error_in_a_helper_is_raised_here(helpers, helper_does_all):
    with pytest.raises(ZeroDivisionError):
        list(helpers.share(operator.truediv, [(1, (1,)), (1, (0,))]))


def test_a_helper_that_dies_is_one_clear_error(helpers, helper_does_all):
    with pytest.raises(SolverError, match="a worker ended early"):
        list(helpers.share(os._exit, [(1, ()), (1, ())]))


def test_progress_gives_the_seed_areas_done_and_the_time_left():
    now, shown = [0.0], []
    tracker = Tracker(lambda text, share: shown.append((text, share)), lambda: now[0])
    tracker("round", 0, 1)
    now[0] = 30
    tracker("round", 10, 40)
    assert shown[-1] == ("round: 10 of 40 seed areas, about 0:01:30 left", 0.25)

    tracker.hold_up()  # as by compiling
    now[0] = 1000
    tracker("round", 11, 40)
    now[0] = 1002
    tracker("round", 12, 40)
    assert [text for text, _ in shown[-2:]] == [
        "round: 11 of 40 seed areas",
        "round: 12 of 40 seed areas, about 0:00:56 left",
    ]

    now[0] = 30
    tracker("solve", 0, 1)
    now[0] = 40
    tracker("solve", 4, 4)
    tracker.expect(3)
    now[0] = 45
    tracker("solve", 2, 4)
    assert shown[-1] == ("solve, pass 2: 2 of 4 seed areas, about 0:00:25 left", 6 / 16)


def test_only_the_first_run_says_that_it_compiles(town, tmp_path):
    command = [sys.executable, "-m", "popopt", "run", town, "--out", tmp_path / "out", "--rounding", "none"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    said = [subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stderr for _ in "12"]
    assert [text.count("Compiling the inner loops") for text in said] == [1, 0]
