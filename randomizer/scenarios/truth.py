"""How a scenario's patients truly do on one endpoint."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from randomizer.arrays import Bools, Floats, Ints
from randomizer.endpoints import Endpoint
from randomizer.endpoints.summaries import Counts
from randomizer.errors import ProtocolError
from randomizer.inputs.text import quote
from randomizer.protocol import Protocol
from randomizer.protocol.planning import Drift, Planning

E = TypeVar("E", bound=Endpoint)
Levels = Mapping[str, str]


@dataclass(eq=False)
class Arrivals:
    """Who comes to a scenario's trial."""

    protocol: Protocol
    scenario: Planning
    name: str
    patients: int

    def weights(self, factor: str, levels: Levels) -> Floats:
        """The share at each level of a factor, among the patients who have these levels."""
        known = self.protocol.factors[factor]
        if factor in levels:
            return np.array([float(level == levels[factor]) for level in known])
        weights = np.array((self.scenario.mix or {}).get(factor) or [1.0] * len(known))
        return np.asarray(weights / weights.sum())

    def share_of(self, levels: Levels) -> float:
        return float(np.prod([self.weights(f, {}) @ self.weights(f, levels) for f in levels]))


class Drawn(NamedTuple):
    """One patient of each trial, before any censoring."""

    numbers: Floats
    outcome: Ints | None = None


