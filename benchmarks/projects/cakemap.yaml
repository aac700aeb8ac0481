version: 1
description: Persons of 124 Leeds wards, from the CakeMap data of Lovelace and Dumont's "Spatial Microsimulation with R".
data: ${POPOPT_DATA:-../../../shared/data}/cakemap

sample:
  persons: ind.csv

geography:
  crosswalk: &wards {file: cons.csv, number_rows: ward}   # the file has no column of ids
  levels: ward

# The three tables do not add up to the same totals. Age and sex is taken as the truth.
targets:
  - name: age_sex
    level: ward
    of: persons
    hard: true
    file: *wards
    by: [Sex, ageband4]
    columns:
      {m16_24: [1, 16-24], m25_34: [1, 25-34], m35_44: [1, 35-44], m45_54: [1, 45-54], m55_64: [1, 55-64],
       m65_74: [1, 65-74], f16_24: [2, 16-24], f25_34: [2, 25-34], f35_44: [2, 35-44], f45_54: [2, 45-54],
       f55_64: [2, 55-64], f65_74: [2, 65-74]}
  - {name: car, level: ward, of: persons, file: *wards, by: Car, columns: {Car: 1, NoCar: 2}}
  - name: class
    level: ward
    of: persons
    file: *wards
    by: NSSEC8
    columns: {X1.1: 1.1, X1.2: 1.2, X2: 2, X3: 3, X4: 4, X5: 5, X6: 6, X7: 7, X8: 8, Other: 97}
