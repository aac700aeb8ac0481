# How the tables of the American Community Survey are counted in its PUMS. docs/census.md explains the keys.
version: 1

# Today's name of a column, and those that it had before.
renamed: {TYPEHUGQ: [TYPE], STATE: [ST]}

# Columns that go into the sample where the files have them. Those that a table needs go in anyway.
keep:
  households: [NP, TYPEHUGQ, HHT, TEN, VEH, BLD, HINCP, ADJINC]
  persons: [AGEP, SEX, RAC1P, HISP, RELSHIPP, RELP, ESR, WKHP, SCHG, SCHL, OCCP, JWTRNS, JWTR, PINCP]

# New columns of the households.
columns:
  income: {of_household: HINCP * ADJINC / 1000000}
  # B08202 counts those who were at work in the survey's week, civilians and armed forces.
  workers: {sum_of_persons: "ESR in [1, 4]"}
  householder_age: {of_householder: AGEP}
  householder_race: {of_householder: RAC1P}

# Tables of households count occupied housing units. Tables of persons count everybody, in group quarters too.
tables:
  B26001:
    name: group_quarters
    title: Residents of group quarters
    of: group_quarters
    finest: tract
    default: true

  B01001:
    name: age_by_sex
    title: Sex by age
    of: persons
    default: true
    classes:
      - male 0-4: {cells: [3], where: "SEX == 1 and AGEP < 5"}
        male 5-9: {cells: [4], where: "SEX == 1 and 5 <= AGEP < 10"}
        male 10-14: {cells: [5], where: "SEX == 1 and 10 <= AGEP < 15"}
        male 15-17: {cells: [6], where: "SEX == 1 and 15 <= AGEP < 18"}
        male 18-19: {cells: [7], where: "SEX == 1 and 18 <= AGEP < 20"}
        male 20: {cells: [8], where: "SEX == 1 and 20 <= AGEP < 21"}
        male 21: {cells: [9], where: "SEX == 1 and 21 <= AGEP < 22"}
        male 22-24: {cells: [10], where: "SEX == 1 and 22 <= AGEP < 25"}
        male 25-29: {cells: [11], where: "SEX == 1 and 25 <= AGEP < 30"}
        male 30-34: {cells: [12], where: "SEX == 1 and 30 <= AGEP < 35"}
        male 35-39: {cells: [13], where: "SEX == 1 and 35 <= AGEP < 40"}
        male 40-44: {cells: [14], where: "SEX == 1 and 40 <= AGEP < 45"}
        male 45-49: {cells: [15], where: "SEX == 1 and 45 <= AGEP < 50"}
        male 50-54: {cells: [16], where: "SEX == 1 and 50 <= AGEP < 55"}
        male 55-59: {cells: [17], where: "SEX == 1 and 55 <= AGEP < 60"}
        male 60-61: {cells: [18], where: "SEX == 1 and 60 <= AGEP < 62"}
        male 62-64: {cells: [19], where: "SEX == 1 and 62 <= AGEP < 65"}
        male 65-66: {cells: [20], where: "SEX == 1 and 65 <= AGEP < 67"}
        male 67-69: {cells: [21], where: "SEX == 1 and 67 <= AGEP < 70"}
        male 70-74: {cells: [22], where: "SEX == 1 and 70 <= AGEP < 75"}
        male 75-79: {cells: [23], where: "SEX == 1 and 75 <= AGEP < 80"}
        male 80-84: {cells: [24], where: "SEX == 1 and 80 <= AGEP < 85"}
        male 85+: {cells: [25], where: "SEX == 1 and AGEP >= 85"}
      - female 0-4: {cells: [27], where: "SEX == 2 and AGEP < 5"}
        female 5-9: {cells: [28], where: "SEX == 2 and 5 <= AGEP < 10"}
        female 10-14: {cells: [29], where: "SEX == 2 and 10 <= AGEP < 15"}
        female 15-17: {cells: [30], where: "SEX == 2 and 15 <= AGEP < 18"}
        female 18-19: {cells: [31], where: "SEX == 2 and 18 <= AGEP < 20"}
        female 20: {cells: [32], where: "SEX == 2 and 20 <= AGEP < 21"}
        female 21: {cells: [33], where: "SEX == 2 and 21 <= AGEP < 22"}
        female 22-24: {cells: [34], where: "SEX == 2 and 22 <= AGEP < 25"}
        female 25-29: {cells: [35], where: "SEX == 2 and 25 <= AGEP < 30"}
        female 30-34: {cells: [36], where: "SEX == 2 and 30 <= AGEP < 35"}
        female 35-39: {cells: [37], where: "SEX == 2 and 35 <= AGEP < 40"}
        female 40-44: {cells: [38], where: "SEX == 2 and 40 <= AGEP < 45"}
        female 45-49: {cells: [39], where: "SEX == 2 and 45 <= AGEP < 50"}
        female 50-54: {cells: [40], where: "SEX == 2 and 50 <= AGEP < 55"}
        female 55-59: {cells: [41], where: "SEX == 2 and 55 <= AGEP < 60"}
        female 60-61: {cells: [42], where: "SEX == 2 and 60 <= AGEP < 62"}
        female 62-64: {cells: [43], where: "SEX == 2 and 62 <= AGEP < 65"}
        female 65-66: {cells: [44], where: "SEX == 2 and 65 <= AGEP < 67"}
        female 67-69: {cells: [45], where: "SEX == 2 and 67 <= AGEP < 70"}
        female 70-74: {cells: [46], where: "SEX == 2 and 70 <= AGEP < 75"}
        female 75-79: {cells: [47], where: "SEX == 2 and 75 <= AGEP < 80"}
        female 80-84: {cells: [48], where: "SEX == 2 and 80 <= AGEP < 85"}
        female 85+: {cells: [49], where: "SEX == 2 and AGEP >= 85"}

  B11016:
    name: size
    title: Household size, families and others together
    of: households
    default: true
    classes:
      - 1 person: {cells: [10], where: "NP == 1"}
        2 persons: {cells: [3, 11], where: "NP == 2"}
        3 persons: {cells: [4, 12], where: "NP == 3"}
        4 persons: {cells: [5, 13], where: "NP == 4"}
        5 persons: {cells: [6, 14], where: "NP == 5"}
        6 persons: {cells: [7, 15], where: "NP == 6"}
        7+ persons: {cells: [8, 16], where: "NP >= 7"}

  B11001:
    name: household_type
    title: Household type
    of: households
    default: true
    classes:
      - married couple: {cells: [3], where: "HHT == 1"}
      - other family of a man: {cells: [5], where: "HHT == 2"}
        other family of a woman: {cells: [6], where: "HHT == 3"}
      - living alone: {cells: [8], where: "HHT in [4, 6]"}
        other nonfamily: {cells: [9], where: "HHT in [5, 7]"}

  B19001:
    name: income_band
    title: Household income, in dollars of the survey's last year
    of: households
    default: true
    classes:
      - 0-10k: {cells: [2], where: "income < 10000"}
        10k-15k: {cells: [3], where: "10000 <= income < 15000"}
        15k-20k: {cells: [4], where: "15000 <= income < 20000"}
        20k-25k: {cells: [5], where: "20000 <= income < 25000"}
        25k-30k: {cells: [6], where: "25000 <= income < 30000"}
        30k-35k: {cells: [7], where: "30000 <= income < 35000"}
        35k-40k: {cells: [8], where: "35000 <= income < 40000"}
        40k-45k: {cells: [9], where: "40000 <= income < 45000"}
        45k-50k: {cells: [10], where: "45000 <= income < 50000"}
        50k-60k: {cells: [11], where: "50000 <= income < 60000"}
        60k-75k: {cells: [12], where: "60000 <= income < 75000"}
        75k-100k: {cells: [13], where: "75000 <= income < 100000"}
        100k-125k: {cells: [14], where: "100000 <= income < 125000"}
        125k-150k: {cells: [15], where: "125000 <= income < 150000"}
        150k-200k: {cells: [16], where: "150000 <= income < 200000"}
        200k+: {cells: [17], where: "income >= 200000"}

  B25003:
    name: tenure
    title: Tenure
    of: households
    default: true
    classes:
      - owned: {cells: [2], where: "TEN in [1, 2]"}
        rented: {cells: [3], where: "TEN in [3, 4]"}

  B25044:
    name: vehicles
    title: Vehicles available, owners and renters together
    of: households
    default: true
    classes:
      - 0 vehicles: {cells: [3, 10], where: "VEH == 0"}
        1 vehicle: {cells: [4, 11], where: "VEH == 1"}
        2 vehicles: {cells: [5, 12], where: "VEH == 2"}
        3 vehicles: {cells: [6, 13], where: "VEH == 3"}
        4 vehicles: {cells: [7, 14], where: "VEH == 4"}
        5+ vehicles: {cells: [8, 15], where: "VEH >= 5"}

  B08201:
    name: vehicles_by_tract
    title: Vehicles available
    of: households
    finest: tract
    classes:
      - 0 vehicles: {cells: [2], where: "VEH == 0"}
        1 vehicle: {cells: [3], where: "VEH == 1"}
        2 vehicles: {cells: [4], where: "VEH == 2"}
        3 vehicles: {cells: [5], where: "VEH == 3"}
        4+ vehicles: {cells: [6], where: "VEH >= 4"}

  B08202:
    name: workers_band
    title: Workers in the household
    of: households
    finest: tract
    default: true
    classes:
      - 0 workers: {cells: [2], where: "workers == 0"}
        1 worker: {cells: [3], where: "workers == 1"}
        2 workers: {cells: [4], where: "workers == 2"}
        3+ workers: {cells: [5], where: "workers >= 3"}

  B03002:
    name: race_and_origin
    title: Hispanic origin, and the race of those who are not Hispanic
    of: persons
    default: true
    classes:
      - white: {cells: [3], where: "HISP == 1 and RAC1P == 1"}
      - black: {cells: [4], where: "HISP == 1 and RAC1P == 2"}
        several races: {cells: [9], where: "HISP == 1 and RAC1P == 9"}
        other race: {cells: [8], where: "HISP == 1 and RAC1P == 8"}
        American Indian: {cells: [5], where: "HISP == 1 and RAC1P in [3, 4, 5]"}
        Pacific Islander: {cells: [7], where: "HISP == 1 and RAC1P == 7"}
        Asian: {cells: [6], where: "HISP == 1 and RAC1P == 6"}
      - Hispanic: {cells: [12], where: "HISP > 1"}

  B02001:
    name: race
    title: Race
    of: persons
    classes:
      - white: {cells: [2], where: "RAC1P == 1"}
      - black: {cells: [3], where: "RAC1P == 2"}
        several races: {cells: [8], where: "RAC1P == 9"}
        other race: {cells: [7], where: "RAC1P == 8"}
        American Indian: {cells: [4], where: "RAC1P in [3, 4, 5]"}
        Pacific Islander: {cells: [6], where: "RAC1P == 7"}
        Asian: {cells: [5], where: "RAC1P == 6"}

  B03003:
    name: origin
    title: Hispanic origin
    of: persons
    classes:
      - not Hispanic: {cells: [2], where: "HISP == 1"}
        Hispanic: {cells: [3], where: "HISP > 1"}

  B25006:
    name: race_of_householder
    title: Race of the householder
    of: households
    classes:
      - white: {cells: [2], where: "householder_race == 1"}
      - black: {cells: [3], where: "householder_race == 2"}
        several races: {cells: [8], where: "householder_race == 9"}
        other race: {cells: [7], where: "householder_race == 8"}
        American Indian: {cells: [4], where: "householder_race in [3, 4, 5]"}
        Pacific Islander: {cells: [6], where: "householder_race == 7"}
        Asian: {cells: [5], where: "householder_race == 6"}

  B25007:
    name: tenure_by_age
    title: Tenure by age of the householder
    of: households
    classes:
      - owner 15-24: {cells: [3], where: "TEN in [1, 2] and householder_age < 25"}
        owner 25-34: {cells: [4], where: "TEN in [1, 2] and 25 <= householder_age < 35"}
        owner 35-44: {cells: [5], where: "TEN in [1, 2] and 35 <= householder_age < 45"}
        owner 45-54: {cells: [6], where: "TEN in [1, 2] and 45 <= householder_age < 55"}
        owner 55-59: {cells: [7], where: "TEN in [1, 2] and 55 <= householder_age < 60"}
        owner 60-64: {cells: [8], where: "TEN in [1, 2] and 60 <= householder_age < 65"}
        owner 65-74: {cells: [9], where: "TEN in [1, 2] and 65 <= householder_age < 75"}
        owner 75-84: {cells: [10], where: "TEN in [1, 2] and 75 <= householder_age < 85"}
        owner 85+: {cells: [11], where: "TEN in [1, 2] and householder_age >= 85"}
      - renter 15-24: {cells: [13], where: "TEN in [3, 4] and householder_age < 25"}
        renter 25-34: {cells: [14], where: "TEN in [3, 4] and 25 <= householder_age < 35"}
        renter 35-44: {cells: [15], where: "TEN in [3, 4] and 35 <= householder_age < 45"}
        renter 45-54: {cells: [16], where: "TEN in [3, 4] and 45 <= householder_age < 55"}
        renter 55-59: {cells: [17], where: "TEN in [3, 4] and 55 <= householder_age < 60"}
        renter 60-64: {cells: [18], where: "TEN in [3, 4] and 60 <= householder_age < 65"}
        renter 65-74: {cells: [19], where: "TEN in [3, 4] and 65 <= householder_age < 75"}
        renter 75-84: {cells: [20], where: "TEN in [3, 4] and 75 <= householder_age < 85"}
        renter 85+: {cells: [21], where: "TEN in [3, 4] and householder_age >= 85"}
