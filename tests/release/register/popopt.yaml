version: 1
kind: register
seed: 2
start: start.csv
zones: {file: zones.csv, area: town, zone: zone}
targets: [ages.csv, families.csv]
zone_totals: {file: zone_totals.csv, variant: harmonised}
enumeration: whole
households:
  method: matching
  attributes: [age]
  couple: family == 2
  min_count: 1
  sample: {file: homes.csv, household: home, adult: age > 0}
