"""Run several methods on one problem, and score them alike."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pandas as pd

from popopt import registry
from popopt.compile.compiler import compiled_of
from popopt.errors import PopoptError
from popopt.evaluate.contenders import Contender, MethodName, MethodSpec, contenders, remarks
from popopt.evaluate.metrics import score
from popopt.model.sample import Sample
from popopt.model.target import Target
from popopt.runner import Progress, silent
from popopt.synthesis.problem import Problem
from popopt.synthesis.settings import NO_ROUNDING, Settings, settings_or_default


def compare(
    problem: Problem,
    methods: Sequence[MethodSpec] = ("entropy", "quad", "ipu", "hipf"),
    *,
    roundings: Sequence[str | None] = (None,),
    seeds: Sequence[int] = (0,),
    others: Mapping[str, pd.DataFrame] | None = None,
    progress: Progress | None = None,
    settings: Settings | None = None,
    **solving: Any,
) -> pd.DataFrame:
    """One row for each method, rounder and seed, and one for each table in ``others``.

    A method is a name, or a name and its options; None is the problem as declared. A rounding of None is the usual
    one, and ``"none"`` keeps the weights. The columns of `score` are given after rounding, and with ``fit_`` in front
    before it. A method that fails or stops short keeps its row, with the ``reason``. ``notes`` names the settings
    that it had no use for. ``settings`` are a project's, and ``solving`` has arguments of `Problem.solve`.
    """
    settings = settings_or_default(settings)
    chosen = contenders(methods, settings.without_preparation(), solving)
    for rounding in set(roundings) - {None, NO_ROUNDING}:
        registry.find_rounder(str(rounding))
    problem = settings.prepared(problem)
    compiled_of(problem)  # so that a fault of the problem is an error, and not a row for each method
    rows = []
    for done, contender in enumerate(chosen):
        (progress or silent)(contender.name, done, len(chosen))
        rows += _rows(problem, contender, roundings, seeds)
    for name, table in (others or {}).items():
        rows.append({"method": name, "status": "given", "reason": "", "notes": "", **score(problem, table)})
    frame = pd.DataFrame(rows)
    last = [name for name in frame if name.endswith(("_seconds", "_memory_mb"))] + ["notes"]
    frame = frame.reindex(columns=[*(name for name in frame if name not in last), *last])
    return frame.astype({name: "Int64" for name in ("seed", "iterations") if name in frame})


def _rows(
    problem: Problem, contender: Contender, roundings: Sequence[str | None], seeds: Sequence[int]
) -> list[dict[str, Any]]:
    head: dict[str, Any] = {"method": contender.name, "options": contender.options, "rounding": None, "seed": None}
    head |= {"status": "failed", "reason": "", "notes": ""}
    _warm_up(contender.settings.method)
    fit = None
    with _measured(head, "fit"):
        fit = contender.settings.solve(problem)
    if fit is None:
        return [head]
    head |= {"status": fit.status, "solver": fit.solver, "iterations": fit.iterations, **remarks(contender, fit)}
    before = score(problem, fit)
    tail = dict(before.add_prefix("fit_")) | {"lower_bound": fit.lower_bound}

    rows = []
    for rounding in dict.fromkeys(roundings):
        settings = contender.settings.replace(rounding=rounding)
        if not settings.is_whole:
            rows.append(head | {"rounding": NO_ROUNDING} | dict(before) | tail)
            continue
        for seed in dict.fromkeys(seeds):
            row = head | {"rounding": settings.rounder.name, "seed": seed}
            population = None
            with _measured(row, "round"):
                population = settings.replace(seed=seed).round(fit)
            after = {} if population is None else dict(score(problem, population))
            rows.append(row | after | tail)
    return rows


def _warm_up(method: MethodName) -> None:
    """Load the method's libraries and compiled code, so that the first to run is not charged for them."""
    tiny = Problem(
        Sample(pd.DataFrame({"size": [1, 2, 3]})),
        targets=[Target(9), Target(2.5, where="size == 1"), Target(4, where="size < 3")],
    )
    with suppress(Exception):  # the real run reports whatever this is
        settings = Settings(method=method)
        settings.round(settings.solve(tiny))


@contextmanager
def _measured(row: dict[str, Any], stage: str) -> Iterator[None]:
    """Record the seconds and the process's peak memory, and a failure's reason."""
    import psutil

    process, stop = psutil.Process(), threading.Event()
    peak = [process.memory_info().rss]

    def watch() -> None:
        while not stop.wait(0.02):
            peak[0] = max(peak[0], process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    began = time.perf_counter()
    try:
        yield
    except Exception as error:  # a third party's method may raise anything, and must not end the comparison
        row |= {
            "status": "failed",
            "reason": " ".join((str(error) if isinstance(error, PopoptError) else repr(error)).split()),
        }
    finally:
        stop.set()
        row |= {f"{stage}_seconds": round(time.perf_counter() - began, 3), f"{stage}_memory_mb": round(peak[0] / 1e6)}
