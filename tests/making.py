"""Protocols and trials for tests."""

import os
import random
import sqlite3
from contextlib import closing

import psycopg
import pytest

from randomizer.ledger.events import Assigned

GRADED = {"scores": {"cured": 1.0, "improved": 0.5, "failed": 0.0}}
WITHOUT_REPLACEMENT = {"additions": {"success": [[1, 0], [0, 1]], "failure": [[-1, 2], [2, -1]]}}
CYCLE = {
    "additions": {
        "success": [[1, 0, 0], [0, 1, 0], [0, 0, 1]],
        "failure": [[-1, 2, 0], [0, -1, 2], [2, 0, -1]],
    }
}
EVERY_RULE = {
    "play-the-winner": {"arms": 2},
    "wei": {"initial_balls": [1, 2, 0.5]},
    "bai-hu-shen": {"burn_in": 6, "min_probability": 0.15},
    "graded": {
        "covariate": "sex",
        "scores": {"cured": 1.0, "improved": {"f": 0.3, "m": [0.5, 0.6, 0.7]}, "failed": 0.0},
    },
    "custom": CYCLE,
    "drop-the-loser": {},
    "doubly-adaptive-coin": {"target": "neyman", "gamma": 1.5},
    "erade": {"target": "urn", "burn_in": 3},
    "thompson": {"prior": [0.5, 0.5], "power": 0.5},
    "external": {"burn_in": 3},
    "complete": {"ratio": [1, 2, 2]},
    "permuted-blocks": {"ratio": [1, 1, 2], "block_sizes": [4, 8]},
    "minimization": {"balance": ["site", "sex"]},
}
"""Settings that exercise each rule, for a protocol with FACTORS."""
FACTORS = {"factors": {"site": ["Leeds", "Lyon"], "sex": ["f", "m"]}}
ENDPOINTS = {
    "alive": {"kind": "category", "outcomes": ["dead", "alive"], "success_outcomes": ["alive"]},
    "function": {
        "kind": "category",
        "label": "Function at day 90",
        "outcomes": ["dead", "home", "hospital"],
        "success_outcomes": ["home"],
        "utilities": [0, 1, 0.4],
    },
    "score": {"kind": "number", "label": "Change in score", "better": "lower", "range": [-24, 24]},
    "survival": {"kind": "time", "label": "Time to death", "better": "higher"},
}
"""One of each kind."""
PLANS = {
    "alive": {"success_rates": [0.45, 0.3, 0.35]},
    "function": {
        "outcome_rates": {
            "dead": [0.4, 0.6, 0.5],
            "home": [0.3, 0.2, 0.2],
            "hospital": [0.3, 0.2, 0.3],
        }
    },
    "score": {"means": [2, 6, 4], "sds": [8, 5, 6]},
    "survival": {"median_days": [300, 150, 200], "follow_up_days": 400},
}


def measuring(*names, rule="complete", arms=3, top=None, plan=None, **design):
    """A protocol with these of ENDPOINTS. The first feeds the rule, and the last is primary."""

    def cut(value):
        if isinstance(value, dict):
            return {key: cut(item) for key, item in value.items()}
        return value[:arms] if isinstance(value, list) else value

    planning = cut(PLANS[names[0]] | {name: PLANS[name] for name in names[1:]}) | (plan or {})
    own = {"endpoints": {name: ENDPOINTS[name] for name in names}, "planning": planning}
    own |= {"analysis": {"endpoint": names[-1]}, "control": "A"}
    return protocol(rule, arms, own | (top or {}), **design)


def protocol(rule="wei", arms=3, top=None, rates=None, **design):
    """A protocol as a mapping. `top` holds keys outside the design table."""
    made = {
        "name": "test",
        "arms": list("ABCDEFGH"[:arms]) if isinstance(arms, int) else arms,
        "max_patients": 100_000,
        "design": {"rule": rule, **design},
        **(top or {}),
    }
    if rates is not None:
        key = "outcome_rates" if isinstance(rates, dict) else "success_rates"
        made["planning"] = {key: rates, **made.get("planning", {})}
    return made


def toml(table):
    """A mapping as TOML text."""

    def value(v):
        if isinstance(v, dict):
            return "{" + ", ".join(f"{value(k)} = {value(x)}" for k, x in v.items()) + "}"
        if isinstance(v, list | tuple):
            return "[" + ", ".join(map(value, v)) + "]"
        if isinstance(v, str):
            return '"' + v.replace("\\", "\\\\").replace('"', '\\"') + '"'
        return str(v).lower()

    return "".join(f"{value(key)} = {value(v)}\n" for key, v in table.items())


