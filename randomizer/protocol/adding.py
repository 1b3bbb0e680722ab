"""A protocol with one more arm: by an amendment, or as a scenario plans."""

from randomizer.designs.settings import with_prior
from randomizer.errors import ProtocolError
from randomizer.inputs import limits
from randomizer.inputs.fields import require
from randomizer.inputs.text import fold, quote
from randomizer.protocol.decisions import Decisions
from randomizer.protocol.model import Protocol
from randomizer.protocol.planning import Planning
from randomizer.protocol.platform import AddedArm, Question, check_bars


def with_arm(protocol: Protocol, new: AddedArm) -> Protocol:
    """It raises ValueError if the arm does not fit."""
    design, arms = protocol.design, (*protocol.arms, new.arm)
    taken = fold(new.arm) in map(fold, protocol.arms)
    require(not taken, "arm", f"the trial has, or has had, an arm named {quote(new.arm)}")
    require(len(arms) <= limits.ARMS, "arm", f"a trial has at most {limits.ARMS} arms in all")
    takes = (
        *design.starts_with,
        *(["burn_in"] if design.adaptive else []),
        *(["prior"] if protocol.decisions else []),
    )
    for key in ("burn_in", "balls", "prior", "ratio"):
        fits = key in takes or getattr(new, key) is None
        require(fits, key, f"the rule {design.rule} has no use for this")
    barred = (protocol.barred or {}) | ({new.arm: new.barred} if new.barred else {})
    questions = _questions(protocol, new)
    check_bars(barred, questions, arms, protocol.factors)
    planning = protocol.planning
    if planning and planning.arms_after(protocol.arms)[: len(arms)] != arms:
        planning = planning.for_any_arms()
    return protocol.but(
        arms=arms,
        added=(*protocol.added, new),
        design=design.with_arm(new, protocol),
        decisions=_decisions(protocol, new),
        barred=barred or None,
        questions=questions or None,
        planning=planning,
        scenarios=(),
    )


def _questions(protocol: Protocol, new: AddedArm) -> dict[str, Question]:
    questions = dict(protocol.questions or {})
    for name, text in (new.questions or {}).items():
        key = f"questions.{name}"
        if old := questions.get(name):
            require(text in (None, old.text), key, "this question is asked already, in other words")
            questions[name] = old.but(bars=(*old.bars, new.arm))
        else:
            require(text, key, "there is no such question yet, so give its text")
            questions[name] = Question(text=text or "", bars=(new.arm,))
    return questions


def _decisions(protocol: Protocol, new: AddedArm) -> Decisions | None:
    """The prior that is given is the rule's, if that has one, and holds for its endpoint alone."""
    decisions, primary = protocol.decisions, protocol.primary
    for_rule = "prior" in protocol.design.starts_with
    same = primary.name == protocol.feeding.name
    if not decisions or (for_rule and same and not decisions.prior):
        return decisions
    own = new.prior if same or not for_rule else None
    return decisions.but(prior=with_prior(decisions.prior, own, len(protocol.arms), primary.scale))


def as_planned(protocol: Protocol, scenario: Planning, patients: int) -> Protocol:
    """With the scenario's arms, and with each added arm placed in a trial of this size."""
    for planned in scenario.joins or ():
        if planned.arm not in protocol.arms:
            try:
                protocol = with_arm(protocol, AddedArm(**vars(planned), after=0, since=0.0))
                protocol.design.check_safeguards(len(protocol.arms))
            except ValueError as error:
                raise ProtocolError(f"The arm {quote(planned.arm)} cannot join: {error}") from None
    if not protocol.added:
        return protocol
    shares = (x.after / protocol.max_patients if x.at is None else x.at for x in protocol.added)
    added = zip(protocol.added, shares, strict=True)
    return protocol.but(
        added=tuple(x.but(at=at, since=at, after=round(at * patients)) for x, at in added)
    )
