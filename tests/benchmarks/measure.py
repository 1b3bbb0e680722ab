"""Timing, and printing a figure beside its target."""

import statistics
import time


def seconds(work, clock=time.perf_counter):
    start = clock()
    work()
    return clock() - start


def medians(rounds, **works):
    """Each work's median time. They take turns, so that a busy moment slows all alike."""
    times = [[seconds(work) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, map(statistics.median, zip(*times, strict=True)), strict=True))


def figure(name, value, at_most=None, at_least=None):
    target = ""
    if at_most is not None or at_least is not None:
        met = (at_most is None or value <= at_most) and (at_least is None or value >= at_least)
        bound = f"at most {at_most}" if at_least is None else f"at least {at_least}"
        target = f"  ({bound}: {'met' if met else 'MISSED'})"
    print(f"{name}: {value:,.4g}{target}", flush=True)
