"""Each arm's share of a stratum's patients, against its band."""

from dataclasses import dataclass

import numpy as np

from randomizer.monitoring.asymptotic import normal_band
from randomizer.monitoring.course import Course
from randomizer.theory.asymptotics import limit_law

Band = tuple[float, float]


@dataclass(frozen=True)
class ArmShare:
    name: str
    patients: int
    share: float | None
    limit: float | None
    asymptotic_band: Band | None


@dataclass(frozen=True)
class Moment:
    patients: int
    arms: tuple[ArmShare, ...]
    note: str | None


@dataclass(frozen=True)
class StratumReport:
    name: str
    patients: int
    arms: tuple[ArmShare, ...]
    note: str | None
    over_time: tuple[Moment, ...]


@dataclass(frozen=True)
class ClosedReport:
    trial: str
    patients: int
    cutoff: str
    receipt: str
    strata: tuple[StratumReport, ...]


def closed_report(course: Course, level: float) -> ClosedReport:
    strata = []
    for number, stratum in course.strata.items():
        sizes = np.unique(np.linspace(min(1, stratum.patients), stratum.patients, 60).round())
        moments = tuple(_moment(course, number, int(size), level) for size in sizes)
        name, last = course.plan.name_of(number), moments[-1]
        strata.append(StratumReport(name, last.patients, last.arms, last.note, moments))
    name, patients = course.plan.protocol.name, course.standing.patients
    return ClosedReport(name, patients, course.last.at, course.last.receipt, tuple(strata))


def _moment(course: Course, stratum: int, patients: int, level: float) -> Moment:
    design = course.plan.design
    state = design.start()
    state.load(course.strata[stratum].urns[patients].state)
    law = limit_law(design, design.estimates(state.results)[..., 0])
    band = normal_band(law, law.limit, law.fitted_covariance, patients, level)
    arms = tuple(
        ArmShare(
            name,
            int(state.assigned[k, 0]),
            float(state.assigned[k, 0] / patients) if patients else None,
            None if law.limit is None else float(law.limit[k]),
            None if band is None else (float(band[k, 0]), float(band[k, 1])),
        )
        for k, name in enumerate(design.protocol.arms)
    )
    return Moment(patients, arms, "There are too few patients." if patients < 2 else law.reason)
