"""The re-randomization test: the design is run again over the same patients and responses."""

from collections.abc import Sequence

import numpy as np

from randomizer.arrays import Floats, Ints
from randomizer.designs import Design
from randomizer.simulation.history import StratumHistory
from randomizer.simulation.patients import generator
from randomizer.simulation.rerun import Enumerated, Sampled, rerun

_MOST_PATHS = 2**17
_CHUNK = 12_500
_CELLS = 2**27
"""The most arms, of all patients in all reruns, that are held at once."""
_CELLS_COMPARED = 2**18


def _terms(history: StratumHistory, arms: Ints, design: Design, control: int, by: str) -> Floats:
    scale = history.scale
    if by == "successes":
        successes = scale.moments_by_cell(history.observed(arms), design.arms)[:1]
        return np.asarray(successes.sum(axis=2))
    some = max(_CELLS_COMPARED // len(arms), 1) if scale.censors else arms.shape[1]
    parts = (arms[:, start : start + some] for start in range(0, arms.shape[1], some))
    return np.concatenate(
        [scale.terms(history.observed(x), design.arms, control) for x in parts], -1
    )


def rerandomization(
    design: Design,
    strata: Sequence[Sequence[StratumHistory]],
    control: int,
    statistic: str,
    runs: int,
    seed: int,
) -> tuple[Floats, bool]:
    """Each stratum has a history for each of E endpoints, and the same reruns serve them all.

    (E, 2, K): the chance of a statistic at least, and at most, the one observed; and if exact.
    """

    def statistics(chooser: Sampled | Enumerated | None, rng: np.random.Generator) -> Floats:
        totals = [np.zeros(1)] * len(strata[0])
        for histories in strata:
            arms = histories[0].arms[:, None]
            if chooser:
                arms = rerun(design, histories[0], chooser, chooser.size, rng)
            terms = (_terms(history, arms, design, control, statistic) for history in histories)
            totals = [total + more for total, more in zip(totals, terms, strict=True)]
        pairs = zip(strata[0], totals, strict=True)
        return np.array(
            [t[0] if statistic == "successes" else h.scale.contrast(t).z for h, t in pairs]
        )

    observed = statistics(None, generator(seed))

    def tails(chooser: Sampled | Enumerated, rng: np.random.Generator) -> Floats:
        found = statistics(chooser, rng)
        return np.stack([found >= observed - 1e-9, found <= observed + 1e-9], axis=1)

    drawn = sum(int(histories[0].by_design.sum()) for histories in strata)
    most = _CELLS // max(histories[0].patients for histories in strata)
    few = drawn <= 17 and design.arms**drawn <= min(_MOST_PATHS, most)
    if few and not design.rule.needs_chance:
        paths = Enumerated(design.arms, drawn)
        return np.minimum(tails(paths, generator(seed)) @ paths.weights, 1), True
    count, size = np.ones((len(observed), 2, design.arms)), min(_CHUNK, most)
    for start in range(0, runs, size):
        rng = generator(seed, 2, start)
        count += tails(Sampled(min(size, runs - start), rng), rng).sum(axis=-1)
    return count / (1 + runs), False
