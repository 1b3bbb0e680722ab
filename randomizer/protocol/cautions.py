"""What a protocol allows, but its author probably does not mean."""

import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from itertools import product

from randomizer.designs.settings import Outline, Settings
from randomizer.designs.thompson import RISING, ThompsonSettings
from randomizer.endpoints import Category, Endpoint, Measure
from randomizer.protocol.analysis import Analysis
from randomizer.protocol.planning import Planning

_FEW = 0.25
"""A design hardly adapts if responses can steer less than this share of its patients."""
_NARROW = 0.02
_SMALL_CELL = 5
_EVENTS = 5
"""For each arm, before a time tells the rule anything."""
_ODDS = 4
"""Of one arm to another: the longest at which Thompson sampling keeps a test near its level."""


def misdirection(design: Settings, endpoint: Endpoint) -> str | None:
    if not isinstance(endpoint, Category):
        return None
    found = endpoint.slighted(design.worth)
    for better, worse in product(endpoint.worth if design.worth else (), repeat=2):
        if design.worth[better] > design.worth[worse] and (
            endpoint.worth[better] < endpoint.worth[worse]
        ):
            found = (repr(better), repr(worse))
    if not found:
        return None
    return (
        f"The rule favours {found[0]} over {found[1]}, but the analysis counts {found[1]} as the "
        "better outcome. Benefit may be reported as harm, and harm as benefit."
    )


def small_cells(patients: int, arms: int, cells: int) -> str | None:
    """A cell with m patients of a pair of arms loses about 1/m of their information."""
    if 2 * patients / arms / cells >= _SMALL_CELL:
        return None
    return (
        f"Strata and periods make {cells:,} cells for {patients:,} patients. Many will have nobody "
        "to be compared with, which costs power. Consider fewer analysis.periods, or fewer "
        "factors in analysis.stratify_by."
    )


def optimistic_test(trial: Outline, analysis: Analysis, *, advice: bool = False) -> str | None:
    """Where a test is well above its level even with no drift. docs/figures.md has the levels."""
    if not isinstance(design := trial.design, ThompsonSettings):
        return None
    if floor := _floor_needed(design, len(trial.arms)):
        remedy = f" Consider design.min_probability = {floor:g}, or a stricter level."
        return (
            "Thompson sampling may leave an arm so small a share here that the tests overstate the "
            f"evidence: a one-sided level of 2.5% can be 3 to 6%.{remedy * advice}"
        )
    if trial.feeding.scale.censors and analysis.test != "periods":
        return (
            "When Thompson sampling learns from a time to an event, the pooled test overstates the "
            "evidence: a one-sided level of 2.5% can be nearer 4%. The test by period is closer."
        )
    return None


def _floor_needed(design: ThompsonSettings, arms: int) -> float | None:
    """A trial that leans hard to an arm learns little more, so a lucky lead tends to last.

    That is slight if the weights are mild, the control's share is kept, or no arm can be many times
    as likely as another.
    """
    if design.power in (0, RISING) or design.weights not in (None, "best") or design.control_share:
        return None
    floor, cap = design.min_probability, design.max_probability or 1
    least, most = max(floor, 1 - (arms - 1) * cap), min(cap, 1 - (arms - 1) * floor)
    if most <= _ODDS * least + 1e-9:
        return None
    return math.ceil(1000 / (arms - 1 + _ODDS)) / 1000


def nobody_has_every_arm(
    barred: Mapping[str, Mapping[str, Sequence[str]]], factors: Mapping[str, Sequence[str]]
) -> str | None:
    for name, levels in factors.items():
        if set(levels) <= {level for bars in barred.values() for level in bars.get(name, ())}:
            return (
                f"Every level of {name} bars some arm, so no patient can have them all and no arm "
                'can be found the best. Consider decisions.against = "control".'
            )
    return None


def about_design(
    trial: Outline, patients: int, planning: Planning | None, first_look: int = 0
) -> Iterator[str]:
    design, arms = trial.design, len(trial.arms)
    if not design.adaptive:
        return
    if not (design.burn_in or design.min_probability or design.max_probability or first_look):
        yield (
            "The protocol has neither a burn-in nor a floor, so a few early responses can leave an "
            "arm with almost no patients. Consider design.burn_in and design.min_probability."
        )
    yield from design.cautions(trial.feeding)
    endpoint, sds = trial.feeding, planning.sds if planning else None
    bounds = endpoint.range if design.worth_is_score and isinstance(endpoint, Measure) else None
    if bounds and sds and max(sds) < _NARROW * (bounds[1] - bounds[0]):
        yield (
            "This design can hardly adapt: the endpoint's range is so much wider than its planned "
            "SDs that every value gets nearly the same score."
        )
    fixed = design.fixed_share(arms - 1)
    free = 1 - fixed - design.min_probability * (arms - bool(fixed))
    free = min(free, (design.max_probability or 1) * (arms - bool(fixed)) + fixed - 1)
    if design.control_share and arms == 2:
        yield "This design cannot adapt: with two arms, design.control_share fixes both shares."
    elif free < 0.05:
        yield f"This design can hardly adapt: its safeguards leave the rule {free:.0%} to share."
    elif reason := _why_few(trial, patients, planning or Planning(), first_look):
        yield f"This design can hardly adapt: {reason}"


def _why_few(trial: Outline, patients: int, planning: Planning, first_look: int) -> str | None:
    design, arms = trial.design, len(trial.arms)
    mixes = [
        (planning.mix or {}).get(name) or [1 / len(trial.factors[name])] * len(trial.factors[name])
        for name in design.stratify_by
    ]
    shares = [math.prod(levels) for levels in product(*mixes)]
    burn_in = -(-design.burn_in // arms) * arms
    delay = planning.delay_of(trial.feeding)
    late = min(delay.mean_days.values()) * (planning.patients_per_day or 0) if delay else 0
    if planning.median_days and planning.patients_per_day:
        # While events are few, they grow with the square of the patients so far.
        per_patient = (
            math.log(2) / statistics.fmean(planning.median_days) / planning.patients_per_day
        )
        late += math.sqrt(2 * _EVENTS * arms * len(shares) / per_patient)
    steered = 0.0
    for share in shares:
        # The first renewal of the probabilities that comes after a response.
        renewals = math.ceil(
            max((late + first_look) * share + 1 - burn_in, 0) / design.update_every
        )
        steered += max(patients * share - burn_in - renewals * design.update_every, 0)
    if steered >= _FEW * patients or patients < 8:
        return None
    causes = []
    if burn_in:
        each = f" in each of the {len(shares):,} strata" if len(shares) > 1 else ""
        causes.append(f"design.burn_in is {burn_in:,} patients{each}")
    elif len(shares) > 1:
        causes.append(f"each of the {len(shares):,} strata learns alone")
    if late:
        what = "enough events come" if planning.median_days else "a response comes"
        causes.append(f"{what} about {late:,.0f} patients later")
    if first_look:
        causes.append(f"probabilities first change at a look at {first_look:,}")
    if design.update_every > 1:
        causes.append(f"probabilities are held for {design.update_every:,} patients")
    return (
        f"responses would steer only about {steered:,.0f} of its {patients:,} patients, because "
        f"{', and '.join(causes)}."
    )
