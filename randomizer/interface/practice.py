"""A copy of a trial for training. It has the protocol and the sites, and nothing that has been
learned or decided, so it tells blinded people nothing."""

import secrets
from itertools import product, repeat
from typing import Any, cast

from randomizer.errors import RefusedError
from randomizer.kits.supply import Lot
from randomizer.ledger import events
from randomizer.ledger.store import PRACTICE
from randomizer.protocol import load_protocol
from randomizer.protocol.supply import days_after
from randomizer.trial import supplying
from randomizer.trial.engine import Engine
from randomizer.trial.writer import Writer, today

_WHY = "As in the real trial"
_KITS = 20
"""Of each arm, for each site."""


def practice_copy(real: Engine) -> Engine:
    with real.reading() as state:
        created, standing = cast(events.Created, state.entry(1).event), state.standing
    if created.protocol.get("practice_of"):
        raise RefusedError("This is a practice copy already.")
    keys: dict[str, Any] = {**created.protocol, "name": real.trial.name + PRACTICE}
    keys["practice_of"] = real.trial.id
    for table, order in (("factors", created.factor_order), ("endpoints", created.endpoint_order)):
        keys |= {table: {name: keys[table][name] for name in order}} if order else {}
    copy = Engine.create_in(real.database, real.keys, load_protocol(keys), real.actor)
    with copy.writing() as writer:
        for factor, level in standing.levels:
            writer.append(events.LevelAdded(factor=factor, level=level, reason=_WHY))
        for site, _, zone, _ in standing.sites:
            writer.append(events.SiteSet(site=site, state="open", time_zone=zone, reason=_WHY))
        if writer.protocol.double_blind:
            _stock(writer)
    return copy


def _stock(writer: Writer) -> None:
    """Its codes cannot be taken for those on a real shelf."""
    protocol, supply = writer.protocol, writer.protocol.supply
    each = max(_KITS, 2 * supply.level if supply else 0)
    places = [*product(protocol.arms, protocol.sites)] * each
    secrets.SystemRandom().shuffle(places)
    kits = (
        (f"PRACTICE-{number}", arm, None if supply else site)
        for number, (arm, site) in enumerate(places, 1)
    )
    lot = Lot("practice", days_after(today(), 2 * 3650)) if supply else Lot()
    writer.add_kits(zip(kits, repeat(lot)))
    for site in protocol.sites if supply else ():
        writer.flush()
        sent = supplying.ship(writer, site, None, now=True)
        writer.flush()
        supplying.receive(writer, sent.shipment, (), (), None)
