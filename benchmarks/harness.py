"""What the benchmarks share: where things are, peers in their own environments, and measured processes."""

import os
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

HERE = Path(__file__).resolve().parent
WORK = Path(os.environ.get("POPOPT_BENCH_WORK", HERE / ".work"))
# PopGen3 fails on pandas 2 when it writes its output, and on pandas 3 when it fits.
PEERS = {
    "populationsim": ["populationsim==0.10.0"],
    "popgen3": ["popgen3==3.0.4", "pandas<2", "numpy<2"],
    "ipfn": ["ipfn==1.4.4"],
    "release": [f"git+{HERE.parent.as_uri()}@5233178"],  # the first release, from this repository
}


def data() -> Path:
    if "POPOPT_DATA" not in os.environ:
        sys.exit("Set POPOPT_DATA to the folder of public data sets. docs/benchmarks.md says what it holds.")
    return Path(os.environ["POPOPT_DATA"]).resolve()


def peer_python(name: str) -> Path:
    """The interpreter of a peer's environment, which is installed on first use."""
    folder = WORK / "peers" / name
    if not (folder / "ready").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "-q", *PEERS[name]], check=True)
        (folder / "ready").touch()
    return folder / "bin/python"


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


def measured(command: list, log: Path, cwd: Path | None = None, cores: int = 1, **environment: str) -> Cost:
    """Run a command on so many cores, and give its wall time and peak memory. A failure raises."""
    log.parent.mkdir(parents=True, exist_ok=True)
    allowed, figure = sorted(os.sched_getaffinity(0))[-cores:], log.with_suffix(".peak")
    # A child starts with its parent's peak memory on record, so a small process in between does the measuring.
    wrapper = (
        "import resource, subprocess, sys; code = subprocess.call(sys.argv[2:]); "
        "open(sys.argv[1], 'w').write(str(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)); sys.exit(code)"
    )
    # pip has compiled a peer's modules. Those of a checkout must not be compiled anew in every run.
    environment["PYTHONDONTWRITEBYTECODE"] = ""
    with log.open("w") as file:
        began = time.perf_counter()
        code = subprocess.call(
            [sys.executable, "-S", "-c", wrapper, figure, *command], stdout=file, stderr=file, cwd=cwd,
            env=os.environ | environment, preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )  # fmt: skip
    if code:
        raise RuntimeError(log.read_text().strip().splitlines()[-1][:200])
    return Cost(time.perf_counter() - began, int(figure.read_text()) / 1024)


def run_popopt(project: Path, out: Path, *flags: str, python: Path | str = sys.executable, **options) -> Cost:
    """``options`` are those of `measured`."""
    command = [python, "-P", "-m", "popopt", "run", project, "--out", out, *flags]
    return measured(command, out.with_suffix(".log"), **options)


def median(costs: list[Cost]) -> Cost:
    return Cost(statistics.median(cost.seconds for cost in costs), statistics.median(cost.megabytes for cost in costs))


def print_table(table: pd.DataFrame) -> None:
    """As Markdown, ready for the docs."""

    def cell(value) -> str:
        if not isinstance(value, float | int) or pd.isna(value):
            return "" if pd.isna(value) else str(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 9):.3g}"

    rows = [list(table.columns), ["---"] * table.shape[1], *(map(cell, row) for row in table.astype(object).to_numpy())]
    print("\n".join(f"| {' | '.join(row)} |" for row in rows), end="\n\n", flush=True)
