"""The kits that simulated trials use, and how often a site runs out under its resupply."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from randomizer.arrays import Ints
from randomizer.protocol import SITE, Protocol
from randomizer.protocol.supply import Supply
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Arrival
from randomizer.simulation.means import Mean
from randomizer.simulation.modelled import Modelling
from randomizer.simulation.patients import generator
from randomizer.simulation.trials import Trials

_MOST_TRIALS, _FEWEST_TRIALS, _MOST_KITS = 1_000, 20, 300_000
"""Sites are followed kit by kit, so there are only as many trials as have this many kits in all."""
ENOUGH = 0.99
_ARRIVES, _NOTED, _VISIT, _PATIENT = range(4)


@dataclass(frozen=True)
class KitNeeds:
    """Lists follow the arms. No kit is lost, replaced or expires, and no visit is missed."""

    trials: int
    dispensed: list[float]
    """On average."""
    needed: list[int]
    """Enough for that arm in 99% of trials: to dispense, or if sites are followed, to ship."""
    turned_away: float | None
    """The chance that a patient finds an arm out of stock. None unless sites are followed."""
    any_turned_away: float | None
    """The chance that this happens at all in a trial."""
    standard_errors: dict[str, float | None]


def kit_needs(
    population: Population, trials: int, seed: int, modelling: Modelling | None
) -> KitNeeds:
    protocol, per_day = population.protocol, population.scenario.patients_per_day
    each = 1 + len(protocol.visits or ())
    trials = min(
        trials, _MOST_TRIALS, max(_MOST_KITS // (population.patients * each), _FEWEST_TRIALS)
    )
    rng, used, shipped, away = generator(seed, 0, 2), [], [], []
    for arms, sites in _allocations(population, trials, rng, modelling):
        used.append(each * np.bincount(arms, minlength=len(protocol.arms)))
        if protocol.supply and per_day:
            stores = [
                SiteStore(protocol, protocol.supply).run(
                    arms[sites == x], per_day * np.mean(sites == x), rng
                )
                for x in range(len(protocol.sites))
            ]
            shipped.append(np.sum([store.shipped for store in stores], axis=0))
            refused = sum(store.turned_away for store in stores)
            away.append(refused / (refused + len(arms)))
    chances = {"turned_away": (None, None), "any_turned_away": (None, None)}
    for name, values in zip(chances, (np.array(away), np.array(away) > 0), strict=True):
        if away:
            (mean := Mean()).add(values)
            chances[name] = mean.result()
    return KitNeeds(
        trials=trials,
        dispensed=np.mean(used, axis=0).tolist(),
        needed=np.quantile(shipped or used, ENOUGH, axis=0, method="higher").tolist(),
        standard_errors={name: error for name, (_, error) in chances.items()},
        **{name: chance for name, (chance, _) in chances.items()},
    )


def _allocations(
    population: Population, size: int, rng: np.random.Generator, modelling: Modelling | None
) -> Iterator[tuple[Ints, Ints]]:
    """Each trial's arms and sites, up to where it stops."""
    trials, factors = Trials(population, size, rng, modelling), list(population.protocol.factors)
    arms, sites = np.zeros((2, population.patients, size), np.int16)

    def note(arm: Ints, arrival: Arrival) -> None:
        arms[trials.batch.enrolled] = arm
        sites[trials.batch.enrolled] = arrival.levels[factors.index(SITE)] if SITE in factors else 0

    trials.batch.on_assign = note
    for _ in trials.run():
        pass
    for b, patients in enumerate(trials.assigned.sum(axis=0).astype(int).tolist()):
        yield arms[:patients, b], sites[:patients, b]


class SiteStore:
    """One site, which starts full. A shipment is approved as soon as it is proposed.

    A patient who finds an arm out of stock is counted, and the next one takes their place.
    """

    def __init__(self, protocol: Protocol, supply: Supply) -> None:
        self._supply, self._visits = supply, [*protocol.visit_days.values()]
        self.shipped = [supply.level] * len(protocol.arms)
        self._has, self._spare = [*self.shipped], [*self.shipped]
        self._steps: list[tuple[float, int, Sequence[int]]] = []
        self.turned_away = 0

    def run(self, arms: Ints, per_day: float, rng: np.random.Generator) -> "SiteStore":
        waiting = arms.tolist()[::-1]
        self._steps = [(0, _PATIENT, [])] if waiting else []
        while self._steps:
            day, kind, kits = heapq.heappop(self._steps)
            if kind == _ARRIVES:
                self._has = [a + b for a, b in zip(self._has, kits, strict=True)]
            elif kind == _VISIT:
                self._has[kits[0]] -= 1
            elif kind == _NOTED:
                self._spare[kits[0]] -= 1
            elif min(self._has) > 0:
                self._take(day, waiting.pop())
            else:
                self.turned_away += 1
            if kind == _PATIENT and waiting:
                heapq.heappush(self._steps, (day + rng.exponential(1 / per_day), _PATIENT, []))
            if kind in (_PATIENT, _NOTED):
                self._order(day, enrols=bool(waiting))
        return self

    def _take(self, day: float, arm: int) -> None:
        self._has[arm] -= 1
        self._spare[arm] -= 1
        notice = self._supply.visit_notice_days
        for later in self._visits:
            heapq.heappush(self._steps, (day + max(later - notice, 0), _NOTED, [arm]))
            heapq.heappush(self._steps, (day + later, _VISIT, [arm]))

    def _order(self, day: float, *, enrols: bool) -> None:
        if any(kits := self._supply.to_send(self._spare, [enrols] * len(self._spare))):
            heapq.heappush(self._steps, (day + self._supply.lead_days, _ARRIVES, kits))
            for arm, number in enumerate(kits):
                self._spare[arm] += number
                self.shipped[arm] += number
