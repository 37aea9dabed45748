"""Whether the agent's memory grows over a long stream, and what it costs when idle."""

import time
from collections.abc import Iterator

from benchmarks.speed import loggers
from benchmarks.speed.gateway import Gateway
from benchmarks.speed.processes import wait_until_idle, with_workers
from benchmarks.speed.table import Row, power_of_ten


def rows(quick: bool) -> Iterator[Row]:
    messages, idle_seconds = (10**4, 3) if quick else (10**6, 30)
    logger, sizes = loggers.beam(messages), []
    with Gateway(logger.site) as gateway, gateway.agent() as agent:
        gateway.wait(logger.asset, bool)
        for tenths in (1, 3, 3, 3):
            for _ in range(5 * tenths):
                gateway.send(logger.asset, logger.messages(messages // 50))
                gateway.settle(logger)
            gateway.fetch("", "assets/beam", "metrics")
            wait_until_idle(agent)
            time.sleep(7)  # for an idle worker to end
            sizes.append(sum(each.memory_info().rss for each in with_workers(agent)) / 1e6)
        idle = agent.cpu_percent(idle_seconds) / 100
    counts = f"{power_of_ten(messages)} messages, against {power_of_ten(messages // 10)}"
    what = f"Memory with the dashboard and any workers, after {counts}"
    ratio = f"{sizes[-1] / sizes[0]:.2f} times; at most {max(sizes):.0f} MB"
    yield Row(what, f"{sizes[-1]:.0f} MB", f"{sizes[0]:.0f} MB", ratio, "flat, 150 MB")
    yield Row("CPU when idle", f"{idle:.2%} of a core")
