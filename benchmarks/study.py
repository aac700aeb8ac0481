"""The study behind docs/study.md: methods and peers on real data, with and without pooling.

    study.py [survey] [knox] [back_cast] [published] [rounding]

It prints the page's tables, and leaves every run in a CSV file in the work folder.
"""

import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from harness import WORK, data, peer_python, print_table, run_popopt
from real_cases import BackCast, Knox, Survey
from regions import Region

import popopt as po
from popopt.evaluate.truth import Tables, Truth
from popopt.synthesis.totals import weights_of

FOLDER = WORK / "study"
SEEDS = (1, 2, 3)
METHODS = ("reconciled", "entropy", "pmedm", "quad", "ipu", "hipf")
PEERS = ("PopulationSim", "PopGen3")
SOFTENED = "entropy, softened by hold-out"
SURVEYS = {
    "2% sample": {"rate": 0.02},
    "5%": {"rate": 0.05},
    "20%": {"rate": 0.2},
    "5%, noisy": {"rate": 0.05, "noise": 0.05},
    "5%, stale": {"rate": 0.05, "stale": 0.15},
}


@dataclass(frozen=True)
class Trial:
    project: Path
    problem: po.Problem
    seed: int = 1
    time_limit: float | None = None

    def result(self, name: str) -> po.Population | pd.DataFrame:
        """The whole households of a method or a peer."""
        if name == "PopGen3":
            return peers.popgen3(self.problem, FOLDER / f"popgen3_{self.project.name}", bool(self.problem.pool))[0]
        if name == "PopulationSim":
            return self._populationsim(FOLDER / f"populationsim_{self.project.name}")
        if name == SOFTENED:
            best = po.tradeoff(self.problem, (0.1, 0.03, 0.01, 0.003), folds=5, seed=self.seed).best
            return po.soften(self.problem, best).solve().round(seed=self.seed)
        return self.problem.solve(name, time_limit=self.time_limit).round(seed=self.seed)

    def _populationsim(self, out: Path) -> pd.DataFrame:
        if not self.problem.pool:
            return peers.populationsim(self.project, out)[0]
        pooled = out.with_name(f"{out.name}_pooled")
        own_id = peers.pooled_for_populationsim(self.project, self.problem, pooled)
        made = peers.populationsim(pooled, out)[0]
        return made.assign(hh_id=made["hh_id"].map(own_id))


def runs_of(trial: Trial, names: tuple[str, ...], measure: Callable[..., dict], pools=(None, "auto")) -> Iterator[dict]:
    for pool in pools:
        own = replace(trial, problem=trial.problem.replace(pool=pool))
        for name in names:
            row = {"method": name, "pooled": bool(pool), "seed": trial.seed}
            try:
                result = own.result(name)
                row |= {**po.score(own.problem, result), **measure(own.problem, result)}
            except (po.PopoptError, RuntimeError) as error:
                row["failure"] = str(error)
            print(trial.project.name, name, pool, row.get("failure", "done"), file=sys.stderr, flush=True)
            yield row


def saved(name: str, rows: list[dict]) -> pd.DataFrame:
    runs = pd.DataFrame(rows)
    runs.to_csv(FOLDER / f"{name}.csv", index=False)
    if "failure" in runs:
        print_table(runs.dropna(subset="failure").drop_duplicates("method")[["method", "failure"]])
    return runs


def print_means(runs: pd.DataFrame, column: str, digits: int) -> None:
    """By method and case. Each cell has the mean without pooling, and then with it."""
    means = runs.dropna(subset=column).groupby(["method", "case", "pooled"], sort=False)[column].mean()
    cells = means.map(f"{{:,.{digits}f}}".format).groupby(["method", "case"], sort=False).agg(" / ".join)
    print(column)
    print_table(cells.unstack(sort=False).reset_index())


def against_the_truth(case: Survey | BackCast, names: tuple[str, ...], seed: int) -> Iterator[dict]:
    trial = Trial(project := case.project(), po.load_project(project).problem, seed)
    truth = Truth.of(trial.problem, *case.truth())
    tables = {level: Tables(truth, case.attributes, level, trial.problem.sample) for level in ("ZONE", "PUMA")}

    def measure(problem: po.Problem, result) -> dict:
        return {f"srmse_{level}": own.score(problem, result)["srmse"].mean() for level, own in tables.items()}

    return runs_of(trial, names, measure)


