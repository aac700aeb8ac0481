"""The study behind docs/study.md: every method and both peers, on real projects and on regions with a known truth.

It prints the page's tables, draws its charts into docs/images, and leaves every run in a CSV file in the work folder.
"""

import sys
import time
from dataclasses import replace

import pandas as pd
import peers
from harness import HERE, WORK, data, print_table
from regions import Region

import popopt as po
from popopt.compile.compiler import compiled_of
from popopt.evaluate.truth import Tables, Truth
from popopt.report import charts

BASE, SEEDS, SOFTNESS = Region(2, tracts=5), (1, 2, 3), (0.001, 0.003, 0.01, 0.02, 0.05, 0.1)
SETTINGS = {
    "base": BASE, "2% sample": replace(BASE, rate=0.02), "25% sample": replace(BASE, rate=0.25),
    "small zones": replace(BASE, zones=23), "5% noise": replace(BASE, noise=0.05),
    "10% noise": replace(BASE, noise=0.1), "stale": replace(BASE, stale=0.15),
}  # fmt: skip
METHODS = {
    "reconciled": ("reconciled", {}), "entropy": ("entropy", {}), "person_entropy": ("person_entropy", {}),
    "person_entropy, power 1": ("person_entropy", {"power": 1}),
    "quad": ("quad", {}), "pmedm": ("pmedm", {}), "integer": ("integer", {}), "ipf": ("ipf", {"convert_persons": True}),
    "ipu": ("ipu", {}), "hipf": ("hipf", {}),
}  # fmt: skip


def results(project, problem, seed, rounded=True, integer=True):
    """Each contender's name, and a function that gives its fractional and its final result."""

    def ours(method, options):
        fit = problem.solve(
            method, options, max_iterations=1 if method == "integer" and compiled_of(problem).variables > 5000 else None
        )
        return fit, fit.round(seed=seed) if rounded else fit

    yield from (
        (name, lambda spec=spec: ours(*spec))
        for name, spec in METHODS.items()
        if (rounded and integer) or name != "integer"
    )
    yield "PopulationSim", lambda: (None, peers.populationsim(project, WORK / "study/populationsim")[0])
    if rounded:
        yield "PopGen3", lambda: (None, peers.popgen3(problem, WORK / "study/popgen3")[0])


def attempt(problem, run, tables=None) -> dict:
    began = time.perf_counter()
    try:
        fit, final = run()
    except (po.PopoptError, RuntimeError) as error:
        return {"failure": str(error)}
    row = {"seconds": time.perf_counter() - began, **po.score(problem, final)}
    for name, result in (("truth_fitted", fit), ("truth", final)):
        if tables is not None and result is not None:
            scores = tables.score(problem, result)
            row |= {name: scores["srmse"].mean(), f"{name}_by_table": scores["srmse"].to_numpy()}
    return row


def spread(runs: pd.DataFrame, column: str, digits: int, rows: str = "method") -> pd.DataFrame:
    """Mean and standard deviation over the seeds."""
    groups = runs.dropna(subset=column).groupby([rows, "setting"], sort=False)[column]
    cells = groups.agg(lambda values: f"{values.mean():,.{digits}f} ± {values.std():,.{digits}f}")
    return (
        cells.unstack()
        .reindex(index=runs[rows].unique(), columns=runs["setting"].unique())
        .dropna(how="all")
        .reset_index()
    )


def generated() -> None:
    runs, softened = [], []
    for setting, seed in ((setting, seed) for setting in SETTINGS for seed in SEEDS):
        region = replace(SETTINGS[setting], seed=seed)
        problem, head = po.load_project(region.project()).problem, {"setting": setting, "seed": seed}
        tables = Tables(Truth.of(problem, *region.truth()), None, None)
        contenders = results(
            region.project(), problem, seed, integer=setting == "base"
        )  # it takes minutes on the others
        runs += [head | {"method": name} | attempt(problem, run, tables) for name, run in contenders]
        print(f"{setting}, seed {seed}: done", file=sys.stderr)
        if region.noise or setting == "base":
            best = po.tradeoff(problem, SOFTNESS, folds=5, seed=seed).best
            for name, value in {
                "as declared": 0,
                **{f"{value:g}": value for value in SOFTNESS},
                "by hold-out": best,
            }.items():
                fit = (po.soften(problem, value) if value else problem).solve()
                softened.append(
                    head
                    | {
                        "softness": name,
                        "value": value,
                        "truth": tables.score(problem, fit.round(seed=seed))["srmse"].mean(),
                    }
                )
    runs, softened = pd.DataFrame(runs), pd.DataFrame(softened)
    runs.drop(columns=runs.filter(like="by_table")).to_csv(WORK / "study/generated.csv", index=False)
    for column, digits in (("truth", 3), ("truth_fitted", 3), ("weighted_abs_error", 0), ("seconds", 1)):
        print(column)
        print_table(spread(runs, column, digits))
    paired = runs.pivot(index=["setting", "seed"], columns="method", values="truth_fitted_by_table")
    wins = {
        name: (paired[name] - paired["entropy"]).map(lambda gap: (gap < 0).mean()).groupby("setting").mean()
        for name in ("hipf", "person_entropy", "ipu")
    }
    print("share of tables in which the fractional weights beat entropy's")
    print_table(pd.DataFrame(wins).T[list(SETTINGS)].reset_index(names="method"))
    print_table(spread(softened, "truth", 3, "softness"))
    print_table(
        softened.query("softness == 'by hold-out'").pivot(index="seed", columns="setting", values="value").reset_index()
    )
    if "failure" in runs:
        print_table(runs.dropna(subset="failure")[["setting", "seed", "method", "failure"]])
    _draw(runs, softened)


def _draw(runs: pd.DataFrame, softened: pd.DataFrame) -> None:
    base = runs.query("setting == 'base'").groupby("method")["truth"].mean().dropna().sort_values()
    swept = softened[softened["softness"].str[0] == "0"].groupby(["setting", "value"], sort=False)["truth"].mean()
    curves = {
        setting.replace("base", "no noise"): (own.index.get_level_values(1), own)
        for setting, own in swept.groupby("setting", sort=False)
    }
    pictures = {
        "truth": charts.bars(list(base.index), base, "SRMSE against the true population"),
        "softness": charts.lines(curves, charts.Axis("Softness", "log"), charts.Axis("SRMSE against the truth")),
    }
    (folder := HERE.parent / "docs/images").mkdir(exist_ok=True)
    for name, svg in pictures.items():
        (folder / f"{name}.svg").write_text(
            str(svg).replace("<svg ", '<svg width="560" style="background:#fff" ') + "\n"
        )


def real() -> None:
    rows = []
    for name in ("calm", "nauru", "vancouver"):
        project = po.load_project(data() / name)
        for method, run in results(data() / name, project.problem, 1, project.rounding != "none"):
            rows.append({"project": name, "method": method} | attempt(project.problem, run))
    table = pd.DataFrame(rows)
    table.to_csv(WORK / "study/real.csv", index=False)
    print_table(
        table.filter(
            [
                "project",
                "method",
                "weighted_abs_error",
                "hard_error",
                "effective_sample_size",
                "max_expansion",
                "seconds",
                "failure",
            ]
        )
    )


if __name__ == "__main__":
    generated()
    real()
