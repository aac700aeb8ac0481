version: 1
description: A small town. All its data are generated, and describe no real place or person.
data: data

sample:
  households: households.csv
  persons: persons.csv
  id: id
  weight: weight
  seed_area: district   # a household is used only in zones of its own district

geography:
  crosswalk: zones.csv
  levels: [district, tract, zone]
  outlines: outlines.geojson   # for the report's maps

targets:
  # The plain count of households in the smallest zones is hard. All others are soft unless they say `hard: true`.
  - {name: households, level: zone, file: zone_totals.csv, column: households}
  - {name: persons, level: zone, of: persons, file: zone_totals.csv, column: persons, importance: 2}

  # A wide table, with merged categories.
  - name: size
    level: zone
    by: size
    file: zone_totals.csv
    columns: {size_1: 1, size_2: 2, size_3: 3, size_4+: 4+}
    merge: {size: {4+: [4, 5, 6]}}
    importance: 2

  # A long two-way table, with bins.
  - name: age_by_sex
    level: tract
    of: persons
    by: [age, sex]
    file: age_by_sex.csv
    bins: {age: {0-17: [0, 18], 18-34: [18, 35], 35-64: [35, 65], 65+: [65, null]}}

  # A condition.
  - {name: workers, level: tract, of: persons, where: "employed == 'yes'", file: tract_totals.csv, column: workers}

  # A total for the whole town, which may be off by 1%.
  - {name: car_free, where: cars == 0, value: 1508, loss: {kind: interval, share: 0.01}}

bounds: {max_ratio: 10}

# Totals that agree are met exactly. Tables that disagree are scaled to one level, and keep their shares.
method: reconciled
