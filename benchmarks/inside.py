"""Measurements that look inside the program. Each needs a process of its own."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_CORES = (16, 128)


def parallel_bounds(place: Path) -> str:
    """Time every task on one thread. On more, a batch of tasks takes its share of their sum, or its longest task."""
    start = time.perf_counter()
    from avism_cli.runtime import progress, threads

    stages, seconds, batches = ["start-up and the rest"], defaultdict(float), defaultdict(list)

    @contextmanager
    def stage(name: str) -> Iterator[None]:
        began = time.perf_counter()
        stages.append(name)
        yield
        seconds[stages.pop()] += time.perf_counter() - began

    def each(task: Callable[[Any], Any], items: Sequence[Any], label: str = "") -> list[Any]:
        results, times = [], [0.0]
        for item in items:
            began = time.perf_counter()
            results.append(task(item))
            times.append(time.perf_counter() - began)
        if len(items) > 1:
            batches[stages[-1]].append((sum(times), max(times)))
        return results

    progress.stage, threads.each = stage, each
    from avism_cli import run

    run(place / "config/voids.dat", threads=1)
    total = time.perf_counter() - start
    seconds[stages[0]] = total - sum(seconds.values())
    serial = {name: value - sum(whole for whole, _ in batches[name]) for name, value in seconds.items()}
    lines = [f"{total:.1f} s on one thread, of which serial:"]
    lines += [f"  {name:<24}{value / total:6.1%}" for name, value in serial.items() if value > 0.001 * total]
    lines.append(f"  {'all':<24}{sum(serial.values()) / total:6.1%}")
    for cores in _CORES:
        shared = sum(max(whole / cores, longest) for batch in batches.values() for whole, longest in batch)
        lines.append(f"  at most {total / (sum(serial.values()) + shared):.1f} times faster on {cores} cores")
    return "\n".join(lines)
