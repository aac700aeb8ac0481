version: 1
description: >
  A small town from 2025 to 2030. All its data are generated. Its rates and coefficients are illustrative:
  they are estimated from nothing, and must be replaced before any real use.
data: data

sample: {households: households.csv, persons: persons.csv, id: id, weight: weight, seed_area: district}
geography: {crosswalk: zones.csv, levels: [district, tract, zone]}

targets:
  - {name: households, level: zone, file: zone_totals.csv, column: households}
  - {name: persons, level: zone, of: persons, file: zone_totals.csv, column: persons}
  - name: size
    level: zone
    by: size
    file: zone_totals.csv
    columns: {size_1: 1, size_2: 2, size_3: 3, size_4+: 4+}
    bins: {size: {1: [1, 2], 2: [2, 3], 3: [3, 4], 4+: [4, null]}}

# Each scenario overrides some targets. Income grows within households, and is no target.
scenarios:
  - name: "2027"
    year: 2027
    targets:
      - {name: households, file: zone_totals_2027.csv}
      - {name: persons, file: zone_totals_2027.csv}
      - {name: size, file: zone_totals_2027.csv}
    grow: {income: income * 1.04}
  - name: "2030"
    year: 2030
    targets: &targets_2030
      - {name: households, file: zone_totals_2030.csv}
      - {name: persons, file: zone_totals_2030.csv}
      - {name: size, file: zone_totals_2030.csv}
    grow: {income: income * 1.1}

# Sample enumeration, in the base and in each scenario.
demand:
  - name: mode
    of: persons
    utilities:
      car: -2.5 + 1.8 * licence + 0.7 * cars + income / 100000
      transit: -1 + 2 * transit_pass
      walk or cycle: 0.3 * bicycles
  - {name: trips, rates: {by car: 1.6 * cars, in all: 2.9 * size}}

# Each of these starts from the base population. With `households:` and `persons:` it starts from those files.
repopulate:
  - name: new_estate
    mode: add
    zones: [105, 106]
    inherit: false
    targets: [{name: households, file: new_estate.csv}, {name: persons, file: new_estate.csv}]
  - {name: rebuilt, mode: replace, zones: [120], targets: *targets_2030}
  - {name: nudged, mode: adjust, targets: *targets_2030}

evolution:
  first_year: 2026
  last_year: 2030
  adult: age >= 18
  links:   # the sample has no columns of mothers, fathers and partners, so they are inferred
    couple: (role == 'head') & (other_role == 'partner')
    parent: (role == 'child') & (other_role != 'child')
  steps:   # in this order, every year
    - {name: ageing, part: transition, set: {age: age + 1}}
    - {name: death, part: transition, effect: death, rate: {file: death_rates.csv}, set_partner: &alone {role: "'head'", partnered: 0}}
    - name: birth
      part: transition
      effect: birth
      where: (sex == 'female') & age.between(18, 44)
      rate: {file: birth_rates.csv}
      set: {age: 0, sex: {female: 0.49, male: 0.51}, role: "'child'", employed: "'no'", occupation: "'none'",
            partnered: 0, in_school: 0, schooling: 0, wage: 0, licence: 0, transit_pass: 0}
    - {name: emigration, part: transition, of: households, effect: departure, rate: 0.02}
    - {name: immigration, part: transition, of: households, effect: arrival, rate: 0.022}

    - {name: school year, part: transition, set: {schooling: schooling + in_school}}
    - name: schooling
      part: choice
      column: in_school
      where: age.between(6, 30)
      utilities: {0: 0, 1: 20 * (age < 17) - 4 + 5 * in_school - 0.35 * (schooling - 11)}
    - {name: end of schooling, part: transition, where: age > 30, set: {in_school: 0}}
    - name: occupation
      part: market
      column: occupation
      where: age.between(18, 66)
      rate: 0.25
      utilities:
        none: -0.5 + 2 * in_school
        services: 0.5 + 2 * (occupation == 'services')
        industry: -0.4 + 2 * (occupation == 'industry')
        professions: 0.3 * (schooling - 13) + 2 * (occupation == 'professions')
      jobs: {services: 0.39 * people, industry: 0.15 * people, professions: 0.23 * people * 1.01 ** (year - 2025)}
      wages: {services: 30000, industry: 36000, professions: 52000}
      sensitivity: 3
    - {name: retirement, part: transition, where: age > 66, set: {occupation: "'none'", wage: 0}}
    - {name: job lost, part: transition, where: occupation == 'none', set: {employed: "'no'"}}
    - {name: job found, part: transition, where: occupation != 'none', set: {employed: "'yes'"}}
    - {name: licence, part: transition, where: (age >= 18) & (licence == 0), rate: 0.3 * (age < 26) + 0.01, set: {licence: 1}}
    - {name: transit pass, part: transition, where: age >= 12, rate: 0.2, set: {transit_pass: {0: 0.8, 1: 0.2}}}

    - name: leaving home
      part: split
      where: (role == 'child') & (age >= 18)
      rate: {file: leaving_rates.csv}
      set: {role: "'head'"}
      set_household: {cars: 0, bicycles: 0}
    - {name: separation, part: split, where: role == 'partner', rate: 0.015, children: 0.5, set: *alone, set_partner: *alone}
    - name: couple
      part: match
      where: ~has_partner & (role == 'head') & (age < 70)
      rate: 0.07
      allowed: sex != other_sex
      score: -(age - other_age) ** 2 / 30
      set: {role: "'partner'", partnered: 1}
      set_host: {partnered: 1}
    - name: roommates
      part: match
      where: (members == 1) & (age < 35)
      rate: 0.05
      partners: false
      within: district
      allowed: sex == other_sex
      score: -(age - other_age) ** 2 / 50 + (in_school == other_in_school)
      set: {role: "'roommate'"}

    - {name: heads, part: total, sums: {heads: role == 'head'}}
    - {name: new head, part: transition, where: (heads == 0) & is_first_adult, set: {role: "'head'"}}

    - {name: totals, part: total, sums: {size: 1, heads: role == 'head', income: wage + 14000 * (age >= 18), drivers: licence}}
    - {name: cars, part: choice, of: households, column: cars, rate: 0.2, link: probit,
       index: 0.6 * drivers + income / 100000, thresholds: [0.9, 2.1, 3.2]}
    - {name: bicycles, part: choice, of: households, column: bicycles, rate: 0.2, index: 0.8 * size, thresholds: [1, 2.5, 4]}
    - {name: internet, part: transition, of: households, where: internet == 0, rate: 0.25, set: {internet: 1}}

    # In the year of each scenario, migration brings the town to its targets.
    - {name: alignment, part: align}
