"""A researcher compares objectives: two that ship, and one declared here. The data are generated."""

import tempfile

import popopt as po
from popopt.examples import write_example


@po.formulation()
def gentle(problem, *, most: float = 2.0):
    """Linear calibration in which no household gains more than so many times its prior."""
    return problem.replace(divergence=po.ChiSquare(), bounds=po.Bounds(max_ratio=most))


with tempfile.TemporaryDirectory() as folder:
    write_example("town", folder)
    problem = po.load_project(folder).problem

table = po.compare(problem, ["entropy", ("quad", {"weight": 100}), (gentle, {"most": 1.5})])
print(table[["method", "options", "weighted_abs_error", "fit_divergence", "fit_max_expansion"]].round(2))
