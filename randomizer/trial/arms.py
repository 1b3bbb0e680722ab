"""Which arms a trial, a site and a patient have, and the amendments that change that.

An arm remains in the trial until it is dropped. It is open unless it is suspended at every site, or
was added to a double-blind trial and no site has had kits of it.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any

from randomizer.designs.state import Arms
from randomizer.errors import ProtocolError, RefusedError
from randomizer.inputs.text import listing, match, quote
from randomizer.ledger import events
from randomizer.ledger.entries import canonical
from randomizer.protocol import SITE, Protocol
from randomizer.protocol.adding import with_arm
from randomizer.protocol.platform import AddedArm, NewArm
from randomizer.protocol.reading import validate
from randomizer.trial.standing import Plan, Standing

BySites = dict[str, tuple[str, ...]]
"""By arm: some sites, or none to stand for all."""


def waits_for_kits(
    standing: Standing, protocol: Protocol, arm: int, site: str | None = None
) -> bool:
    """At a site, or else at all of them."""
    if not protocol.double_blind or arm < protocol.first_arms:
        return False
    return not any(k == arm and site in (None, at) for k, at in standing.supplied)


def remaining_arms(standing: Standing, protocol: Protocol) -> list[str]:
    return [arm for k, arm in enumerate(protocol.arms) if k not in standing.dropped]


def arms_in_play(standing: Standing, protocol: Protocol) -> Arms:
    """Those that a look weighs: they remain, and have been open."""
    return tuple(
        arm not in standing.dropped and not waits_for_kits(standing, protocol, arm)
        for arm in range(len(protocol.arms))
    )


def open_arms(standing: Standing, protocol: Protocol, site: str | None = None) -> Arms:
    """At a site, or else in the trial."""
    return tuple(
        not (
            arm in standing.dropped
            or arm in standing.suspended
            or (arm, site) in standing.suspended_at
            or waits_for_kits(standing, protocol, arm, site)
        )
        for arm in range(len(protocol.arms))
    )


def not_open(standing: Standing, protocol: Protocol) -> tuple[BySites, BySites]:
    """Of the arms that remain: those that are suspended, and those that wait for kits."""
    suspended, waiting = BySites(), BySites()
    for arm in remaining_arms(standing, protocol) if standing.platform else ():
        k = protocol.arms.index(arm)
        sites = tuple(x for x in protocol.sites if (k, x) in standing.suspended_at)
        if sites or k in standing.suspended:
            suspended[arm] = sites
        if sites := tuple(x for x in protocol.sites if waits_for_kits(standing, protocol, k, x)):
            waiting[arm] = () if sites == protocol.sites else sites
    return suspended, waiting


def allowed_arms(
    standing: Standing,
    protocol: Protocol,
    factors: Mapping[str, str],
    excluded: Collection[str],
    answers: Mapping[str, bool],
) -> tuple[str, ...]:
    """For a patient; or with only some of the factors, for a stratum."""
    site = factors.get(SITE) if SITE in protocol.factors else ""
    out = {*excluded, *protocol.barred_for(factors, answers)}
    at_site = compress(protocol.arms, open_arms(standing, protocol, site))
    return tuple(arm for arm in at_site if arm not in out)


def as_listed(
    allowed: tuple[str, ...], arm: str, standing: Standing, protocol: Protocol
) -> tuple[str, ...]:
    """As an allocation's entry has them. One that was made elsewhere could have its own arm."""
    first = protocol.arms[: protocol.first_arms]
    if allowed == tuple(name for k, name in enumerate(first) if k not in standing.dropped):
        return ()
    return tuple(name for name in protocol.arms if name in (*allowed, arm))


def could_have(
    protocol: Protocol, arm: str, listed: Sequence[str], weights: Sequence[float] | None
) -> Arms:
    """For a comparison, from an allocation's entry. A model can close an arm by giving it 0."""
    allowed = listed or protocol.arms[: protocol.first_arms]
    if protocol.design.external and weights:
        allowed = [*compress(protocol.arms, weights)]
    return tuple(name == arm or name in allowed for name in protocol.arms)


def adding(arm: str, start: Mapping[str, object], reason: str) -> events.ArmAdded:
    stated = _new_arm({**start, "arm": arm}).model_dump(mode="json", exclude_defaults=True)
    return events.ArmAdded(arm=stated.pop("arm"), start=stated, reason=reason)


def _new_arm(keys: Mapping[str, object]) -> NewArm:
    try:
        return validate(NewArm, keys, "The new arm")
    except ProtocolError as error:
        raise RefusedError(str(error)) from None


def named(protocol: Protocol, arms: str | Iterable[str]) -> tuple[str, ...]:
    """In the protocol's order and spelling."""
    found = {
        match(arm, protocol.arms, "arm") for arm in ([arms] if isinstance(arms, str) else arms)
    }
    return tuple(arm for arm in protocol.arms if arm in found)


