# Written by `popopt census` from the American Community Survey. Edit it freely, and check it with `popopt check`.
version: 1
description: {description}
data: data

# The Public Use Microdata Sample, without its {vacant:,} vacant units. Each resident of group quarters is a record, with
# the person's weight. Beside the Bureau's columns, each table has one that says which of its classes a record is in.
sample:
  households: households.csv
  persons: persons.csv
  id: SERIALNO
  weight: weight
  seed_area: puma
  group_quarters: {group_quarters}

geography:
  crosswalk: zones.csv
  levels: [{levels}]
{outlines}
# A PUMA that has no record of some class takes such records from the others.
borrow: true
method: reconciled

# Margins of error are at 90%. The weight of a loss says how closely the estimates are followed, against the mix of the
# sample. The sample's mean weight would be P-MEDM; this is {over_chance:g} times that, since zones differ by more than chance.
targets:
{targets}
