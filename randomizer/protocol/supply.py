"""[supply]: when a site gets more kits, and how long before its expiry a kit is set aside."""

import datetime as dt
from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, model_validator

from randomizer.inputs.fields import Count, Section, require

REPLACEMENTS = 2
VISIT_WINDOW_DAYS = 7
Days = Annotated[Count, Field(le=3650)]


def days_after(day: str, days: int) -> str:
    number = min(dt.date.fromisoformat(day).toordinal() + days, dt.date.max.toordinal())
    return dt.date.fromordinal(max(number, 1)).isoformat()


class Supply(Section):
    trigger: Annotated[Count, Field(ge=1, le=200)] = 3
    """The kits of each arm that must see a site through a delivery."""
    shipment: Annotated[Count, Field(ge=2, le=200)] = 6
    lead_days: Days = 5
    do_not_ship_days: Days = 60
    do_not_count_days: Days = 30
    do_not_dispense_days: Days = 0

    @model_validator(mode="after")
    def _margins_fall(self) -> Self:
        expected = "expected at least do_not_count_days"
        require(self.do_not_ship_days >= self.do_not_count_days, "do_not_ship_days", expected)
        enough = self.do_not_count_days >= self.do_not_dispense_days + self.lead_days
        expected = "expected at least do_not_dispense_days and lead_days together"
        require(enough, "do_not_count_days", expected)
        return self

    @property
    def level(self) -> int:
        """What each arm is topped up to. However the next patients fall, none is down to the
        trigger before a shipment's worth of kits has been used in all."""
        return self.trigger + self.shipment

    @property
    def visit_notice_days(self) -> int:
        """How long before a visit its kit is counted as taken. The patient may come early."""
        return self.lead_days + 2 * VISIT_WINDOW_DAYS

    def to_send(
        self, spare: Sequence[int], is_open: Sequence[bool], *, now: bool = False
    ) -> list[int]:
        """By arm, from a site's kits beyond those that visits will take. All 0 if it can wait.

        It goes by how many kits have been used, which staff know, and not by their arms.
        """
        gaps = [
            self.level - n if takes else max(-n, 0) for n, takes in zip(spare, is_open, strict=True)
        ]
        urgent = any(
            gap >= (self.shipment if takes else 1) for gap, takes in zip(gaps, is_open, strict=True)
        )
        sent = [0] * len(gaps)
        if not (now or urgent or sum(gaps) >= self.shipment):
            return sent
        arms = [arm for arm in range(len(gaps)) if is_open[arm] or gaps[arm]]
        arms = arms if len(arms) > 1 else list(range(len(gaps)))
        for left in range(max(sum(gaps), self.shipment), 0, -1):
            if left == 1 and max(sent) == sum(sent):  # No shipment is all of one arm.
                arms = [arm for arm in arms if not sent[arm]]
            sent[max(arms, key=lambda arm: gaps[arm] - sent[arm])] += 1
        if (
            max(gaps) >= self.level and sum(is_open) > 1
        ):  # As for a new arm: alone, its kits would stand out.
            return [
                max(gaps) if takes else max(gap, 0)
                for gap, takes in zip(gaps, is_open, strict=True)
            ]
        # Another arm's surplus must not leave one in need.
        needs = (
            gap - (self.shipment - 1) * takes for gap, takes in zip(gaps, is_open, strict=True)
        )
        return list(map(max, sent, needs))
