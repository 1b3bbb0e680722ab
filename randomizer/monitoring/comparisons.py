"""Each arm against the control, by z-test and by re-randomization."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from randomizer.designs import Design, Floats
from randomizer.errors import RefusedError
from randomizer.inference.statistics import cochran_terms, holm, standardised
from randomizer.monitoring.view import View
from randomizer.simulation.history import StratumHistory
from randomizer.simulation.patients import generator
from randomizer.simulation.rerun import Enumerated, Sampled, rerun

RUNS = 10_000
MOST_RUNS = 1_000_000
_MOST_PATHS = 2**17
_CHUNK = 12_500


@dataclass(frozen=True)
class Comparison:
    """One-sided is for the arm being better. Adjusted p-values are two-sided, by Holm's method."""

    arm: str
    difference: float | None
    """In success rates, strata pooled."""
    z: float | None
    p_one_sided: float | None
    p_two_sided: float | None
    p_adjusted: float | None
    rerandomization_p_one_sided: float | None
    rerandomization_p_two_sided: float | None
    rerandomization_p_adjusted: float | None


@dataclass(frozen=True)
class Analysis:
    control: str
    statistic: str
    stratified: bool
    exact: bool
    runs: int
    comparisons: tuple[Comparison, ...]
    notes: tuple[str, ...]


def observed_counts(design: Design, history: StratumHistory) -> Floats:
    """The analysed successes and responses, (2, K)."""
    known = (history.outcomes >= 0) & history.analysed
    won = known & design.is_success[np.maximum(history.outcomes, 0)]
    return np.array([np.bincount(history.arms, mask, design.arms) for mask in (won, known)], float)


def _terms(counts: Floats, control: int, statistic: str) -> Floats:
    if statistic == "successes":
        return counts[:1]
    return cochran_terms(counts[0], counts[1], control)


def rerandomization(
    design: Design,
    histories: Sequence[StratumHistory],
    control: int,
    statistic: str,
    runs: int,
    seed: int,
) -> tuple[Floats, bool]:
    """(2, K): the chance of a statistic at least, and at most, the one observed; and if exact."""

    def total(counts: Iterable[Floats]) -> Floats:
        terms = np.asarray(sum(_terms(one, control, statistic) for one in counts))
        return terms[0] if statistic == "successes" else standardised(terms)

    observed = total([observed_counts(design, history)[..., None] for history in histories])

    def tails(chooser: Sampled | Enumerated, rng: np.random.Generator) -> Floats:
        found = total(rerun(design, history, chooser, chooser.size, rng) for history in histories)
        return np.array([found >= observed - 1e-9, found <= observed + 1e-9])

    drawn = sum(int(history.by_design.sum()) for history in histories)
    if drawn <= 17 and design.arms**drawn <= _MOST_PATHS and not design.rule.needs_chance:
        paths = Enumerated(design.arms, drawn)
        return np.minimum(tails(paths, generator(seed)) @ paths.weights, 1), True
    count = np.ones((2, design.arms))
    for start in range(0, runs, _CHUNK):
        rng = generator(seed, 2, start)
        count += tails(Sampled(min(_CHUNK, runs - start), rng), rng).sum(axis=2)
    return count / (1 + runs), False


def analysis_of(
    design: Design,
    histories: Sequence[StratumHistory],
    view: View,
    seed: int,
    statistic: str = "z",
    runs: int = RUNS,
) -> Analysis:
    _check(design, statistic, runs)
    control, others = view.reference, [arm for arm, _ in view.arms if arm != view.reference]
    counts = np.stack([observed_counts(design, history) for history in histories], axis=-1)
    terms = cochran_terms(counts[0], counts[1], control).sum(axis=2)[:, others]
    z, (successes, responses) = standardised(terms), counts.sum(axis=2)
    rates = successes / np.maximum(responses, 1)
    by_z = np.array([z, ndtr(-z), 2 * ndtr(-np.abs(z)), holm(2 * ndtr(-np.abs(z)))])
    by_rerun, exact = np.full((3, len(others)), None), False
    histories = [history for history in histories if history.patients]
    if can_rerun := any(history.by_design.any() for history in histories):
        tails, exact = rerandomization(design, histories, control, statistic, runs, seed)
        both = np.minimum(2 * tails.min(axis=0), 1)[others]
        by_rerun = np.array([tails[0, others], both, holm(both)])
    comparisons = tuple(
        Comparison(
            view.name(arm),
            float(rates[arm] - rates[control]) if responses[[arm, control]].all() else None,
            *(by_z[:, i].tolist() if terms[1, i] > 0 else [None] * 4),
            *by_rerun[:, i].tolist(),
        )
        for i, arm in enumerate(others)
    )
    notes = tuple(_notes(design, histories, can_rerun))
    stratified, runs = bool(design.protocol.design.stratify_by), runs * (can_rerun and not exact)
    return Analysis(view.name(control), statistic, stratified, exact, runs, comparisons, notes)


def _check(design: Design, statistic: str, runs: int) -> None:
    if statistic not in ("z", "successes"):
        raise RefusedError(f"Unknown statistic {statistic!r}. Use z or successes.")
    if statistic == "successes" and design.arms > 2:
        raise RefusedError(
            "The count of successes serves for two arms only: with more, a poor third arm makes "
            "an equal one look better than the control. Use the statistic z."
        )
    if not 1 <= runs <= MOST_RUNS:
        raise RefusedError(f"The number of runs must be from 1 to {MOST_RUNS:,}, not {runs}.")


def _notes(design: Design, histories: Sequence[StratumHistory], can_rerun: bool) -> list[str]:
    notes = []
    elsewhere = sum(int((~history.by_design).sum()) for history in histories)
    if elsewhere and not can_rerun:
        notes.append("Re-randomization does not apply: every allocation was made elsewhere.")
    elif elsewhere:
        notes.append(f"Allocations made elsewhere ({elsewhere:,}) keep their arm in every rerun.")
    if can_rerun and design.arms > 2:
        notes.append(
            "The re-randomization test's null hypothesis is that no arm differs from any other."
        )
    if any(history.drops for history in histories):
        notes.append("A dropped arm is compared with patients enrolled after it closed, too.")
    if excluded := sum(int((~history.analysed).sum()) for history in histories):
        notes.append(
            f"Records flagged as duplicates ({excluded:,}) are left out of the comparison."
        )
    return notes
