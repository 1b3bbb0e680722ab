"""The two tests' level, power and coverage. It is the part `comparisons` of the calibration."""

from itertools import product

from joblib import Parallel, delayed

from randomizer import load_protocol
from randomizer.protocol.cautions import optimistic_test
from randomizer.scenarios.population import Population
from tests.comparisons import error_rates
from tests.making import FACTORS, measuring, protocol

TRIALS = 20_000
LOOKS = {"spending": "obrien-fleming", "looks": [0.2, 0.4, 0.6, 0.8]}
THOMPSON = {"rule": "thompson", "burn_in": 20, "min_probability": 0.1}
HELD = THOMPSON | {"update_every": 5}
BY_SITE = {"stratify_by": ["site"]}


def sites(number):
    return {"factors": {"site": [f"S{n}" for n in range(number)]}}


RATES = [
    ("play-the-winner", {"rule": "play-the-winner"}, 200, {}),
    ("Bai–Hu–Shen, three arms", {"rule": "bai-hu-shen", "arms": 3, "burn_in": 30}, 300, {}),
    ("drop-the-loser", {"rule": "drop-the-loser"}, 200, {}),
    ("Thompson", THOMPSON, 200, {}),
    ("blocks", {"rule": "permuted-blocks"}, 200, {}),
    ("minimization", {"rule": "minimization"}, 200, FACTORS),
    ("blocks at 50 sites", {"rule": "permuted-blocks", **BY_SITE}, 200, sites(50)),
    ("play-the-winner at 20 sites", {"rule": "play-the-winner", **BY_SITE}, 200, sites(20)),
    ("Wei, the arm dropped halfway", {"rule": "wei", "arms": 3}, 450, {}),
]
"""Each design's name, keys, size and further protocol keys."""
SCORES = ({"means": [0, 0], "sds": 5}, {"means": [0, -2]}, -3)
TIMES = ({"median_days": [200, 200]}, {"median_days": [200, 330]}, 100)
OTHERS = [
    ("graded urn, a number", "score", {"rule": "graded"}, *SCORES),
    ("Thompson, a number", "score", HELD, *SCORES),
    ("Thompson, a time", "survival", HELD, TIMES[0] | {"patients_per_day": 0.2}, *TIMES[1:]),
    ("Thompson, a time known at once", "survival", HELD, *TIMES),
]
"""The same with its endpoint, its null, its alternative and a drift for the better."""


def drifting(change):
    return {"drift": {"kind": "linear", "change": change}} if change else {}


def population(made, patients):
    made = load_protocol(made)
    return Population(made, made.planning, "", patients)


def settings():
    """Each row's name, condition, population and any drop."""
    for name, design, patients, top in RATES:
        design, drop = {"arms": 2} | design, (225, 1) if "dropped" in name else None
        for what, first, second, change in (
            ("none", 0.5, 0.5, 0),
            ("up", 0.35, 0.35, 0.3),
            ("down", 0.65, 0.65, -0.3),
            ("power", 0.4, 0.6, 0),
            ("power, up", 0.25, 0.45, 0.3),
        ):
            rates = [first, second, first][: design["arms"]]
            # Doubled for three arms, so that each comparison has 2.5%.
            looks = LOOKS | {"alpha": 0.025 * (design["arms"] - 1)}
            own = top | {"planning": drifting(change), "monitoring": looks}
            yield name, what, population(protocol(top=own, rates=rates, **design), patients), drop
    for name, endpoint, design, null, better, size in OTHERS:
        for what, plan in (
            ("none", null),
            ("up", null | drifting(size)),
            ("down", null | drifting(-size)),
            ("power", null | better),
        ):
            events = {"events": 140} if endpoint == "survival" else {}
            made = measuring(
                endpoint, arms=2, plan=plan, top={"monitoring": LOOKS | events}, **design
            )
            yield name, what, population(made, 200), None
    for name, design in (("blocks", {"rule": "permuted-blocks"}), ("Thompson", HELD)):
        top = {"analysis": {"margin": 0.1}, "monitoring": LOOKS}
        for what, rates, change in (
            ("none", [0.7, 0.6], 0),
            ("up", [0.55, 0.45], 0.3),
            ("down", [0.85, 0.75], -0.3),
            ("power", [0.7, 0.7], 0),
        ):
            made = protocol(arms=2, top=top | {"planning": drifting(change)}, rates=rates, **design)
            yield f"{name}, at a margin of 0.1", what, population(made, 400), None
    yield from platforms()
    yield from times()
    yield from extremes()
    yield from floors()


def platforms():
    """A third arm joins halfway; or the second is barred to the 40% who do 30 points worse."""
    looks = LOOKS | {"alpha": 0.025}
    joins = {"joins": [{"arm": "C", "at": 0.5}]}
    sicker = {"mix": {"risk": [0.6, 0.4]}, "effects": {"risk": {"high": -0.3}}}
    barred = {"factors": {"risk": ["low", "high"]}, "barred": {"B": {"risk": ["high"]}}}
    designs = {"Wei": {"rule": "wei"}, "Thompson": HELD, "blocks": {"rule": "permuted-blocks"}}
    for name, design in designs.items():
        for what, control, arm, change in (
            ("none", 0.5, 0.5, 0),
            ("up", 0.35, 0.35, 0.3),
            ("down", 0.65, 0.65, -0.3),
            ("power", 0.4, 0.6, 0),
        ):
            top = {"planning": joins | drifting(change), "monitoring": looks}
            made = protocol(arms=2, top=top, rates=[control, control, arm], **design)
            yield f"{name}, the arm joins halfway", what, population(made, 600), None
        for what, control, arm, change in (
            ("none", 0.65, 0.65, 0),
            ("up", 0.5, 0.5, 0.3),
            ("power", 0.55, 0.75, 0),
        ):
            top = barred | {"planning": sicker | drifting(change)}
            top["monitoring"] = looks | {"alpha": 0.05}
            made = protocol(top=top, rates=[control, arm, control], **design)
            yield f"{name}, the arm barred to the sicker", what, population(made, 500), None


