"""Wait, while viewers come, until the control loop and the caches have settled."""

import sys
import time
from itertools import zip_longest

from daemons import REPLAN_SECONDS, Daemons, Reading
from workload import Audience

MIN_REQUESTS = 100  # a loop that has seen fewer may be calm only for want of evidence
MAX_CHANGE = 0.05  # the share of the caches that may change between two readings
MAX_READINGS = 10


def interval(audience: Audience, length: float) -> float:
    """Return the time between readings. It is at least a video's length, so that by then as many viewers leave as come."""
    return max(length, 2 * REPLAN_SECONDS, audience.seconds * min(1, MIN_REQUESTS / audience.viewers))


def settle(daemons: Daemons, audience: Audience, length: float) -> Reading:
    """Read the daemons at intervals, and return the first reading that is like the one before."""
    last = daemons.read()
    for _ in range(MAX_READINGS):
        time.sleep(interval(audience, length))
        before, last = last, daemons.read()
        moved = sum(abs(a - b) for a, b in zip_longest(before.held, last.held, fillvalue=0))
        if last.origin["plan"] == before.origin["plan"] and moved <= MAX_CHANGE * daemons.cache_size * len(daemons.caches):
            return last
    print(f"The caches have not settled in {MAX_READINGS} looks, and are measured as they are.", file=sys.stderr)
    return last
