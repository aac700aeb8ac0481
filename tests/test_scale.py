"""Clusters, interrupted runs, saved fits and limits."""

import json
import threading

import pandas as pd
import pytest
from cases import small_town
from test_run import contents

import popopt as po
from popopt.project.journal import Journal
from popopt.rounding.pipeline import Draw
from popopt.solvers.newton.outer import Course, Search
from popopt.synthesis.settings import Settings


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False},
        "silence_logs": 50,
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        distributed.Client(local) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_files(cluster, cli, town, tmp_path):
    cli("run", town, "--out", tmp_path / "here")
    assert cli("run", town, "--out", tmp_path / "there", "--scheduler", cluster.scheduler.address)[0] == 0
    assert contents(tmp_path / "here") == contents(tmp_path / "there")


def test_a_worker_may_die_mid_run(cluster):
    import os
    import signal

    problem, killed = small_town(noise=0.1)[0], threading.Event()
    pids = cluster.run(os.getpid)
    rounds = iter(range(10_000))

    def kill_once(stage, done, total):
        if next(rounds) == 6:
            holder = next(worker for worker, keys in cluster.has_what().items() if keys)
            os.kill(pids[holder], signal.SIGKILL)
            killed.set()

    with Settings(client=cluster).running(progress=kill_once) as settings:
        fit = settings.solve(problem)
    assert killed.is_set()
    pd.testing.assert_frame_equal(fit.round(client=cluster).persons, problem.solve().round().persons)


def interrupt(monkeypatch, kind, after):
    """Stop a run when it has kept so many results of a kind."""
    keep, calls = Journal.keep, iter(range(1, 10_000))

    def keep_then_stop(self, key, result):
        keep(self, key, result)
        if isinstance(result, kind) and next(calls) == after:
            raise KeyboardInterrupt

    monkeypatch.setattr(Journal, "keep", keep_then_stop)
    monkeypatch.setattr("popopt.runner._KEEPING", 0)


def counted_passes(monkeypatch):
    passes, centre = [], Search._centre
    monkeypatch.setattr(Search, "_centre", lambda *given: passes.append(1) or centre(*given))
    return passes


@pytest.mark.parametrize("change", [None, "seed", "input"])
def test_an_interrupted_run_resumes_only_if_nothing_changed(cli, town, tmp_path, monkeypatch, change):
    with monkeypatch.context() as patch:
        interrupt(patch, Course, after=4)
        assert cli("run", town, "--out", tmp_path / "out")[0] == 130
    if change == "input":
        with (town / "data/zones.csv").open("a") as file:
            file.write("\n")
    flags = ["--seed", 3] * (change == "seed")
    passes, needed = counted_passes(monkeypatch), {}
    for out in ("out", "fresh"):
        passes.clear()
        assert cli("run", town, "--out", tmp_path / out, *flags)[0] == 0
        needed[out] = len(passes)
    assert needed["fresh"] - needed["out"] == (0 if change else 4)
    assert json.loads((tmp_path / "out/run.json").read_text())["resumed_steps"] == (0 if change else 1)
    assert contents(tmp_path / "out") == contents(tmp_path / "fresh")
    assert not list((tmp_path / "out").glob(".*"))


def test_a_run_interrupted_in_rounding_does_not_solve_again(cli, town, tmp_path, monkeypatch):
    cli("run", town, "--out", tmp_path / "fresh")
    with monkeypatch.context() as patch:
        interrupt(patch, Draw, after=1)
        assert cli("run", town, "--out", tmp_path / "out")[0] == 130
    passes = counted_passes(monkeypatch)
    assert cli("run", town, "--out", tmp_path / "out")[0] == 0
    assert not passes
    assert contents(tmp_path / "out") == contents(tmp_path / "fresh")


@pytest.mark.parametrize("method", ["entropy", "hipf", "quad"])
def test_a_saved_fit_gives_the_same_population(tmp_path, method):
    fit = small_town()[0].solve(method)
    fit.save(tmp_path / "fit")
    loaded = po.load_fit(tmp_path / "fit")
    for name in ("weights", "residuals", "shadow_prices", "history"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name))
    pd.testing.assert_frame_equal(loaded.round(seed=4).persons, fit.round(seed=4).persons)


@pytest.mark.parametrize(
    "damage",
    [lambda data: data[:-9], lambda data: b"\x80\x04" + data, lambda data: data.replace(b'"Weights"', b'"Popen__"')],
)
def test_a_damaged_fit_is_refused(tmp_path, damage):
    small_town()[0].solve().save(path := tmp_path / "fit")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(po.InputError, match="not a saved fit"):
        po.load_fit(path)


def test_replicates_are_the_runs_of_the_following_seeds(cli, town, tmp_path):
    cli("run", town, "--out", tmp_path / "three", "--replicates", 3, "--save-fit")
    cli("run", town, "--out", tmp_path / "one", "--seed", 2)
    assert contents(tmp_path / "three/replicate_3") == contents(tmp_path / "one") != contents(tmp_path / "three")
    assert cli("run", town, "--out", tmp_path / "warm", "--start", tmp_path / "three/fit.popopt")[0] == 0


def test_too_large_is_refused_with_the_size_and_a_remedy(monkeypatch):
    homes, zones = pd.DataFrame({"income": range(1000)}), pd.Series(10, pd.RangeIndex(600, name="zone"))
    problem = po.Problem(
        po.Sample(homes), po.Geography(zones.index.to_frame()), [po.Target(zones, "zone"), po.Target(3e6, sum="income")]
    )
    with pytest.raises(po.UnsupportedError, match=r"600,000 variables.*entropy"):
        problem.solve(solver="cvxpy")
    monkeypatch.setattr("popopt.memory.memory", lambda: 1e7)
    with pytest.raises(po.UnsupportedError, match=r"1,000 household types, 600 zones.*Split"):
        problem.solve()
