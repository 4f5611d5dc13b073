"""How the benchmarks take time and memory."""

import resource
import sys
import time


def timed(work, repeats=1):
    """The shortest time, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def best_rates(*works, rounds=15):
    """The highest rate of each, in CPU time. A work returns how much it did. They take turns, so drift hits all."""
    rates = [0.0] * len(works)
    for _ in range(rounds):
        for index, work in enumerate(works):
            start = time.process_time()
            rates[index] = max(rates[index], work() / (time.process_time() - start))
    return rates


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