def survey() -> None:
    names = (*METHODS, "person_entropy", SOFTENED, *PEERS)
    rows = []
    for label, settings in SURVEYS.items():
        for seed in SEEDS:
            rows += [row | {"case": label} for row in against_the_truth(Survey(seed=seed, **settings), names, seed)]
    runs = saved("survey", rows)
    for column, digits in (("srmse_ZONE", 3), ("srmse_PUMA", 3), ("total_abs_error", 0)):
        print_means(runs, column, digits)
    spread = runs.groupby(["method", "case", "pooled"])["srmse_ZONE"].std()
    print(f"The median standard deviation over the seeds is {spread.median():.3f}.")


def back_cast() -> None:
    names = (*(name for name in METHODS if name != "hipf"), *PEERS)  # without targets on persons, HIPF is IPU
    rows = []
    for year in (2015, 2018):
        for seed in SEEDS:
            rows += [row | {"case": str(year)} for row in against_the_truth(BackCast(year), names, seed)]
    print_means(saved("back_cast", rows), "srmse_ZONE", 3)


def knox() -> None:
    rows = []
    for theme in Knox.THEMES:
        case = Knox(theme)
        problem = po.load_project(project := case.project()).problem

        def measure(problem: po.Problem, result, case: Knox = case) -> dict:
            return prediction_errors(case, problem, result)

        trials = {
            ("reconciled", "quad", "ipu"): Trial(project, problem),
            ("entropy",): Trial(project, problem, time_limit=60),  # to prove its least miss takes over ten minutes
            ("pmedm",): Trial(project, case.with_standard_errors(problem)),
        }
        for names, trial in trials.items():
            rows += [row | {"theme": theme} for row in runs_of(trial, names, measure)]
        peer = runs_of(Trial(project, problem), ("PopulationSim",), measure, pools=[None])  # minutes, even so
        rows += [row | {"theme": theme} for row in peer]
        totals_alone = Trial(project, problem.replace(targets=problem.targets[:1]))
        rows += [row | {"theme": theme, "method": "no table"} for row in runs_of(totals_alone, ("entropy",), measure)]
        pd.DataFrame(rows).to_csv(FOLDER / "knox.csv", index=False)
    runs = saved("knox", rows)
    print_means(runs.melt(["method", "pooled"], ["TRACT", "ZONE"], "case", "error"), "error", 1)
    print_means(runs.assign(case=runs["theme"]), "TRACT", 1)


def prediction_errors(case: Knox, problem: po.Problem, result) -> dict:
    """By level, the absolute error of the theme that was left out, in per cent of its published sum."""
    incidence, zones = case.incidence()[case.left_out].to_numpy(), problem.geography.zones
    predicted = np.zeros((len(zones), incidence.shape[1]))
    for own_zones, records, weights in weights_of(problem, result):
        predicted[own_zones] += weights.T @ incidence[records]
    wanted = case.published()[case.left_out]
    gap = pd.DataFrame(predicted, zones["ZONE"], case.left_out) - wanted
    gaps = {"TRACT": gap.groupby(gap.index // 10).sum(), "ZONE": gap}
    return {level: 100 * own.abs().to_numpy().sum() / wanted.to_numpy().sum() for level, own in gaps.items()}


def published() -> None:
    rows = []
    for name in ("calm", "nauru"):
        trial = Trial(data() / name, po.load_project(data() / name).problem)
        rows += [row | {"case": name} for row in runs_of(trial, (*METHODS, *PEERS), lambda *_: {}, pools=[None])]
    print_means(saved("published", rows), "weighted_abs_error", 0)


def rounding() -> None:
    """The same fit, drawn by the first release and drawn now."""
    rows = []
    for label, case in {"Survey, 5%": Survey(0.05, 1), "Survey, 20%": Survey(0.2, 1), "Generated": Region(1)}.items():
        problem = po.load_project(project := case.project()).problem
        tables = Tables(Truth.of(problem, *case.truth()), Survey.attributes, None, problem.sample)
        fit = problem.solve("entropy")
        results = [("Weights", fit), *(("Balanced on attributes", fit.round(seed=seed)) for seed in SEEDS)]
        for seed in SEEDS:
            run_popopt(project, FOLDER / "release", "--seed", str(seed), python=peer_python("release"))
            results.append(("Systematic", pd.read_csv(FOLDER / "release/households.csv")))
        rows += [
            {"case": label, "method": name, "pooled": False, "srmse": tables.score(problem, own)["srmse"].mean()}
            for name, own in results
        ]
    print_means(saved("rounding", rows), "srmse", 3)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (survey, knox, back_cast, published, rounding)}
    FOLDER.mkdir(parents=True, exist_ok=True)
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
