"""The columns of the household tables, and the roles in a household."""

COUNT = "count"
ADULT, OTHER = "adult", "other_adult"  # 0 or 1
CHILDREN, OTHERS = "number_of_children", "number_of_other_adults"
INCOME = "household_income"
OF_PARTNER, OF_CHILD, OF_SIBLING = "partner_", "child_", "sibling_"

ROLE, ROLES = "role", ("first_adult", "partner", "child", "other_adult")
AS_FIRST, AS_PARTNER, AS_CHILD, AS_OTHER = range(4)
NO_ADULT = "no adult lives in the zone; is in no household"
