version: 1
description: The test data of UDST's synthpop. Its margins have two header rows, and do not add up.
data: ${POPOPT_DATA:-../../../shared/data}/synthpop

sample:
  households: household_sample.csv
  persons: person_sample.csv
  id: serialno
  seed_area: sample_geog

geography:
  crosswalk: &households {file: hh_marginals.csv, header_rows: 2}
  levels: [sample_geog, zone_id]

targets:
  - {level: zone_id, by: cars, file: *households, hard: true}   # no total is given, so this table sets it
  - {level: zone_id, by: children, file: *households}
  - {level: zone_id, by: income, file: *households}
  - {level: zone_id, by: workers, file: *households}
  - {level: zone_id, by: age, of: persons, file: &persons {file: person_marginals.csv, header_rows: 2}}
  - {level: zone_id, by: race, of: persons, file: *persons}
  - {level: zone_id, by: sex, of: persons, file: *persons}
