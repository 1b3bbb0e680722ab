"""A double-blind trial whose two sites are stocked from a depot."""

from randomizer import Trial
from tests.making import protocol
from tests.reports.pages import day

SITES = ["Leeds", "Lyon"]
LEEDS = {"site": "Leeds"}
TOP = {
    "double_blind": True,
    "factors": {"site": SITES},
    "visits": {"week 4": 28, "week 8": 56},
    "supply": {"trigger": 2, "shipment": 3},
    "max_patients": 500,
}


def supplied(db="trial.db", arms=3, rule="complete", per_arm=30, **top):
    """Its kits expire on day 200 of the clock that `on_day` sets. Each site has 5 of each arm."""
    trial = Trial.create(protocol(rule, arms, TOP | top), db)
    trial.generate_kits(per_arm, lot="first", expires=day(200))
    for site in SITES:
        deliver(trial, site)
    return trial


def deliver(trial, site, **keys):
    return trial.supply.receive(trial.supply.ship(site, **keys).shipment)


def on_shelf(trial, site="Leeds", arm=None):
    kits = trial.supply.inventory(site)
    return [kit.code for kit in kits if kit.state == "available" and arm in (None, kit.arm)]
