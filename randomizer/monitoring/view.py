"""How a report shows the arms: by name, or lettered for a board that stays masked."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from string import ascii_uppercase

from randomizer.inputs.text import fold
from randomizer.ledger.entries import sha256
from randomizer.protocol import Protocol


@dataclass(frozen=True)
class View:
    arms: tuple[tuple[int, str], ...]
    """Each arm's number in the protocol and its label, in the order shown."""
    reference: int
    """The arm that the others are compared with."""
    coded: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for _, name in self.arms)

    @property
    def hides_control(self) -> bool:
        return self.coded and len(self.arms) == 2

    @property
    def others(self) -> tuple[tuple[int, str], ...]:
        """The arms that are compared with the reference."""
        return tuple(pair for pair in self.arms if pair[0] != self.reference)

    @property
    def sides(self) -> tuple["View", ...]:
        """With each arm that could be the control as the reference. Whatever depends on which is
        the control is worked out for all of these, so that it cannot give the control away."""
        if not self.hides_control:
            return (self,)
        return tuple(replace(self, reference=arm) for arm, _ in self.arms)

    def name(self, arm: int) -> str:
        return dict(self.arms)[arm]

    def in_words(self, findings: Iterable[tuple[str, str]]) -> str:
        """Each is an arm's label, and what was found for it. They come in the order shown."""
        in_order = sorted(findings, key=lambda one: (self.names.index(one[0]), one))
        return "; ".join(f"{what} for {arm}" for arm, what in in_order)


def named(protocol: Protocol) -> View:
    return View(tuple(enumerate(protocol.arms)), protocol.control_index)


def coded(protocol: Protocol, nonce: str) -> View:
    """The order comes from the first entry's nonce, which never changes and is in no report."""
    order = sorted(range(protocol.first_arms), key=lambda arm: sha256(f"arm code:{nonce}:{arm}"))
    order += range(protocol.first_arms, len(protocol.arms))  # So no letter changes its meaning.
    # Arms that are themselves called A and B get other letters.
    taken = {fold(arm).split()[-1] for arm in protocol.arms[: protocol.first_arms]}
    letters = [*ascii_uppercase, *(2 * letter for letter in ascii_uppercase)]
    free, labels = (letter for letter in letters if letter.lower() not in taken), []
    for arm in order:
        taken.add(fold(protocol.arms[arm]).split()[-1])
        labels.append(f"Group {next(free)}")
    reference = order[0] if len(order) == 2 else protocol.control_index
    return View(tuple(zip(order, labels, strict=True)), reference, coded=True)