def enrol(trial, patients, rates=(0.7, 0.5, 0.3), seed=0, lag=0, first=1):
    """Assign patients, each of whom responds after `lag` later ones have been assigned."""
    chance, waiting, plan = random.Random(seed), [], trial.protocol
    for number in range(first, first + patients):
        factors = {name: chance.choice(levels) for name, levels in plan.factors.items()}
        answers = {name: chance.random() < 0.3 for name in plan.questions or ()}
        if len(plan.arms) - len(plan.barred_for(factors, answers)) < 2:
            answers = dict.fromkeys(answers, False)
        allocation = trial.assign(f"P{number}", factors, answers=answers)
        won = chance.random() < rates[plan.arms.index(allocation.arm) % len(rates)]
        waiting.append((allocation.patient, won))
        if len(waiting) > lag:
            patient, won = waiting.pop(0)
            for name, endpoint in plan.by_name.items():
                outcome, censored = some_value(endpoint, won, chance)
                trial.respond(patient, outcome, endpoint=name, censored=censored)
    return trial


def some_value(endpoint, good, chance):
    """An outcome of one of ENDPOINTS or of a plain protocol, and whether it is censored."""
    if not endpoint.named:
        return endpoint.outcomes[0 if good else -1], False
    if endpoint.kind == "category":
        return (endpoint.ranked[0] if good else chance.choice(endpoint.ranked[1:])), False
    if endpoint.kind == "number":
        value, (low, high) = (
            chance.uniform(-20, 4) if good else chance.uniform(-4, 20),
            endpoint.range or (-24, 24),
        )
        return round(value * (high - low) / 48 + (high + low) / 2, 1), False
    return chance.randint(200, 400) if good else chance.randint(0, 250), good


def connect(db):
    """A connection that goes behind the product's back."""
    if "://" in str(db):
        return closing(psycopg.connect(db, autocommit=True))
    return closing(sqlite3.connect(db, isolation_level=None))


def sql(db, *statements):
    """Returns the last statement's rows."""
    with connect(db) as connection:
        for statement in statements:
            cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def unguard(db):
    """Remove the triggers, as whoever owns a database can."""
    if "://" in str(db):
        sql(db, "DROP FUNCTION ledger_refuse CASCADE")
    else:
        sql(db, *(f"DROP TRIGGER ledger_no_{step}" for step in ("update", "delete", "replace")))


def unavailable(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def eventful(trial):
    """Gives a new trial, with FACTORS and three arms, an entry of nearly every kind."""
    blind = trial.protocol.double_blind
    if blind:
        trial.remove_kit(trial.generate_kits(12)[0].code, "Vial broken")
    enrol(trial, 6, lag=2)
    trial.correct("P1", "missing", "Entered for the wrong visit")
    trial.flag("P2", "duplicate", "The same person as P3")
    trial.correct_factor(
        "P3", "sex", "m" if trial.history("P3")[0].factors["sex"] == "f" else "f", "Misread"
    )
    trial.enter("É-7", "B", "Envelope", {"site": "Lyon", "sex": "f"}, date="2020-01-02")
    if blind:
        trial.replace_kit("P4", trial.history("P4")[0].kit, "Vial dropped")
    trial.pause("Board meeting")
    trial.drop_arm("C", "Board advice")
    trial.resume()
    trial.add_level("site", "Turin", "Amendment")
    trial.raise_size(trial.protocol.max_patients + 1, "Amendment")
    trial.replace_key("Routine")
    if blind:
        trial.generate_kits(5, "Turin")
        trial.unblind("P4", "Suspected overdose")
    return enrol(trial, 3, first=8)


def force(trial, arms, outcomes):
    """Enrol patients whose draws fall on the given arms, as a broken generator might."""
    for number, (arm, outcome) in enumerate(zip(arms, outcomes, strict=True), 1):
        with trial.engine.writing() as writer:
            weights, k = writer.trial_state.weights({}), trial.protocol.arms.index(arm)
            draw = ((2 * sum(weights[:k]) + weights[k]) << 255) // sum(weights)
            event = Assigned(
                patient=f"P{number}",
                number=number,
                arm=arm,
                factors={},
                weights=weights,
                draw=f"{draw:064x}",
            )
            writer.append(event)
            writer.respond(f"P{number}", outcome)
    trial.key_file.unlink()
    return trial
