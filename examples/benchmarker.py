"""The author of a benchmark study scores methods against a known population. The data are generated."""

import tempfile

import popopt as po
from popopt.examples import write_example

with tempfile.TemporaryDirectory() as folder:
    write_example("town", folder)
    problem = po.load_project(folder).problem

truth = problem.solve().round()  # any full population will do, such as a census
result = po.validate(
    problem,
    truth.households,
    truth.persons,
    ["entropy", "ipu", "hipf"],
    sample_rate=0.2,
    seeds=[1, 2],
    attributes=["size", "cars", "sex", "employed", "role"],
    max_iterations=300,
)
print(result.summary.round(3), result.wins, sep="\n\n")