def times():
    """More on a time: with equal arms, in small strata, and at a hazard ratio of 1.3."""
    blocks, looks = {"rule": "permuted-blocks"}, {"monitoring": LOOKS | {"events": 140}}
    null, better, _ = TIMES
    behind, margin = {"median_days": [260, 200]}, {"analysis": {"margin": 1.3}}
    for name, design, top, plans in (
        ("blocks, a time", blocks, {}, (null, better)),
        ("blocks at 20 sites, a time", blocks | BY_SITE, sites(20), (null, better)),
        ("Thompson, a time known at once, a margin of 1.3", HELD, margin, (behind, null)),
    ):
        for what, plan in (("none", plans[0]), ("power", plans[1])):
            made = measuring("survival", arms=2, plan=plan, top=looks | top, **design)
            yield name, what, population(made, 200), None


def extremes():
    """A margin of 0.1, where the control's rate is 0.97 in one stratum and 0.12 in the other."""
    top = {"factors": {"risk": ["low", "high"]}, "analysis": {"margin": 0.1}, "monitoring": LOOKS}
    top["planning"] = {"effects": {"risk": {"high": -0.85}}}
    for ratio in ([1, 1], [9, 1], [1, 9]):
        name = f"complete at {ratio[0]}:{ratio[1]}, extreme strata, a margin of 0.1"
        for what, arm in (("none", 0.87), ("power", 0.97)):
            made = protocol("complete", 2, top, [0.97, arm], ratio=ratio, stratify_by=["risk"])
            yield name, what, population(made, 200), None


def floors():
    """Thompson sampling with other floors, and at margins of about one standard error, where its
    level is highest."""

    def made(endpoint, plan, margin, floor, arms=2):
        looks = LOOKS | {"alpha": 0.025 * (arms - 1)}
        top = {"monitoring": looks | ({"events": 140} if endpoint == "survival" else {})}
        top |= {"analysis": {"margin": margin}} if margin else {}
        design = HELD | {"min_probability": floor, "arms": arms, "top": top}
        if endpoint:
            return measuring(endpoint, plan=plan, **design)
        return protocol(rates=plan + plan[1:] * (arms - 2), **design)

    rates, scores = ([0.55, 0.475], [0.55, 0.55]), ({"means": [0, 0.75], "sds": 5}, SCORES[0])
    at_once = ({"median_days": [260, 200]}, TIMES[0])
    late = [plan | {"patients_per_day": 0.2} for plan in at_once]
    for name, endpoint, plans, margin, some, arms in (
        ("", None, ([0.5, 0.5], [0.4, 0.6]), None, (0, 0.2), 2),
        (", a margin of 0.075", None, rates, 0.075, (0, 0.1, 0.2), 2),
        (", three arms, a margin of 0.075", None, rates, 0.075, (0, 0.167), 3),
        (", a number, a margin of 0.15 SD", "score", scores, 0.75, (0.1, 0.2), 2),
        (", a time, a margin of 1.3", "survival", late, 1.3, (0.1, 0.2), 2),
        (", a time known at once", "survival", (TIMES[0], TIMES[1]), None, (0,), 2),
        (", a time known at once, a margin of 1.3", "survival", at_once, 1.3, (0.2,), 2),
        (", rates of 0.8", None, ([0.8, 0.8], [0.7, 0.87]), None, (0.1, 0.2), 2),
    ):
        for floor, (what, plan) in product(some, zip(("none", "power"), plans, strict=True)):
            one = population(made(endpoint, plan, margin, floor, arms), 200)
            yield f"Thompson{name}, a floor of {floor}", what, one, None
    for what, rate, change in (
        ("up", 0.35, 0.3),
        ("down", 0.65, -0.3),
        ("up, from 0.65", 0.65, 0.3),
    ):
        drifts = made(None, [rate, rate], None, 0.2)
        drifts["planning"] |= drifting(change)
        yield "Thompson, a floor of 0.2", what, population(drifts, 200), None


def cells(found, what):
    """Pooled, then by period. A figure by period is in bold if it misses its aim."""
    for figure in ("rejects", "covers", "crosses"):
        pooled, periods = (100 * found[test][figure] for test in ("pooled", "periods"))
        missed = periods < 92.5 if figure == "covers" else periods > 3.2 and "power" not in what
        yield from (f"{pooled:.1f}", f"**{periods:.1f}**" if missed else f"{periods:.1f}")


def label(name, protocol):
    """With a dagger if the protocol gets a warning even with the test by period."""
    return name + " †" * bool(optimistic_test(protocol, protocol.analysis.but(test="periods")))


def main(trials=TRIALS):
    rows = list(settings())
    jobs = (
        delayed(error_rates)(one, trials, seed, drop) for seed, (*_, one, drop) in enumerate(rows)
    )
    results = Parallel(-1, return_as="generator", batch_size=1)(jobs)
    for (name, what, one, _), found in zip(rows, results, strict=True):
        row = [label(name, one.protocol), str(one.patients), what, *cells(found, what)]
        print("|", " | ".join(row), "|", flush=True)
