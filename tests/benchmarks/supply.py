"""What deliveries tell a site's staff, and what a large stock costs.

The observer is a particle filter that knows the rule, the two success rates and the way that kits
are sent. It sees each outcome, each delivery's size and time, and which delivery each kit came in.
"""

import itertools
import tempfile
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed

from randomizer import Trial
from randomizer.protocol.supply import Supply
from tests.benchmarks.measure import figure, medians
from tests.making import protocol

TRIALS, PATIENTS, PARTICLES = 400, 60, 2000
RATES, UNBLINDED, SUPPLY = np.array([0.6, 0.3]), [9, 29, 49], Supply()
POLICIES = {
    "Outcomes alone, with no sight of the kits": None,
    "Each arm is reordered alone when it is low": lambda has: [6 * (n <= 3) for n in has],
    "Equal numbers are sent after each stock-out": lambda has: [3 * (min(has) == 0)] * 2,
    "Managed resupply": lambda has: SUPPLY.to_send(has, [True, True]),
}


def what_staff_see(policy, rng):
    """A site's play-the-winner trial: the arms, and for each patient what could be seen."""
    rates, balls, shelf = rng.permutation(RATES), np.ones(2), [np.full(2, SUPPLY.level)]
    arms, seen = [], []
    for _ in range(PATIENTS):
        arms.append(arm := int(rng.random() < balls[1] / balls.sum()))
        won, origin, sent = rng.random() < rates[arm], 0, np.zeros(2, int)
        balls[arm if won else 1 - arm] += 1
        if policy:
            has = np.array(shelf)[:, arm]
            shelf[origin := rng.choice(len(shelf), p=has / has.sum())][arm] -= 1
            sent = np.array(policy(sum(shelf).tolist()))
            shelf += [sent] * bool(sent.any())
        seen.append((won, origin, sent.sum()))
    return np.array(arms), seen


def guesses(policy, seen, known, rng):
    """The arms of each history that is still held possible, and its weight."""
    better, weight = np.arange(2), np.ones(2)
    balls, arms = np.ones((2, 2)), np.zeros((2, 0), np.int8)
    shelf = np.full((2, 1, 2), SUPPLY.level, np.int8)
    for number, (won, origin, size) in enumerate(seen):
        parent, arm = np.divmod(np.arange(2 * len(weight)), 2)
        rows, rate = np.arange(len(arm)), RATES[(better[parent] != arm).astype(int)]
        new = weight[parent] * balls[parent, arm] * (rate if won else 1 - rate)
        new *= arm == known.get(number, arm)
        after = shelf[parent]
        if policy:
            new *= after[rows, origin, arm] / after[rows, :, arm].sum(axis=1)
            after[rows, origin, arm] -= 1
            totals = after.sum(axis=1)
            _, first, which = np.unique(totals @ [1, 1000], return_index=True, return_inverse=True)
            sent = np.array([policy(has) for has in totals[first].tolist()], np.int8)[which]
            new *= sent.sum(axis=1) == size
            after = np.concatenate([after, sent[:, None]], axis=1) if size else after
        if not new.any():
            return None
        kept, new = np.flatnonzero(new), new / new.sum()
        if len(kept) > PARTICLES:  # Light histories survive by lot, and then weigh more.
            kept = kept[rng.random(len(kept)) < new[kept] * PARTICLES]
            new = np.maximum(new, 1 / PARTICLES)
        parent, arm, weight, shelf = parent[kept], arm[kept], new[kept], after[kept]
        better, balls, arms = better[parent], balls[parent], np.c_[arms[parent], arm]
        balls[np.arange(len(arm)), arm if won else 1 - arm] += 1
    return arms, weight / weight.sum()


def scores(name, seed):
    """Whether the arm with more patients is named, and the share of the patients named rightly."""
    rng = np.random.default_rng(seed)
    arms, seen = what_staff_see(POLICIES[name], rng)
    known, found = {number: arms[number] for number in UNBLINDED}, None
    while found is None:  # It lost the true history, and tries again.
        found = guesses(POLICIES[name], seen, known, rng)
    histories, weight = found
    leads = weight @ (histories.mean(axis=1) > 0.5) > 0.5
    right = np.delete((weight @ histories > 0.5) == arms, UNBLINDED)
    return leads == (arms.mean() > 0.5), right.mean()


def stocked(folder, per_arm):
    trial = Trial.create(protocol("complete", 2, {"double_blind": True}), folder / f"{per_arm}.db")
    trial.generate_kits(per_arm)
    ids = map(str, itertools.count())
    return lambda: trial.assign(next(ids))


def main():
    for name in POLICIES:
        found = 100 * np.array(Parallel(-1)(delayed(scores)(name, x) for x in range(TRIALS))) - 50
        means, errors = found.mean(axis=0), found.std(axis=0) / TRIALS**0.5
        cells = (f"{mean:.1f} ({error:.1f})" for mean, error in zip(means, errors, strict=True))
        print("|", " | ".join([name, *cells]), "|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        few, many = (stocked(Path(folder), per_arm) for per_arm in (100, 25_000))
        times = medians(80, few=few, many=many)
    figure("An assignment with 50,000 kits, against 200", times["many"] / times["few"], at_most=1.2)


if __name__ == "__main__":
    main()
