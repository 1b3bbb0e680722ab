"""The five urns' effects, worked out from docs/ledger.md and docs/designs.md alone."""

import json

import numpy as np


class Urn:
    """One stratum of a trial whose patients carry no flag."""

    def __init__(self, protocol):
        self.protocol, self.design, self.k = protocol, protocol["design"], len(protocol["arms"])
        covariate = self.design.get("covariate")
        self.levels = protocol["factors"][covariate] if covariate else [None]
        self.balls = np.array(self.design.get("initial_balls") or [1] * self.k, dtype=float)
        self.counts = np.zeros((len(self.levels), len(protocol["outcomes"]), self.k))
        self.open = np.ones(self.k, dtype=bool)

    def score(self, level, outcome, arm):
        if self.design["rule"] != "graded":
            return 1.0 if outcome == 0 else 0.0
        score = self.design["scores"][self.protocol["outcomes"][outcome]]
        score = score[self.levels[level]] if isinstance(score, dict) else score
        return score[arm] if isinstance(score, list) else score

    def additions(self, level, outcome, arm):
        if self.design["rule"] == "custom":
            return np.array(self.design["additions"][self.protocol["outcomes"][outcome]][arm])
        own, score = np.arange(self.k) == arm, self.score(level, outcome, arm)
        weights = 1.0 * (self.open & ~own)
        if self.design["rule"] == "bai-hu-shen":
            weights *= (self.counts[0, 0] + 1) / (self.counts[0].sum(axis=0) + 1)
        return score * own + (1 - score) * weights / weights.sum()

    def generating_matrix(self):
        levels, outcomes, _ = self.counts.shape
        rates = (self.counts + 0.5 / levels) / (self.counts.sum(axis=(0, 1)) + outcomes / 2)
        matrix = np.zeros((self.k, self.k))
        for cell, rate in np.ndenumerate(rates):
            matrix[cell[2]] += rate * self.additions(*cell)
        return matrix / (matrix.sum() / self.k or 1)


def verify_urns(lines):
    """Returns how many urns were checked, or raises."""
    patients, fed, checked = {}, {}, 0
    for entry in (json.loads(line)["entry"] for line in lines):
        kind, body, effect = entry["kind"], entry["body"], entry["effect"]
        if kind == "created":
            protocol = body["protocol"]
            urn = Urn(protocol)
        elif kind in ("assigned", "entered"):
            level = urn.levels.index(body["factors"].get(protocol["design"].get("covariate")))
            patients[body["patient"]] = (level, protocol["arms"].index(body["arm"]))
        elif kind == "arm_dropped":
            urn.open[protocol["arms"].index(body["arm"])] = False
        elif kind in ("responded", "corrected"):
            if body["patient"] in fed:
                cell, added = fed.pop(body["patient"])
                urn.counts[cell] -= 1
                urn.balls -= added
            level, arm = patients[body["patient"]]
            cell = (level, protocol["outcomes"].index(body["outcome"]), arm)
            fed[body["patient"]] = (cell, added := urn.additions(*cell))
            urn.counts[cell] += 1
            urn.balls += added
            np.testing.assert_allclose(effect["added"], added, atol=1e-8)
        for record in effect.get("urns", []):
            np.testing.assert_allclose(record["state"]["balls"], urn.balls, atol=1e-8)
            matrix = record["generating_matrix"]
            np.testing.assert_allclose(matrix, urn.generating_matrix(), atol=1e-8)
            checked += 1
    return checked
