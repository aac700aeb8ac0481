"""What differs between machines: locks, drives, rights, memory, clusters and signals. Windows is simulated."""

import ntpath
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from cases import eight_households

import popopt as po
from popopt import compiled_code, memory, runner
from popopt.files import output_folder, record
from popopt.files.output_folder import OutputFolder


def write(folder, text, names=("a.csv", "b.csv", "more/c.csv")):
    with OutputFolder(folder, "run") as staged:
        for name in names:
            staged.file(name).write_text(text)


def tables(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*.csv")}


def failing_at(step, error):
    real, calls = os.replace, iter(range(100))

    def replace(source, target):
        if next(calls) == step:
            raise error
        real(source, target)

    return replace


@pytest.mark.parametrize("step", range(7))
def test_a_file_that_cannot_be_moved_leaves_the_old_output_and_keeps_the_new(tmp_path, monkeypatch, step):
    write(tmp_path, "old")
    before = tables(tmp_path), (tmp_path / "run.json").read_text()
    monkeypatch.setattr(os, "replace", failing_at(step, PermissionError(13, "Access is denied")))
    with pytest.raises(po.InputError, match=r"open in Excel.*new_output_1"):
        write(tmp_path, "new", ["a.csv", "d.csv"])
    assert tables(tmp_path) == before[0] | {"new_output_1/a.csv": "new", "new_output_1/d.csv": "new"}
    assert (tmp_path / "run.json").read_text() == before[1] and not list(tmp_path.rglob(".*"))


@pytest.mark.parametrize("step", range(8))
def test_the_next_run_mends_a_folder_whose_run_was_killed_while_moving(tmp_path, monkeypatch, step):
    write(tmp_path, "old")
    before = tables(tmp_path)
    with monkeypatch.context() as killed, pytest.raises(SystemExit):
        killed.setattr(os, "replace", failing_at(step, SystemExit()))
        killed.setattr(OutputFolder, "_discard", lambda _: None)
        write(tmp_path, "new", ["a.csv", "d.csv"])
    with pytest.raises(ZeroDivisionError), OutputFolder(tmp_path, "run"):
        raise ZeroDivisionError
    assert tables(tmp_path) == before and not list(tmp_path.glob(".*"))


def test_an_open_file_is_found_before_the_work(tmp_path, monkeypatch):
    write(tmp_path, "old")
    real = Path.open

    def open_unless_in_excel(path, mode="r", *more, **options):
        if path.name == "b.csv" and "+" in mode:
            raise PermissionError(13, "The process cannot access the file")
        return real(path, mode, *more, **options)

    monkeypatch.setattr(Path, "open", open_unless_in_excel)
    with pytest.raises(po.InputError, match=r"b\.csv is open"), OutputFolder(tmp_path, "run"):
        pytest.fail("the work began")


def test_one_run_at_a_time_has_a_folder(tmp_path):
    with OutputFolder(tmp_path, "run") as first:
        first.file("a.csv").write_text("first")
        with pytest.raises(po.InputError, match="another run"):
            write(tmp_path, "second")
    assert tables(tmp_path) == {"a.csv": "first"} and not (tmp_path / output_folder._LOCK).exists()


def test_the_staging_folder_has_the_rights_of_any_other(tmp_path):
    (tmp_path / "plain").mkdir()
    with OutputFolder(tmp_path, "run") as folder:
        assert folder.file("a.csv").parent.stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_inputs_on_two_drives_are_recorded(tmp_path, monkeypatch):
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path in paths:
        path.write_text(path.name)
    with monkeypatch.context() as windows:
        windows.setattr(os.path, "commonpath", lambda _: ntpath.commonpath([r"C:\project", r"D:\data"]))
        hashes = record.input_hashes(paths)
    assert list(hashes) == [path.as_posix() for path in paths] and len(set(hashes.values())) == 2


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/jobs/7/step", "jobs/7/memory.max"), ("4:cpu,memory:/jobs/7", "memory/jobs/memory.limit_in_bytes")],
)
def test_the_memory_limit_is_that_of_the_job(tmp_path, monkeypatch, line, file):
    (tmp_path / "own").write_text(f"1:name=systemd:/\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("123000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.memory() == 123_000_000


def test_a_huge_table_is_refused_before_the_sample_is_counted(monkeypatch):
    monkeypatch.setattr(memory, "memory", lambda: 8e9)
    monkeypatch.setattr("popopt.compile.parts.count", lambda *_: pytest.fail("it was counted"))
    cells = pd.Series(1, pd.MultiIndex.from_product([range(30)] * 3, names=list("abc")))
    with pytest.raises(po.InputError, match="27,000 categories"):
        po.Problem(po.Sample(cells.index.to_frame(index=False)[:9]), targets=[po.Target(cells)]).check()


def test_code_is_compiled_where_it_cannot_be_kept(monkeypatch, capsys):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    compiled_code._warn_of_no_cache.cache_clear()
    assert compiled_code.kernel(lambda x: x + 1)(2) == 3
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_a_cluster_with_no_workers_is_an_error(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(runner, "_PATIENCE", 1)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "processes": False}
    with (
        LocalCluster(n_workers=0, **local) as cluster,
        Client(cluster) as client,
        pytest.raises(po.SolverError, match="no worker"),
    ):
        eight_households().solve(client=client)


ENDLESS = """
import sys, numba, pathlib
from popopt.files.output_folder import OutputFolder
from popopt.interrupts import end_soon_after_a_signal

@numba.njit("f8(f8)", nogil=True)
def spin(x):
    while x > 0:
        x = x % 7 + 1
    return x

end_soon_after_a_signal()
with OutputFolder(pathlib.Path(sys.argv[1]), "run") as folder:
    folder.file("half.csv").write_text("half")
    print("spinning", flush=True)
    spin(1.0)
"""


def test_ctrl_c_ends_a_compiled_loop_and_leaves_nothing_behind(tmp_path):
    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    command = [sys.executable, "-c", ENDLESS, tmp_path / "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=as_in_a_terminal) as process:
        try:
            process.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.3)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()
    assert not (tmp_path / "out").exists()


def test_a_damaged_fit_is_refused(tmp_path):
    eight_households().solve().save(path := tmp_path / "fit")
    data = bytearray(path.read_bytes())
    data[-45] ^= 1  # in its last array, which would still load
    path.write_bytes(data)
    with pytest.raises(po.InputError, match="checksum"):
        po.load_fit(path)
