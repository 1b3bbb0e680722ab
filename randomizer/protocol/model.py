"""The protocol as a whole, and the checks that span its tables."""

import math
import re
from collections.abc import Iterable, Mapping
from itertools import product
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from randomizer.errors import RefusedError
from randomizer.inputs import limits
from randomizer.inputs.fields import Count, Label, Labels, Section, among, distinct, require
from randomizer.inputs.text import fold, listing, match, quote
from randomizer.protocol import patterns
from randomizer.protocol.analysis import Analysis, Monitoring
from randomizer.protocol.design import DesignSettings
from randomizer.protocol.importing import ImportSettings
from randomizer.protocol.planning import Planning, Scenario

MISSING = "missing"
"""Recorded when an outcome will never be known."""
PENDING = "pending"
"""What a response is corrected to when it should not have been recorded at all."""
SITE = "site"
FLAGS = ("error", "duplicate", "withdrawn")


class Protocol(Section):
    """A trial's protocol. docs/protocol.md describes every key."""

    name: Label
    arms: Annotated[Labels, Field(min_length=2, max_length=limits.ARMS)]
    control: Label | None = None
    max_patients: Annotated[Count, Field(ge=1)]
    outcomes: Annotated[Labels, Field(max_length=limits.OUTCOMES)] = ()
    success_outcomes: Labels = ()
    patient_id_pattern: Label | None = None
    flagged_feed_urn: Labels = ("error", "withdrawn")
    double_blind: Annotated[bool, Field(strict=True)] = False
    low_stock: Count = 3
    eligibility: Annotated[Labels, Field(max_length=limits.CRITERIA)] = ()
    outcome_due_days: Count | None = None
    outcome_grace_days: Count = 7
    design: DesignSettings
    factors: dict[Label, Labels] = Field(default_factory=dict, max_length=limits.FACTORS)
    planning: Planning | None = None
    scenarios: Annotated[tuple[Scenario, ...], Field(max_length=limits.SCENARIOS)] = ()
    analysis: Analysis = Field(default_factory=Analysis)
    monitoring: Monitoring | None = None
    importing: ImportSettings = Field(default_factory=ImportSettings, alias="import")

    @model_validator(mode="before")
    @classmethod
    def _fill_in_outcomes(cls, data: Any) -> Any:
        """Spell the outcomes out: the ledger sorts a table's keys, which loses their order."""
        if not isinstance(data, dict) or not isinstance(design := data.get("design"), dict):
            return data
        table = design.get("scores") or design.get("additions")
        named = list(table) if isinstance(table, dict) else ["success", "failure"]
        data = {"outcomes": named, **data}
        if isinstance(data["outcomes"], list | tuple):
            data.setdefault("success_outcomes", data["outcomes"][:1])
        return data

    @field_validator("patient_id_pattern")
    @classmethod
    def _pattern_compiles(cls, pattern: str | None) -> str | None:
        try:
            re.compile(pattern or "")
        except (re.error, OverflowError) as error:
            raise ValueError(f"expected a regular expression ({error})") from None
        return pattern

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        if self.control is not None:
            among([self.control], self.arms, "control", "arms")
        among(self.flagged_feed_urn, FLAGS, "flagged_feed_urn", "flags")
        self._check_factors()
        self.design.check(self.arms, self.factors)
        if self.design.control_share:
            require(self.control, "design.control_share", "it needs the key `control`")
        self._check_outcomes()
        self._check_sizes()
        settings, outcomes = self.importing, (*self.outcomes, MISSING, PENDING)
        among(settings.codes.values(), outcomes, "import.codes", "outcomes")
        among(settings.arm_codes.values(), self.arms, "import.arm_codes", "arms")
        among(settings.factor_columns, self.factors, "import.factor_columns", "factors")
        if self.planning:
            self.check_scenario(self.planning, "planning")
        distinct(scenario.name for scenario in self.scenarios)
        for scenario in self.scenarios:
            self.check_scenario(scenario.under(self.planning), f"scenarios.{scenario.name}")
        return self

    def check_scenario(self, scenario: Planning, key: str) -> None:
        scenario.check(self.arms, self.outcomes, self.factors, key)

    @property
    def strata(self) -> list[dict[str, str]]:
        """The levels of each stratum. An unstratified trial has one, with no levels."""
        by = self.design.stratify_by
        combinations = product(*(self.factors[name] for name in by))
        return [dict(zip(by, levels, strict=True)) for levels in combinations]

    @staticmethod
    def stratum_name(levels: Mapping[str, str]) -> str:
        return ", ".join(f"{name}: {level}" for name, level in levels.items()) or "all patients"

    @property
    def control_index(self) -> int:
        """The arm that the others are compared with: the control, or else the first."""
        return self.arms.index(self.control) if self.control else 0

    def _check_factors(self) -> None:
        distinct(self.factors)
        for name, levels in self.factors.items():
            require(levels, f"factors.{name}", "expected at least one level")
            require("=" not in name, f"factors.{name}", "a factor's name may not hold '='")

    def _check_outcomes(self) -> None:
        for outcome in self.outcomes:
            reserved = fold(outcome) in (MISSING, PENDING)
            require(not reserved, "outcomes", f"{quote(outcome)} is reserved; use another name")
        among(self.success_outcomes, self.outcomes, "success_outcomes", "outcomes")
        if named := self.design.outcomes:
            require(set(named) == set(self.outcomes), "outcomes", f"expected {listing(named)}")
        elif self.design.adaptive:
            two = len(self.outcomes) == 2
            require(two, "outcomes", "this rule takes two outcomes: the success, then the failure")
            first = self.success_outcomes == self.outcomes[:1]
            require(first, "success_outcomes", "for this rule the success is the first outcome")
        some = 0 < len(self.success_outcomes) < len(self.outcomes)
        require(some, "success_outcomes", "expected some of the outcomes, but not all")

    def _check_sizes(self) -> None:
        strata = math.prod(len(self.factors[name]) for name in self.design.stratify_by)
        too_many = f"this makes {strata:,} strata, and the limit is {limits.STRATA:,}"
        require(strata <= limits.STRATA, "design.stratify_by", too_many)
        levels = len(self.factors[self.design.covariate]) if self.design.covariate else 1
        require(
            len(self.arms) * len(self.outcomes) * levels <= limits.RESPONSE_CELLS,
            "design.covariate",
            f"arms × outcomes × levels may be at most {limits.RESPONSE_CELLS}",
        )
        fits = self.design.burn_in <= self.max_patients
        require(fits, "design.burn_in", "expected at most max_patients")

    @property
    def warnings(self) -> tuple[str, ...]:
        """What is allowed but unwise."""
        design = self.design
        if design.adaptive and not (design.burn_in or design.min_probability):
            return (
                "The protocol has neither a burn-in nor a floor, so a few early responses can "
                "leave an arm with almost no patients. Consider design.burn_in and "
                "design.min_probability.",
            )
        return ()

    @property
    def sites(self) -> tuple[str, ...]:
        """A trial with no factor named `site` has one site, with an empty name."""
        return self.factors.get(SITE, ("",))

    def site(self, name: str | None) -> str:
        """A site as the protocol spells it."""
        if SITE not in self.factors and not name:
            return ""
        return match(name or "", self.factors.get(SITE, ()), SITE)

    def feeds(self, flags: Iterable[str]) -> bool:
        """Whether the response of a patient with these flags goes into the urn."""
        return all(flag in self.flagged_feed_urn for flag in flags)

    def with_level(self, factor: str, level: str) -> Self:
        """With one more level, at which the plan expected nobody."""
        planning = self.planning
        if planning and planning.mix and factor in planning.mix:
            planning = planning.but(mix=planning.mix | {factor: (*planning.mix[factor], 0.0)})
        factors = self.factors | {factor: (*self.factors[factor], level)}
        return self.but(factors=factors, planning=planning, scenarios=())

    def check_patient_id(self, patient: str) -> None:
        if self.patient_id_pattern:
            patterns.check_id(patient, self.patient_id_pattern)

    def level(self, factor: str, level: str) -> tuple[str, str]:
        """A factor and one of its levels, as the protocol spells them."""
        name = match(factor, tuple(self.factors), "factor")
        return name, match(level, self.factors[name], f"level of {quote(name)}")

    def patient_factors(self, given: Mapping[str, str]) -> dict[str, str]:
        """One level for every factor, in the protocol's order and spelling."""
        found = dict(self.level(factor, level) for factor, level in given.items())
        if len(found) < len(given):
            raise RefusedError("A factor is given twice. Give each factor once.")
        for name, levels in self.factors.items():
            if name not in found:
                raise RefusedError(
                    f"The factor {quote(name)} is missing. Give one of: {listing(levels)}."
                )
        return {name: found[name] for name in self.factors}
