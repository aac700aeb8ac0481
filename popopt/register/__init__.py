"""A population from register tables, with no household sample: the stages of Rich (2018)."""

from popopt.register.enumeration import enumerate_persons
from popopt.register.households import Households, HouseholdTables
from popopt.register.income import shift_incomes
from popopt.register.master import Master, fit_master
from popopt.register.matching import match_households
from popopt.register.sampling import rescale, sample_households

__all__ = [
    "HouseholdTables",
    "Households",
    "Master",
    "enumerate_persons",
    "fit_master",
    "match_households",
    "rescale",
    "sample_households",
    "shift_incomes",
]
