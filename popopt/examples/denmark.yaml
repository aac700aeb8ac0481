version: 1
kind: register
description: >
  A small nation. All its data are generated. Only the shares of each variable are real: those of Denmark in
  Rich (2018), "Large-scale spatial population synthesis for Denmark", tables 15 to 20, whose classes it uses.
data: data

start: start.csv   # zone, six other dimensions, and the persons
zones: {file: zones.csv, area: municipality, zone: zone}

# The most reliable first. The others are harmonised to it.
targets: [age_gender.csv, age_income.csv, age_labour.csv, age_family.csv]

income_scenario:
  column: income
  transform: income * 1.02
  classes:   # thousands of kroner
    {0: [0, 0], 1: [0, 100], 2: [100, 200], 3: [200, 300], 4: [300, 400], 5: [400, 500], 6: [500, 600],
     7: [600, 700], 8: [700, 800], 9: [800, 1000], 10: [1000, null]}

# Zone 12 grows from nothing. A zone that is absent, empty or -1 is unspecified.
zone_totals: {file: zone_totals.csv, variant: harmonised}

enumeration: whole

households:
  method: matching   # or sampling, as in the paper, or drawing
  attributes: [age, gender, labour, income]   # children are placed by both adults', and by the sum of their incomes
  shared: [children]
  couple: family == 2
  sample: {file: household_sample.csv, household: household, adult: head == 1}