class Truth(ABC, Generic[E]):
    """An arm has a centre: its success rate, mean or median. Drift and effects add to that."""

    keys: str
    """Those of [planning] that give the centres."""
    centre_name: str

    def __init__(self, arrivals: Arrivals, endpoint: E) -> None:
        protocol, self.arrivals, self.endpoint = arrivals.protocol, arrivals, endpoint
        self.expected = expected = arrivals.scenario.of(endpoint.name, protocol.feeding.name)
        if not expected.given:
            feeds = endpoint.name == protocol.feeding.name
            table = "[planning]" if feeds else f"[planning.{endpoint.name}]"
            table += ", or use --rates" if feeds and endpoint.kind == "category" else ""
            what = f"planning figures for {quote(endpoint.name)}" if endpoint.named else "rates"
            raise self.refusal(f"there are no {what}. Give {self.keys} under {table}")
        zeros = np.zeros(len(protocol.arms))
        self.delay = arrivals.scenario.delay_of(endpoint, expected)
        self.missing = zeros + (expected.missing_rates or 0)
        self.change = zeros + (expected.drift.change if expected.drift else 0)
        self.effects = {
            factor: np.array([zeros + given.get(level, 0) for level in protocol.factors[factor]])
            for factor, given in (expected.effects or {}).items()
            if given
        }
        """(levels, K), for the factors that have any."""
        self.trend = self.trend_at(np.arange(1.0, arrivals.patients + 1))
        self.base = self._base()
        parts = [np.outer([0, self.trend.max()], self.change), *self.effects.values()]
        for extreme in (np.min, np.max):
            shift = zeros + sum(extreme(part, axis=0) for part in parts)
            for k, (arm, centre) in enumerate(zip(protocol.arms, self.base + shift, strict=True)):
                if remedy := self._flaw(centre, k):
                    how = "drift and effects take" if shift[k] else "the plan sets"
                    what = f"the {self.centre_name} of arm {quote(arm)}"
                    raise self.refusal(f"{how} {what} to {centre:.3g}. {remedy}")

    def refusal(self, what: str) -> ProtocolError:
        return ProtocolError(f"In the scenario {quote(self.arrivals.name)}, {what}.")

    @abstractmethod
    def _base(self) -> Floats:
        """(K,): the centres as planned."""

    @abstractmethod
    def _flaw(self, centre: float, arm: int) -> str | None:
        """What to do about a centre that cannot be."""

    @abstractmethod
    def draw(self, centre: Floats, arm: Ints, luck: Floats) -> Drawn:
        """All are (B,). `luck` is uniform, and the lower it is the better the patient does."""

    def draw_alone(self, centre: Floats, arm: Ints, rng: np.random.Generator) -> Drawn:
        """When no other endpoint is associated with this one."""
        return self.draw(centre, arm, rng.random(len(arm)))

    @abstractmethod
    def as_category(self, levels: Levels, trends: Floats) -> tuple[Counts | None, Floats]:
        """For the theory: any stand-in, and at each trend the (L, M, K) outcome rates."""

    @abstractmethod
    def spread(self) -> float:
        """About what one patient's SD is, on the scale of `figures`."""

    @abstractmethod
    def variances(self) -> Floats:
        """(K,): what one patient adds to the variance of a difference between arms."""

    @abstractmethod
    def _large_changes(self, control: int) -> tuple[float, float]:
        """Of the control's centre, up and down, as far as there is room."""

    def usual_drifts(self) -> list[Drift]:
        """For a plan that states none: one for the better, and one for the worse."""
        changes = self._large_changes(self.arrivals.protocol.control_index)
        return [
            Drift(kind="linear", change=(float(x),)) for x in changes[:: self.endpoint.scale.sign]
        ]

    @abstractmethod
    def as_control(self) -> dict[str, Any]:
        """The keys that give every arm the control's centre and shape."""

    def figure(self, centre: Floats) -> Floats:
        """What the comparison of arms estimates, at these (..., K) centres."""
        return centre

    def trend_at(self, number: Floats) -> Floats:
        """The multiple of the drift's change that the patients with these numbers get, from 1."""
        drift, patients = self.expected.drift, self.arrivals.patients
        if drift is None:
            return np.zeros(len(number))
        if drift.kind == "linear":
            return np.asarray((np.minimum(number, patients) - 1) / max(patients - 1, 1))
        if drift.kind == "step":
            return np.where(np.minimum(number, patients) > drift.at * patients, 1.0, 0.0)
        return np.asarray(number**-drift.power)

    def centres(self, trend: float, levels: Levels | None = None) -> Floats:
        """(K,), among patients who have these levels, at one point of the trend."""
        centres = self.base + trend * self.change
        for factor, effects in self.effects.items():
            centres = centres + self.arrivals.weights(factor, levels or {}) @ effects
        return centres

    @property
    def figures(self) -> Floats:
        """(K,): each arm's figure if every patient of the trial were given it."""
        return self.figure(self.centres(float(self.trend.mean())))

    def leads(self, control: int, margin: float | None) -> Floats:
        """(K,): how far each arm is ahead of the control, or of the margin, as a difference."""
        scale = self.endpoint.scale
        return scale.favour * scale.difference_of(self.figures, control) + scale.allowance(margin)

    @property
    def best(self) -> Bools:
        merit = self.endpoint.scale.sign * self.figures
        return np.asarray(merit >= merit.max() - 1e-11 * self.spread())

    @property
    def better_than_control(self) -> Bools:
        merit = self.endpoint.scale.sign * self.figures
        lead = merit - merit[self.arrivals.protocol.control_index]
        return np.asarray(lead > 1e-11 * self.spread())

    @property
    def like_control(self) -> Bools:
        """(K,): the other arms whose figure is the control's, for every patient."""
        control = self.arrivals.protocol.control_index
        shifts = np.vstack([0 * self.change, self.change, *self.effects.values()])
        figures = self.figure(self.base + shifts)
        same = np.asarray(
            (np.abs(figures - figures[:, [control]]) <= 1e-11 * self.spread()).all(axis=0)
        )
        same[control] = False
        return same

    def _controls(self, values: tuple[float, ...]) -> tuple[float, ...]:
        protocol = self.arrivals.protocol
        return (values[protocol.control_index if len(values) > 1 else 0],) * len(protocol.arms)

    def null(self) -> dict[str, Any]:
        """The keys that make every arm respond as the control does."""
        drift, effects = self.expected.drift, self.expected.effects or {}
        return self.as_control() | {
            "drift": drift and drift.but(change=self._controls(drift.change)[:1]),
            "effects": {
                factor: {level: self._controls(change)[:1] for level, change in changes.items()}
                for factor, changes in effects.items()
            },
        }
