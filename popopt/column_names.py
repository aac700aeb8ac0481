"""The names of the columns that popopt itself gives its tables."""

HOUSEHOLD_ID = "household_id"
PERSON_ID = "person_id"
SEED_ID = "seed_household_id"
WEIGHT = "weight"
MOTHER_ID, FATHER_ID, PARTNER_ID = LINKS = ("mother_id", "father_id", "partner_id")
