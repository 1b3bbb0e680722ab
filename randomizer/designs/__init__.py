"""The rules and their safeguards: pure NumPy over a batch of trials, on the last axis.

Array shapes are written with K arms, M outcomes, F factors, B trials and C results. For a category
a result is an outcome at one level of the rule's covariate, so C = M when there is no covariate.
"""

from randomizer.designs.design import Design, choose
from randomizer.designs.state import State

__all__ = ["Design", "State", "choose"]
