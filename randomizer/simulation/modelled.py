"""A trial's own model, called at each look of each simulated trial."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress
from typing import cast

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.errors import RefusedError
from randomizer.inference.tidy import Columns, Values, tidy
from randomizer.protocol.probabilities import Given, applies, check_values, read_given
from randomizer.scenarios.population import Population
from randomizer.simulation.batch import Batch
from randomizer.simulation.cohort import Cohort

Model = Callable[[Columns, tuple[str, ...]], Given]
"""From the data so far, and the arms that are in the trial, to their probabilities."""


@dataclass(frozen=True)
class Modelling:
    model: Model
    looks: tuple[float, ...] = ()
    """For a protocol with none of its own: fractions of the patients whose response is known."""


def consult(
    model: Model, population: Population, batch: Batch, cohort: Cohort, trial: int, time: float
) -> None:
    """Give one trial of the batch the probabilities that the model finds at this time."""
    protocol, is_open = population.protocol, batch.open_arms()
    arms = tuple(compress(protocol.arms, is_open[:, trial % is_open.shape[1]]))
    data = _data(population, cohort.of(np.array([trial]), batch.enrolled), time, batch.state.open)
    answer = model(data, arms)
    try:
        for levels, values in read_given(protocol, answer):
            check_values(protocol, (levels, values), arms)
            strata = [s for s, own in enumerate(protocol.strata) if applies(levels, own)]
            places = np.array(strata) * batch.size + trial
            part = batch.state.take(places)
            batch.design.rule.give(part, np.array([[values.get(x, np.nan)] for x in protocol.arms]))
            batch.state.put(places, part)
    except RefusedError as error:
        raise RefusedError(f"The model's answer was refused. {error}") from None


def _data(population: Population, one: Cohort, time: float, joined: tuple[bool, ...]) -> Columns:
    """As a live trial would have it, with nothing of the arms that are still to come."""
    per_day = population.scenario.patients_per_day if one.takes_time else None
    values, places, arms = {}, np.arange(len(one.arms)), slice(sum(joined))
    for place, (name, truth) in enumerate(population.truths.items()):
        known, pending, _ = one.at_time(place, truth.endpoint, np.array([time]), per_day)
        names = getattr(truth.endpoint, "outcomes", ("",))
        outcomes = [names[x] for x in cast(Ints, one.outcomes)[place, :, 0].tolist()]
        values[name] = Values(
            known.numbers[:, 0], known.events[:, 0], known.known[:, 0], pending[:, 0], outcomes
        )
    return tidy(
        population.protocol,
        {"number": (places + 1).tolist(), "period": (one.comparer.period(places) + 1).tolist()},
        one.arms[:, 0],
        cast(Ints, one.levels)[..., 0],
        values,
        one.sets[arms, cast(Ints, one.groups)[:, 0]],
        cast(Floats, one.probabilities)[arms, :, 0],
    )
