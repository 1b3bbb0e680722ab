"""Timing, and printing a figure beside its target."""

import statistics
import subprocess
import sys
import time


def seconds(work, clock=time.perf_counter):
    start = clock()
    work()
    return clock() - start


def command_cost(*words, status=0):
    """A command's seconds, and the peak megabytes of its largest process."""
    # Started by a small process, since a child's peak begins at its parent's.
    runner = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "done = subprocess.run(sys.argv[1:], capture_output=True);"
        "memory = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss;"
        "print(done.returncode, time.perf_counter() - start, memory / 1e3)"
    )
    command = [sys.executable, "-c", runner, sys.executable, "-m", "randomizer", *words]
    found, took, memory = map(float, subprocess.check_output(command).split())
    assert found == status
    return took, memory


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
