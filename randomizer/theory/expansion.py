"""The expansion behind Bai and Hu's Theorem 4.1, stopped at the trial's own size.

The mean and covariance of the state W are carried forward one step at a time, through the design's
own `probabilities` and `addition_table`. docs/methods.md derives it. One vector holds:

- W: any held probabilities, the urn, N, and the responses if the rule reads them;
- standard variables that stand for what a straight line leaves out of the probabilities;
- U, the responses less those expected given the arms, which is all that the estimates know;
- the patients by arm of each step whose responses are still to come;
- the shares at each size that was asked for, kept so as to have their covariance with U.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from randomizer.arrays import Floats, Ints
from randomizer.designs import Design, State
from randomizer.designs.safeguards import places_left
from randomizer.designs.state import arm_mask, shares
from randomizer.theory.moments import (
    Function,
    Line,
    Moments,
    by_differences,
    by_quadrature,
    square_root,
)
from randomizer.theory.schedule import Schedule

_SKEW = 1 / 12
"""Half way from a fair coin's count, which has none, to a Poisson count (Cornish and Fisher)."""


@dataclass(frozen=True)
class Shares:
    """Each arm's share of the patients or of the urn, at one size. Its figures are (K,)."""

    mean: Floats
    sd: Floats
    fitted_sd: Floats
    """About the mean at the rates that the whole trial's responses estimate."""
    by_surprise: Floats
    """(K, C·K): how the share moves with U."""


@dataclass(frozen=True)
class Expansion:
    patients: Ints
    """(S + 1,), from 0."""
    mean: Floats
    variance: Floats
    """Of the patients by arm, both (S + 1, K)."""
    shares: dict[int, list[Shares]]
    """At each size asked for: of the patients, then of the urn if there is one."""


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def expand(design: Design, schedule: Schedule, sizes: Sequence[int] = ()) -> Expansion:
    """For a rule with a smooth step. Each of `sizes` must be the end of a step."""
    trial = _MeanTrial(design, schedule, sizes)
    means, variances = np.zeros((2, len(schedule.ends) + 1, design.arms))
    assigned = trial.places["assigned"]
    # On a busy machine, sharing out such small matrices among threads takes many times as long.
    with _libraries().limit(limits=1):
        for step, patients in enumerate(schedule.ends.tolist()):
            trial.assign(step)
            trial.observe(step)
            means[step + 1] = trial.moments.mean[assigned]
            variances[step + 1] = trial.moments.covariance.diagonal()[assigned]
            if patients in sizes:
                trial.keep_shares(patients)
        shares = trial.kept_shares()
    return Expansion(np.append(0, schedule.ends), means, np.maximum(variances, 0), shares)


