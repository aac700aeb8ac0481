"""Run several methods on one problem, and score them alike."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import product
from typing import Any

import pandas as pd

from popopt import registry
from popopt.errors import PopoptError
from popopt.evaluate.metrics import score
from popopt.model.problem import Problem
from popopt.model.sample import Sample
from popopt.model.target import Target

MethodSpec = str | registry.Method | tuple[str | registry.Method, Mapping[str, Any]]


def settings_of(methods: Sequence[MethodSpec]) -> list[tuple[registry.Method, Mapping[str, Any], str]]:
    """Each method with its options, checked, and those options as text."""
    pairs = [
        spec if isinstance(spec, tuple) else (spec, {}) for spec in ([methods] if isinstance(methods, str) else methods)
    ]
    found = [(registry.find_method(name), options) for name, options in pairs]
    for method, options in found:
        method.checked(options)
    return [
        (method, options, ", ".join(f"{key}={value}" for key, value in options.items())) for method, options in found
    ]


def compare(
    problem: Problem,
    methods: Sequence[MethodSpec] = ("entropy", "quad", "ipu", "hipf"),
    *,
    roundings: Sequence[str | None] = (None,),
    seeds: Sequence[int] = (0,),
    others: Mapping[str, pd.DataFrame] | None = None,
    progress: Callable[[str, int, int], None] | None = None,
    **solving: Any,
) -> pd.DataFrame:
    """One row for each method, rounder and seed, and one for each table in ``others``.

    A method is a name, or a name and its options. A rounding of None is the method's own, and ``"none"`` keeps the
    weights. The columns of `score` are given after rounding, and with ``fit_`` in front before it. A method that
    fails or stops short keeps its row, with the ``reason``. ``solving`` goes to `Problem.solve`.
    """
    chosen, rows = settings_of(methods), []
    for rounding in set(roundings) - {None, "none"}:
        registry.find_rounder(str(rounding))
    _ = problem._compiled
    for done, (method, options, text) in enumerate(chosen):
        if progress is not None:
            progress(method.name, done, len(chosen))
        _warm_up(method)
        head: dict = {
            "method": method.name,
            "options": text,
            "rounding": None,
            "seed": None,
            "status": "failed",
            "reason": "",
        }
        fit = None
        with _measured(head, "fit"):
            fit = problem.solve(method, options, **solving)  # type: ignore[arg-type]
        if fit is None:
            rows.append(head)
            continue
        head |= {
            "status": fit.status,
            "reason": " ".join(fit._solution.warnings),
            "solver": fit.solver,
            "iterations": fit.iterations,
        }
        before = score(problem, fit)
        for rounding, seed in dict.fromkeys((r, None if r == "none" else s) for r, s in product(roundings, seeds)):
            row, after = head | {"rounding": rounding or method.rounding or "balanced", "seed": seed}, before
            if seed is not None:
                population = None
                with _measured(row, "round"):
                    population = fit.round(rounding, seed=seed, workers=solving.get("workers", 1))
                after = pd.Series() if population is None else score(problem, population)
            rows.append(row | dict(after) | dict(before.add_prefix("fit_")) | {"lower_bound": fit.lower_bound})
    rows += [
        {"method": name, "status": "given", "reason": "", **score(problem, table)}
        for name, table in (others or {}).items()
    ]
    frame = pd.DataFrame(rows)
    costs = [name for name in frame if name.endswith(("_seconds", "_memory_mb"))]
    frame = frame[[*(name for name in frame if name not in costs), *costs]]
    return frame.astype({name: "Int64" for name in ("seed", "iterations") if name in frame})


def _warm_up(method: registry.Method) -> None:
    """Load the method's libraries and compiled code, so that the first to run is not charged for them."""
    tiny = Problem(
        Sample(pd.DataFrame({"size": [1, 2, 3]})),
        targets=[Target(9), Target(2.5, where="size == 1"), Target(4, where="size < 3")],
    )
    with suppress(Exception):  # the real run reports whatever this is
        tiny.solve(method).round()  # type: ignore[arg-type]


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
