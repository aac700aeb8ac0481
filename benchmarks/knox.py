"""P-MEDM on two PUMAs of Knox County: 182 constraints with standard errors, in tracts and block groups."""

import os
import sys
from pathlib import Path

import pandas as pd

import popopt as po


def knox_problem(folder: Path, puma: str) -> po.Problem:
    def read(name: str) -> pd.DataFrame:
        return po.read_table(folder / f"{name}_{puma}.csv.gz")

    households = read("cind").assign(prior=read("wt").iloc[:, -1])
    groups = read("cg2")["GEOID"]
    zones = po.Geography(pd.DataFrame({"tract": groups // 10, "block_group": groups}))
    targets = []
    for number, level in enumerate(zones.levels, 1):
        values, errors = (read(f"{kind}{number}").set_index("GEOID").rename_axis(level) for kind in ("cg", "sg"))
        targets += [
            po.Target(values[name], level, sum=f"households[{name!r}]", name=name, standard_error=errors[name])
            for name in values
        ]
    return po.Problem(po.Sample(households, id="SERIALNO", weight="prior"), zones, targets)


if __name__ == "__main__":
    data = Path(sys.argv[1] if len(sys.argv) > 1 else os.environ["POPOPT_DATA"])
    for code in ("4701601", "4701602"):
        problem = knox_problem(data / "knox", code)
        fit = problem.solve("pmedm")
        errors = pd.concat([target.standard_error.sort_index() for target in problem.targets]).to_numpy()
        inside = (fit.residuals["residual"].abs() <= 1.645 * errors).mean()
        print(
            f"{code}: {fit.status} in {fit.iterations} steps, {fit.times['solve']:.1f} s; "
            f"{inside:.2%} inside the 90% margin of error"
        )