class _MeanTrial:
    """A design run on moments in place of patients."""

    def __init__(self, design: Design, schedule: Schedule, sizes: Sequence[int]) -> None:
        self.design, self.schedule, self.arms = design, schedule, design.arms
        self.has_urn = design.urn is not None
        self.starts = [0, *schedule.ends.tolist()]
        self.open = design.all_arms
        self._size = 0
        start = design.start().arrays
        names = ["held", "balls", "assigned", *(["results"] if design.rule.reads_results else [])]
        self.shapes = {name: start[name].shape[:-1] for name in names if name in start}
        self.places = {name: self._room(start[name].size) for name in self.shapes}
        self.state = slice(0, self._size)
        self.bends = self._room(self.arms)
        self.causes = slice(0, self._size)
        """All that the next probabilities depend on."""
        self.surprise = self._room(design.results * self.arms)
        self.changing = slice(0, self._size)
        self.kept = {n: [self._room(self.arms) for _ in range(1 + self.has_urn)] for n in sizes}
        self._arrives = np.asarray(schedule.timing.any(axis=(2, 3)))
        steps = np.arange(len(schedule.ends))
        self._last = np.maximum((self._arrives * steps).max(axis=1, initial=0), steps)
        most = ((steps[:, None] <= steps) & (steps <= self._last[:, None])).sum(axis=0)
        self._free = [self._room(self.arms).start for _ in range(most.max(initial=0))]
        self._waiting = np.zeros(len(steps), dtype=np.intp)
        """For each step, where its patients are in the vector."""
        self.moments = Moments(self._size)
        for name, place in self.places.items():
            self.moments.mean[place] = start[name].ravel()
        self._levels = np.zeros((len(design.factors), 1), dtype=np.intp)
        self._responses = 0.0
        self._first_total = start["balls"].sum() if self.has_urn else 0.0
        self.moments.covariance[self.bends, self.bends] = np.eye(self.arms)

    def _room(self, size: int) -> slice:
        self._size += size
        return slice(self._size - size, self._size)

    def _of_points(self, function: Callable[[State], Floats]) -> Function:
        def at(points: Floats) -> Floats:
            arrays = {n: points[p].reshape(*self.shapes[n], -1) for n, p in self.places.items()}
            return function(State(arrays, self.open)).reshape(-1, points.shape[1])

        return at

    def _line(self, function: Callable[[State], Floats], *, tangent: bool = False) -> Line:
        """Through a function of the state, flattened. An urn's are nearly straight."""
        mean, at = self.moments.mean[self.state], self._of_points(function)
        covariance = self.moments.covariance[self.state, self.state]
        if self.has_urn or tangent:
            return by_differences(at, mean, covariance, tangent=tangent)
        return by_quadrature(lambda points: at(self._as_counts(points)), mean, covariance)

    def _urn_line(self, function: Callable[[State], Floats]) -> Line:
        """Through shares of an urn whose total T is random, as it is when responses are late.

        The urns that are furthest from even are those that have had most responses, so the best
        slope has the size-biased mean of 1/T in place of 1/E T.
        """
        line = self._line(function)
        if not self.has_urn:
            return line
        balls = self.places["balls"]
        total, variance = (
            self.moments.mean[balls].sum(),
            self.moments.covariance[balls, balls].sum(),
        )
        if (added := total - self._first_total) < 1e-9 or variance < 1e-9:
            return line
        biased = total + min(variance / added, total)
        line.slopes[balls] *= min(total / biased * (1 + variance / biased**2), 1)
        return line

    def _as_counts(self, points: Floats) -> Floats:
        """Normal points, reshaped about the same mean. A target divides by counts, so it matters
        that they are skewed, and that none is negative or, for an arm's patients, near zero."""
        mean, assigned = self.moments.mean[self.state, None], self.places["assigned"]
        squares = (points - mean) ** 2 - self.moments.covariance.diagonal()[self.state, None]
        least = np.zeros_like(mean)
        least[assigned] = np.minimum(mean[assigned] / 2, np.maximum(mean[assigned] / 4, 1))
        above = np.maximum(points + _SKEW * squares / (np.abs(mean) + 1e-9) - least, 0)
        room = np.maximum(mean - least, 0)
        counts: Floats = least + above * room / (above.mean(axis=1, keepdims=True) + 1e-300)
        return counts

    def _chances(self, line: Line) -> tuple[Floats, Floats, Floats]:
        """The mean of some probabilities, their slopes by `causes`, and their covariance.

        In the first few patients an expansion can vary more than any probability could. Its slopes
        are then scaled down to the most that is possible.
        """
        mean = np.maximum(line.mean, 0) / np.maximum(line.mean, 0).sum()
        bends = square_root(line.leftover) if line.leftover.any() else line.leftover
        slopes = np.vstack([line.slopes, bends])
        spread = slopes.T @ self.moments.covariance[self.causes, self.causes] @ slopes
        scale = np.sqrt(mean + 1e-12)
        if (spread.diagonal() / scale**2).sum() > 1:
            excess = max(np.linalg.eigvalsh(spread / np.outer(scale, scale))[-1], 1)
            slopes, spread = slopes / math.sqrt(excess), spread / excess
        return mean, slopes, spread

    def _of_rule(self, state: State) -> Floats:
        return self.design.rule.probabilities(state, self.design.adapting(self.open), self._levels)

    def _in_force(self, state: State) -> Floats:
        if "held" in state.arrays:
            return shares(state.arrays["held"], self.design.adapting(self.open))
        return self._of_rule(state)

    def _guarded(self) -> Line:
        """The next patient's probabilities, after the burn-in."""
        design = self.design
        if not (self.has_urn and design.has_kinks):
            return self._urn_line(lambda state: design.guarded(self._in_force(state), self.open))
        # A floor or a cap is a kink, which an arm near it meets in some trials and not in others.
        mean, slopes, spread = self._chances(self._urn_line(self._in_force))
        line = by_quadrature(lambda chances: design.guarded(chances, self.open), mean, spread)
        return line._replace(slopes=slopes[self.state] @ line.slopes)

    def _age_bends(self, kept: float) -> None:
        """A bend is about the square of an estimate's error. As the responses grow from m to n,
        such a square keeps the correlation m/n with what it was."""
        same = np.eye(self.arms)
        change, noise = (kept - 1) * same, (1 - kept**2) * same
        self.moments.add(self.bends, np.zeros(self.arms), self.bends, change, noise)

    def _in_burn_in(self, state: State) -> Floats:
        places = places_left(state, self.design.burn_in_per_arm)
        return np.zeros_like(state.assigned) if places is None else shares(places, state.open)

    def _places_left(self, before: int) -> float:
        """In the burn-in's block, on average."""
        per_arm = self.design.burn_in_per_arm
        if before >= per_arm * self.arms:
            return 0
        left = np.maximum(per_arm - self.moments.mean[self.places["assigned"]], 0)
        return float(left @ arm_mask(self.open)[:, 0])

    def _renew_held(self, before: int, patients: int) -> None:
        design, held = self.design, self.places["held"]
        if (design.burn_in_per_arm * self.arms - before) % design.update_every < patients:
            mean, slopes, _ = self._chances(self._urn_line(self._of_rule))
            slopes[held] -= np.eye(self.arms)
            self.moments.add(held, mean - self.moments.mean[held], self.causes, slopes)

    def assign(self, step: int) -> None:
        before, given, moments = self.starts[step], self.schedule.given[step], self.moments
        patients = self.starts[step + 1] - before
        drawn, self.open = patients - given.sum(), self.schedule.open_arms(before)
        if "held" in self.places:
            self._renew_held(before, patients)
        if (left := self._places_left(before)) > 0.5:
            chances, slopes, spread = self._chances(self._line(self._in_burn_in, tangent=True))
            # Places are drawn without replacement.
            independent = drawn if drawn <= 1 else drawn * max(left - drawn, 0) / max(left - 1, 1)
        else:
            (chances, slopes, spread), independent = self._chances(self._guarded()), drawn
        # The draw's own noise is the mean of diag π − πᵀπ, which a varying π makes smaller.
        noise = independent * (np.diag(chances) - np.outer(chances, chances) - spread)
        self._waiting[step] = first = self._free.pop()
        theirs, counts = slice(first, first + self.arms), drawn * chances + given
        moments.add(theirs, counts, self.causes, drawn * slopes, noise)
        effect = np.zeros((self.arms, self.changing.stop))
        effect[:, self.places["assigned"]] = np.eye(self.arms)
        expected = self.schedule.responding(step)
        effect[:, self.surprise] = -(np.eye(self.arms)[:, None] * expected).reshape(self.arms, -1)
        moments.add(self.changing, counts @ effect, theirs, effect)
        # `observe` gives each count of responses a Poisson noise. A patient responds at most once,
        # so the noise is multinomial, and this is the difference.
        moments.covariance[theirs, theirs] -= np.diag(counts)

    def observe(self, step: int) -> None:
        """The responses that are recorded between this step and the next."""
        origins = np.flatnonzero(self._arrives[:, step])
        if len(origins):
            schedule, places = self.schedule, self._waiting[origins, None] + np.arange(self.arms)
            chances = schedule.arriving(origins, step)
            expected = (chances * self.moments.mean[places][:, None]).sum(axis=0)
            before, responses = self._responses, float(expected.sum())
            for part in self._parts(responses):
                self._take_in(places.ravel(), part * chances, part * expected)
            self._responses += responses
            if self._responses and (self.design.has_kinks or not self.has_urn):
                self._age_bends(before / self._responses)
        for done in self._waiting[self._last == step].tolist():
            self.moments.clear(slice(done, done + self.arms))
            self._free.append(done)

    def _parts(self, responses: float) -> list[float]:
        """Many responses at once are taken in parts, if each changes what the next one adds."""
        if not (self.has_urn and self.design.rule.reads_results and responses):
            return [1.0]
        parts, left = [], responses
        while left > 0:
            most = max(1.0, (self._responses + responses - left) / 32)
            part = left if left < 1.5 * most else most
            parts.append(part / responses)
            left -= part
        return parts

    def _take_in(self, sources: Ints, chances: Floats, expected: Floats) -> None:
        """`chances` is (steps, C, K), for each patient at `sources`. `expected` is (C, K)."""
        moments, cells, width = self.moments, expected.size, self.changing.stop
        expected, rule, urn = expected.ravel(), self.design.rule, self.design.urn
        # δ(responses) = δ(sources)·into_cells.
        into_cells = (np.eye(self.arms)[:, None] * chances[:, None]).reshape(len(sources), cells)
        effect = np.zeros((cells, width))
        """What one response in each cell adds to the vector."""
        effect[:, self.surprise] = np.eye(cells)
        by_state, drift = np.zeros((self.state.stop, width)), np.zeros(width)
        if rule.reads_results:
            effect[:, self.places["results"]] = np.eye(cells)
        if urn and rule.reads_results:
            balls = self.places["balls"]
            table, slopes, _ = self._line(urn.addition_table)
            effect[:, balls] = table.reshape(cells, self.arms)
            slopes = slopes.reshape(-1, cells, self.arms)
            by_state[:, balls] = expected @ slopes
            # Which arm responds is correlated with what the response adds.
            together = moments.covariance[self.state][:, sources] @ into_cells
            drift[balls] = np.einsum("wc,wck->k", together, slopes)
        elif urn:
            table = urn.addition_table(State({}, self.open))
            effect[:, self.places["balls"]] = table.reshape(cells, self.arms)
        moments.add(
            self.changing,
            expected @ effect + drift,
            np.append(np.arange(self.state.stop), sources),
            np.vstack([by_state, into_cells @ effect]),
            (effect.T * expected) @ effect,
        )

    def keep_shares(self, patients: int) -> None:
        place, assigned = self.kept[patients][0], self.places["assigned"]
        mean = self.moments.mean[assigned] / patients
        self.moments.add(place, mean, assigned, np.eye(self.arms) / patients)
        if urn := self.design.urn:
            self.open = self.schedule.open_arms(patients)
            mean, slopes, _ = self._chances(self._line(urn.composition))
            self.moments.add(self.kept[patients][1], mean, self.causes, slopes)

    def kept_shares(self) -> dict[int, list[Shares]]:
        """Fitting the rates takes away the part of each variance that U explains."""
        covariance, surprise = self.moments.covariance, self.surprise
        inverse = np.linalg.pinv(covariance[surprise, surprise], rcond=1e-9, hermitian=True)

        def of(place: slice) -> Shares:
            variance, shared = covariance.diagonal()[place], covariance[place, surprise]
            slopes = shared @ inverse
            fitted = variance - (slopes * shared).sum(axis=1)
            sd, fitted_sd = np.sqrt(np.maximum([variance, fitted], 0))
            return Shares(self.moments.mean[place], sd, fitted_sd, slopes)

        return {patients: [*map(of, places)] for patients, places in self.kept.items()}