def at_sites(protocol: Protocol, arm: str, sites: str | Iterable[str]) -> dict[str, Any]:
    """The fields of a suspension or a reopening, as the protocol spells them."""
    named = {
        match(x, protocol.factors.get(SITE, ()), SITE)
        for x in ([sites] if isinstance(sites, str) else sites)
    }
    in_order = tuple(site for site in protocol.sites if site in named)
    return {"arm": match(arm, protocol.arms, "arm"), "sites": in_order}


def after_adding(standing: Standing, plan: Plan, event: events.ArmAdded) -> Standing:
    protocol = plan.protocol
    if standing.status not in ("open", "paused"):
        raise RefusedError(f"The trial is {standing.status}, so it takes no new arm.")
    if standing.look[0] >= standing.look[1]:
        raise RefusedError("The final look has been taken, so a new arm could never be tested.")
    share = min(standing.patients / protocol.max_patients, 1)
    place: dict[str, Any] = {
        "after": standing.patients,
        "since": share * protocol.planned_information / plan.first_information,
    }
    new = AddedArm(**vars(_new_arm({**event.start, "arm": event.arm})), **place)
    try:
        design = with_arm(protocol, new).design
        design.but(max_probability=None).check_safeguards(
            len(remaining_arms(standing, protocol)) + 1
        )
    except ValueError as error:
        raise RefusedError(f"The arm {quote(event.arm)} cannot be added: {error}.") from None
    text = canonical(new.model_dump(mode="json", exclude_defaults=True))
    return standing._replace(platform=True, added=(*standing.added, text))


def is_treated(standing: Standing, protocol: Protocol, arm: str) -> bool:
    """Whether its patients may be given further kits."""
    number = protocol.arms.index(arm)
    return number not in standing.dropped or number in standing.treated


def after_deciding(standing: Standing, protocol: Protocol, event: events.Decided) -> Standing:
    keep, stop = (
        {*map(protocol.arms.index, x)} for x in (event.keep_treating, event.stop_treating)
    )
    if keep & stop or not keep | stop <= set(standing.dropped):
        raise RefusedError(
            "Treatment goes on or stops by a decision only for an arm that has been dropped. Drop "
            "it first, and name it once."
        )
    return standing._replace(treated=tuple(sorted((set(standing.treated) | keep) - stop)))


def after_supply(
    standing: Standing, protocol: Protocol, kits: Iterable[tuple[str, str]]
) -> Standing:
    """Once kits of these arms have become available at these sites."""
    places = {(protocol.arms.index(arm), site) for arm, site in kits}
    new = {place for place in places if place[0] >= protocol.first_arms}
    return standing._replace(supplied=tuple(sorted({*standing.supplied, *new})))


def after_dropping(standing: Standing, protocol: Protocol, arm: str) -> Standing:
    dropped = (*standing.dropped, _number(standing, protocol, arm))
    return _with_two_open(standing._replace(dropped=dropped), protocol)


def after_suspending(standing: Standing, protocol: Protocol, event: events.ArmAtSites) -> Standing:
    """Or after reopening."""
    arm, suspends = _number(standing, protocol, event.arm), isinstance(event, events.ArmSuspended)
    if not set(event.sites) <= set(protocol.factors.get(SITE, ())):
        raise RefusedError(f"The sites {listing(event.sites)} are not all the protocol's.")
    everywhere = arm in standing.suspended
    before = (
        set(protocol.sites) if everywhere else {x for k, x in standing.suspended_at if k == arm}
    )
    if event.sites:
        idle = [site for site in event.sites if (site in before) == suspends]
        where = f" at {listing(idle)}"
        sites = before | set(event.sites) if suspends else before - set(event.sites)
    else:
        anywhere = before or arm in standing.suspended_at_new
        idle, where, sites = [""] if (everywhere if suspends else not anywhere) else [], "", set()
    if idle:
        how = "is suspended already" if suspends else "is not suspended"
        raise RefusedError(f"The arm {quote(event.arm)} {how}{where}.")
    others = [pair for pair in standing.suspended_at if pair[0] != arm]
    whole = set(standing.suspended) - {arm} | ({arm} if suspends and not event.sites else set())
    at_new = set(standing.suspended_at_new)
    at_new = at_new | ({arm} if everywhere else set()) if event.sites else at_new - {arm}
    after = standing._replace(
        platform=True,
        suspended_at_new=tuple(sorted(at_new)),
        suspended=tuple(sorted(whole)),
        suspended_at=tuple(sorted([*others, *((arm, site) for site in sites)])),
    )
    return _with_two_open(after, protocol)


def with_site(standing: Standing, site: str) -> Standing:
    pairs = [*standing.suspended_at, *((arm, site) for arm in standing.suspended_at_new)]
    return standing._replace(suspended_at=tuple(sorted(pairs)))


def _number(standing: Standing, protocol: Protocol, arm: str) -> int:
    if (number := protocol.arms.index(arm)) in standing.dropped:
        raise RefusedError(f"The arm {quote(arm)} has been dropped already.")
    return number


def _with_two_open(standing: Standing, protocol: Protocol) -> Standing:
    if sum(open_arms(standing, protocol)) < 2:
        raise RefusedError(
            "Randomization needs two open arms. To stop enrolling, pause or close the trial."
        )
    return standing
