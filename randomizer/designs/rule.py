"""What every allocation rule provides."""

from abc import ABC, abstractmethod

from randomizer.designs.state import Arms, Floats, Ints, State
from randomizer.protocol import Protocol


class Rule(ABC):
    """An allocation rule. Its arithmetic never changes: old ledgers are replayed through it.

    The theory differentiates `probabilities` and `additions` by giving them complex states, so
    they keep to operations that carry an imaginary part through.
    """

    needs_chance = False
    """Whether `assign` uses a uniform number beyond the one that chose the arm. It gets None
    for an allocation that was made elsewhere."""

    law = "smooth"
    """smooth if the covariance equation applies, efficient if it attains the lower bound, or else
    a sentence that says why it has no normal limit."""
    why_not_smooth: str | None = None
    """A sentence that says why the theory cannot expand its step at a finite size, if it cannot."""
    steep = False
    """Whether its shares swing so far with the estimates that no straight line describes them."""
    reads_results = False
    """Whether its probabilities or its additions depend on the counts of responses."""
    rounding = 2e-12
    """How far another machine's arithmetic may put a probability from this one's."""
    costly = False
    """Whether a report should rerun it fewer times."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.arms = len(protocol.arms)

    def affordable(self, runs: int) -> int:
        """How many of a report's usual runs to make."""
        return runs // 5 if self.costly else runs

    def start(self) -> dict[str, Floats]:
        """The rule's own arrays before the first patient, without the batch axis."""
        return {}

    @abstractmethod
    def probabilities(self, state: State, arms: Arms, levels: Ints) -> Floats:
        """The (K, B) probabilities over `arms`, for patients with (F, B) factor levels."""

    def assign(  # noqa: B027
        self, state: State, arms: Arms, arm: Ints, chance: Floats | None, levels: Ints
    ) -> None:
        """Change the rule's own arrays when a patient is assigned. Most rules have no need."""

    def additions(self, state: State, arm: Ints, result: Ints) -> Floats | None:
        """The (K, B) balls that a response adds; None for a rule with no urn."""
        return None

    def addition_table(self, state: State) -> Floats | None:
        """The addition rule D for every result, (C, K, K, B or 1); None if it has no such rule."""
        return None

    def target(self, rates: Floats, arms: Arms) -> Floats | None:
        """The (K, B) limiting shares at (C, K, B) rates, before safeguards; None if unknown."""
        return None
