"""A scenario's conditions in a few plain lines."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

from randomizer.inputs.text import in_words
from randomizer.protocol.planning import ALL_OUTCOMES
from randomizer.reports.formats import percent
from randomizer.scenarios.measured import NumberTruth, TimeTruth
from randomizer.scenarios.population import Population
from randomizer.scenarios.truth import Truth


def scenario_lines(population: Population, truths: Iterable[Truth[Any]]) -> Iterator[str]:
    scenario, truths = population.scenario, list(truths)
    if scenario.mix:
        yield f"Mix of patients: {in_words(scenario.mix)}."
    for added in population.protocol.added:
        yield f"{added.arm} joins after {added.after:,} patients."
    if scenario.yes_rates:
        yield f"Share who answer yes: {in_words(scenario.yes_rates)}."
    if scenario.patients_per_day and any(t.delay or t.endpoint.scale.censors for t in truths):
        yield f"Patients arrive at random, {scenario.patients_per_day:g} a day."
    for truth in truths:
        lines = list(_of_endpoint(truth))
        if truth is not population.feeding:
            rho = population.association(truth.endpoint.name)
            lines.append(f"Its association with {population.feeding.endpoint.title} is {rho:g}.")
        if truth.endpoint.scale.censors and not scenario.patients_per_day:
            lines.append("With no patients_per_day, each time is known before the next patient.")
        yield from [f"{truth.endpoint.title}:", *lines] if lines and len(truths) > 1 else lines


def _of_endpoint(truth: Truth[Any]) -> Iterator[str]:
    expected = truth.expected
    if isinstance(truth, NumberTruth):
        shape = (
            "follow a Beta distribution over the range" if truth.endpoint.range else "are normal"
        )
        yield f"Values {shape}, with SD {in_words(expected.sds)}."
    if isinstance(truth, TimeTruth):
        ends = [f"after {truth.follow_up:g} days"] if truth.follow_up < math.inf else []
        if expected.days_after_accrual is not None:
            ends.append(f"{expected.days_after_accrual:g} days after the last patient")
        censoring = f"censored {' or '.join(ends)}" if ends else "none is censored"
        yield f"Times are exponential, and {censoring}."
        if expected.visit_days:
            yield f"Follow-up is reported every {expected.visit_days:g} days."
    if drift := expected.drift:
        how = {
            "linear": "in a straight line from the first patient to the last",
            "step": f"in one step after {percent(drift.at, 0)} of the patients",
            "converging": f"at first, fading as the patient's number to the power −{drift.power:g}",
        }
        centres = f"{truth.centre_name.capitalize()}s"
        yield f"{centres} change by {in_words(drift.change)} {how[drift.kind]}."
    if expected.effects:
        yield f"Changes in the {truth.centre_name} by level: {in_words(expected.effects)}."
    if delay := truth.delay:
        means = in_words(delay.mean_days.get(ALL_OUTCOMES, delay.mean_days))
        yield f"The delay to a response is {delay.distribution}, with a mean in days of {means}."
    if expected.missing_rates:
        yield f"Share of outcomes that go missing: {in_words(expected.missing_rates)}."
