version: 1
description: Every section of a project file.
sample: {households: households.csv, persons: persons.csv, id: id, weight: weight, seed_area: area}
geography: {crosswalk: zones.csv, levels: [area, zone]}
targets:
  - {name: households, level: zone, file: {file: totals.csv, delimiter: ";"}, column: households}
  - {name: persons, level: zone, of: persons, file: totals.csv, column: persons, importance: 2}
  - {name: cars, level: zone, by: cars, file: totals.csv, columns: {none: 0, some: 1+}, merge: {cars: {1+: [1, 2]}}}
  - name: age
    level: area
    of: persons
    by: age
    file: ages.csv
    column: persons
    bins: {age: {young: [0, 18], old: [18, null]}}
    standard_error: {column: error}
  - {name: income, sum: income, value: 1250, loss: {kind: interval, share: 0.02}}
bounds: {max_ratio: 4}
prepare: [zero_marginals]
method: {name: person_entropy, options: {power: 1}}
solver: {name: newton, tolerance: 1.0e-8}
rounding: {name: balanced, options: {effort: 2}}
seed: 3
output: {person_columns: [age]}
scenarios: [{name: later, year: 2027, scale: 1.5, grow: {income: income * 2}}]
demand: [{name: mode, utilities: {car: cars - 1, walk: "0"}}]
repopulate: [{name: again, mode: replace, zones: [3]}]
evolution:
  first_year: 2026
  last_year: 2027
  steps:
    - {name: ageing, part: transition, set: {age: age + 1}}
    - {name: alignment, part: align}
