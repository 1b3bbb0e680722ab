"""A design in prose, for the section on randomization in a trial's written protocol."""

from collections.abc import Iterator, Sequence

from randomizer.designs import Design
from randomizer.inputs.text import in_words
from randomizer.protocol import Protocol
from randomizer.protocol.analysis import BETA, PERIODS
from randomizer.protocol.decisions import Closeness, Decisions
from randomizer.reports.formats import count, number
from randomizer.reports.synopsis import SPENDING, margin_size, margin_words

_TESTS = {
    "rate": ("a z-test of the success rates", "the Mantel–Haenszel test of the success rates"),
    "mean": ("Welch's test of the means", "a t-test of the weighted difference in means"),
    "hazard": ("the log-rank test", "the stratified log-rank test"),
}
"""By scale: without cells, and with them."""


def _and(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _allocation(protocol: Protocol) -> Iterator[str]:
    design, rule = protocol.design, Design(protocol).rule
    arms = [f"{arm} (the control)" if arm == protocol.control else arm for arm in protocol.arms]
    yield f"Up to {count(protocol.max_patients, 'patient')} will be randomized among {_and(arms)}."
    yield f"They will be allocated by {rule.in_words()}"
    if design.stratify_by:
        yield f"This runs separately in each stratum of {_and(design.stratify_by)}."
    if design.adaptive and not design.external and protocol.endpoints:
        yield f"It learns from the endpoint “{protocol.feeding.title}”."
        yield from [protocol.feeding.good] * (protocol.feeding is not protocol.primary)
    yield from _safeguards(protocol)
    for arm, levels in (protocol.barred or {}).items():
        each = (f"whose level of {factor} is {' or '.join(x)}" for factor, x in levels.items())
        yield f"{arm} is not given to patients {', or '.join(each)}."
    for one in (protocol.questions or {}).values():
        yield f"A yes to the question “{one.text}” rules out {_and(one.bars)}."
    yield (
        "Each allocation is made by computer, with a secret key, only when the patient is "
        "enrolled, and is recorded with its probabilities in a signed ledger."
    )
    if protocol.double_blind:
        yield "The trial is double-blind: site staff are given a kit's code, and not the arm."


def _safeguards(protocol: Protocol) -> Iterator[str]:
    design, where = protocol.design, " of each stratum" * bool(protocol.design.stratify_by)
    if burn_in := Design(protocol).burn_in:
        yield f"The first {burn_in:,} patients{where} are shared equally among the arms."
    limits = [f"below {design.min_probability:g}"] * bool(design.min_probability)
    limits += [f"above {design.max_probability or 0:g}"] * bool(design.max_probability)
    if limits:
        whose = "no arm's" if design.control_share in (None, "match") else "no experimental arm's"
        start = f"After that, {whose}" if burn_in else whose.capitalize()
        among = ", among those that the patient may have" * protocol.bars_arms
        yield f"{start} probability is {' or '.join(limits)}{among}."
    if design.control_share == "match":
        yield "The control is given the weight of the leading other arm."
    elif design.control_share:
        share = design.fixed_share(len(protocol.arms) - 1)
        while_so = ", while every arm is open" * (design.control_share == "sqrt")
        yield f"The control keeps a probability of {share:.3g}{while_so}."
    if design.update_at_looks:
        yield "The probabilities change only at the interim analyses."
    elif design.update_every > 1:
        yield f"The probabilities change every {design.update_every:,} patients{where}."


def _analysis(protocol: Protocol) -> Iterator[str]:
    analysis, primary = protocol.analysis, protocol.primary
    if protocol.endpoints:
        yield f"The primary endpoint is “{primary.title}”."
    yield primary.good
    within = [f"strata of {_and(protocol.compared_by)}"] if protocol.compared_by else []
    if analysis.test == "periods":
        within.append(f"{analysis.periods or PERIODS} equal periods of enrolment")
    test = _TESTS[primary.scale.name][bool(within)]
    if primary.scale.censors and analysis.test == "periods":
        test += " with a correction for skew"
    if within:
        test += f", within {' and '.join(within)}"
    split = f", split equally among {protocol.split_for()} comparisons" * (protocol.split_for() > 1)
    control = protocol.arms[protocol.control_index]
    if protocol.split_for() > len(protocol.arms) - 1:
        split += ", some of which are kept for arms that may be added"
    is_sequential = protocol.monitoring or protocol.decisions
    level = "" if is_sequential else f", at a two-sided level of {analysis.alpha:g}{split}"
    who = f"Each arm will be compared with {control}" if len(protocol.arms) > 2 else ""
    role = ", as a check beside the decisions below" * bool(protocol.decisions)
    yield f"{who or 'The two arms will be compared'} by {test}{level}{role}."
    if analysis.margin:
        margin = margin_words(analysis.margin, primary.scale.name)
        how = "at the same boundaries" if protocol.monitoring else "in the same way"
        yield f"Non-inferiority is tested {how}, with {margin}."
    if monitoring := protocol.monitoring:
        unit = "events" if primary.scale.censors else "responses"
        at = _and([f"{round(x * protocol.planned_information):,}" for x in monitoring.looks])
        yield (
            f"Analyses are planned at {at} {unit}, with Lan–DeMets boundaries of the "
            f"{SPENDING[monitoring.spending]} type at a one-sided level of "
            f"{monitoring.alpha:g}{split}."
        )
        if monitoring.futility:
            yield (
                f"Boundaries for futility, which do not bind, spend a type II error of "
                f"{monitoring.beta or BETA:g} by the {SPENDING[monitoring.futility]} function."
            )
    if protocol.decisions:
        yield from _decisions(protocol, protocol.decisions)
    harm = protocol.harm_guideline
    serious = f"{number(harm.serious_events_z, 2)} or less " if harm.serious_events_z else ""
    yield (
        f"The board is alerted to harm if an arm's z against {control} is {number(harm.z, 2)} or "
        f"less on any endpoint, or {serious}for serious adverse events when it is given a listing "
        "of them."
    )


def _by_look(value: float | tuple[float, ...]) -> str:
    return in_words(value) + " at the analyses in turn" * isinstance(value, tuple)


def _decisions(protocol: Protocol, decisions: Decisions) -> Iterator[str]:
    scale, among_all = protocol.primary.scale, decisions.against == "all"
    at = _and([f"{at:,}" for at in decisions.at])
    prior = protocol.prior_of(protocol.primary) or scale.default_prior
    yield (
        f"Decisions rest on posterior probabilities, at {at} "
        f"{'events' if scale.censors else 'responses'}, with "
        f"{f'the prior {in_words(prior)}' if prior else 'the default prior'}."
    )
    chance = f"its probability of {'being the best' if among_all else 'beating the control'}"
    if decisions.superiority is not None:
        limit = _by_look(decisions.superiority)
        yield f"An arm wins, and the trial is to stop, if {chance} is above {limit}."
    if decisions.inferiority is not None:
        last = "; if one alone is left, it wins" * among_all
        limit = _by_look(decisions.inferiority)
        yield f"An arm is to be dropped if {chance} is below {limit}{last}."
    ends = "The trial is to stop" if among_all else "An arm is to be dropped"
    if table := decisions.equivalence:
        size = _margins(table, scale.name)
        near = f"it is within {size} of the control"
        near = f"the remaining arms are within {size} of each other" if among_all else near
        limit = _by_look(table.probability)
        yield f"{ends} for equivalence if the probability that {near} is above {limit}."
    if table := decisions.futility:
        yield (
            f"{ends} for futility if the probability that its advantage over the control is less "
            f"than {_margins(table, scale.name)} is above {_by_look(table.probability)}."
        )
    if decisions.predictive is not None:
        yield (
            f"{ends} for futility if the predictive probability that "
            f"{'some arm' if among_all else 'it'} wins at the last analysis is below "
            f"{_by_look(decisions.predictive)}."
        )
    if not among_all:
        yield "The trial is to stop if only the control is left."


def _margins(table: Closeness, scale: str) -> str:
    margins = table.margin if isinstance(table.margin, tuple) else (table.margin,)
    if scale == "hazard":
        return f"a hazard ratio of {in_words(margins)}"
    return ", ".join(margin_size(margin, scale) for margin in margins)


def paragraphs(protocol: Protocol) -> str:
    """One on the allocation, and one on the analysis."""
    return "\n\n".join(" ".join(part(protocol)) for part in (_allocation, _analysis))
