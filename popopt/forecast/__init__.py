"""The future year: scenarios, demand by sample enumeration, local changes, and a population that evolves."""

from popopt.forecast.adjustment import adjust
from popopt.forecast.choices import Choice, Market
from popopt.forecast.enumeration import demand, logit
from popopt.forecast.evolution import Align, Evolution, evolve
from popopt.forecast.moves import Match, Split
from popopt.forecast.repopulation import repopulate
from popopt.forecast.residents import Residents
from popopt.forecast.scenarios import changes, grow, scenario
from popopt.forecast.transitions import Total, Transition

__all__ = [
    "Align",
    "Choice",
    "Evolution",
    "Market",
    "Match",
    "Residents",
    "Split",
    "Total",
    "Transition",
    "adjust",
    "changes",
    "demand",
    "evolve",
    "grow",
    "logit",
    "repopulate",
    "scenario",
]
