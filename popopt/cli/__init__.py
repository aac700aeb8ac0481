"""The command line. Flags in, lines out: the work is in `popopt.project`, which loads when it is first called."""

from __future__ import annotations

import gc
import io
import os
import signal
import sys
from typing import Annotated

import typer

import popopt
from popopt.cli import census, check, compare, convert, example, methods, noise, run, tradeoff, validate
from popopt.cli.console import warn
from popopt.errors import PopoptError
from popopt.interrupts import end_soon_after_a_signal

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    run.run,
    check.check,
    compare.compare,
    tradeoff.tradeoff,
    validate.validate,
    noise.noise,
    convert.convert,
    census.census,
    methods.methods,
    example.example,
):
    app.command()(command)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"popopt {popopt.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Population synthesis, declared as an optimisation problem.

    Exit codes: 0 success, soft misses included; 2 bad input; 3 hard targets cannot be met, or the solver failed.
    """


def main() -> None:
    # popopt runs BLAS on one thread, and starting the others would cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Arrow's own allocator holds on to what reading has freed, where numpy cannot use it.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    # Imports make a million objects that all stay. Searching them for garbage costs a fifth of a small run.
    gc.set_threshold(1_000_000)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    end_soon_after_a_signal()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label may have letters that the console lacks
    warn.shown.clear()
    try:
        app(prog_name="popopt")
    except PopoptError as error:
        warn(error.warnings)
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except MemoryError:
        print("error: out of memory. Use fewer --workers, or smaller seed areas.", file=sys.stderr)
        sys.exit(3)
    finally:
        gc.freeze()
