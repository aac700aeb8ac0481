"""A modeller has a doubtful target, and asks what it costs to meet it. The data are generated."""

import tempfile

import popopt as po
from popopt.examples import write_example

with tempfile.TemporaryDirectory() as folder:
    write_example("town", folder)
    problem = po.load_project(folder).problem

doubtful = po.Target(900, where="cars >= 3", name="three_cars")
problem = problem.replace(targets=[*problem.targets, doubtful])

print(po.tradeoff(problem, softness=[0.01]).prices.head(3).round(2), end="\n\n")
sweep = po.tradeoff(problem, softness=[0.3, 0.1, 0.03], targets=["three_cars"])
print(sweep.curve[["softness", "total_abs_error", "divergence", "effective_sample_size"]].round(2), end="\n\n")

population = po.soften(problem, 0.1, ["three_cars"]).solve().round(seed=1)
print(population.residuals.query("control == 'three_cars'"))
