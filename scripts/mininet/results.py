"""Write the tables and plots, and decide whether the experiment passed."""

import csv
import json
import sys
from dataclasses import asdict, astuple, dataclass
from pathlib import Path
from typing import Callable, Iterable, Sequence

import drawing
from layout import Edge, Layout
from options import NGINX, PLAIN, Options
from shell import Failure, run

PLOT_COLUMNS = ["panel", "series", "x_axis", "x", "y_axis", "y"]


@dataclass
class Run:
    """A row of results.json. docs/experiments.md explains each field."""
    scheme: str
    cache_percent: float
    viewers: int
    intact: int
    stalls: int
    stalled_viewers: int
    slowest_startup_seconds: float
    measured_bytes: int
    predicted_bytes: int
    fill_bytes: int
    wan_link_bytes: int
    lan_bytes: int
    idle_site_bytes: int
    cost: float
    beta: float
    seconds: float
    seed: int
    modelled_cost: float
    span_seconds: float
    warm_up_seconds: float
    peak_cache_percent: float


@dataclass
class Load:
    """What a WAN link has carried away from the origin."""
    above: str
    below: str
    size: int


@dataclass
class Measured:
    run: Run
    loads: list[Load]
    trunk_bytes: dict[Edge, int]
    timeline: list[int]  # what the origin has sent in each second


def show(measured: list[Measured]) -> None:
    if len(measured) == 1:
        print(f"{'scheme':9} {'cache':>6} {'seed':>4} {'intact':>9} {'stalls':>6} {'origin MB':>10} {'predicted':>10} {'off by':>7} {'idle MB':>8} "
              f"{'cost':>7} {'modelled':>8}")
    r = measured[-1].run
    off_by = f"{r.measured_bytes / r.predicted_bytes - 1:+z.1%}" if r.predicted_bytes else "-"
    print(f"{r.scheme:9} {r.cache_percent:5g}% {r.seed:4} {f'{r.intact}/{r.viewers}':>9} {r.stalls:6} {r.measured_bytes / 1e6:10.1f} "
          f"{r.predicted_bytes / 1e6:10.1f} {off_by:>7} {r.idle_site_bytes / 1e6:8.1f} {r.cost:7.1f} "
          f"{r.modelled_cost:8.1f}", flush=True)


def explain(o: Options) -> None:
    print(f"The cost is the mean number of streams on the WAN, plus {o.cp:g} times those on the LANs. The modelled one prices the WAN as the paper does.",
          file=sys.stderr)
    if not o.warm_up and not o.quick:
        print("The prediction does not follow a cold start, so it can be far off on a short run. --warm-up measures the steady state.", file=sys.stderr)


def write_table(path: Path, header: list[str], rows: Iterable[Sequence[str | float]]) -> None:
    with open(path, "w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])


def save(o: Options, layout: Layout, measured: list[Measured]) -> None:
    runs = [m.run for m in measured]
    (o.out / "results.json").write_text(json.dumps([asdict(r) for r in runs], indent=2) + "\n")
    write_table(o.out / "results.csv", list(asdict(runs[0])), map(astuple, runs))
    write_table(o.out / "links.csv", ["scheme", "cache_percent", "seed", "from", "to", "bytes"],
                ((m.run.scheme, m.run.cache_percent, m.run.seed, *astuple(load)) for m in measured for load in m.loads))
    costs: dict[str, Callable[[Run], float]] = {"cost, streams": lambda r: r.cost}
    if any(r.idle_site_bytes for r in runs):
        costs["to sites with no viewers, MB"] = lambda r: r.idle_site_bytes / 1e6
    by_cache(o, runs, "cost", costs)
    by_cache(o, runs, "origin", {"origin's port, MB": lambda r: r.measured_bytes / 1e6, "predicted, MB": lambda r: r.predicted_bytes / 1e6})

    # The other two pictures have room for one run of each scheme: that with the first seed and the largest cache.
    shown = {m.run.scheme: m for m in measured if m.run.seed == o.seed}
    (o.out / "network.svg").write_text(drawing.draw(layout, {f"{name}, caches of {m.run.cache_percent:g}%": m.trunk_bytes for name, m in shown.items()}))
    plot(o, "time", [("", name, "seconds", second, "origin's port, Mb/s", size * 8 / 1e6)
                     for name, m in shown.items() for second, size in enumerate([0, *m.timeline])])


def by_cache(o: Options, runs: list[Run], name: str, panels: dict[str, Callable[[Run], float]]) -> None:
    """Plot each panel's value against the cache size. Plain unicast has no cache, so it is a horizontal line."""
    plot(o, name, [
        ("", r.scheme, "cache, % of the library", cache, label, value(r))
        for label, value in panels.items() for r in runs for cache in (sorted({0.0, *o.cache}) if r.scheme == PLAIN else [r.cache_percent])
    ])


def plot(o: Options, name: str, rows: Iterable[Sequence[str | float]]) -> None:
    write_table(o.out / f"{name}.csv", PLOT_COLUMNS, rows)
    run("patchcast", "figures", "--from", str(o.out / f"{name}.csv"), "--out", str(o.out))


def judge(o: Options, measured: list[Measured]) -> None:
    """Fail unless every viewer got every byte. With --quick, an unimpaired network and the paper's viewers, also check the prediction."""
    exact = o.quick and not (o.loss or o.link_rate or o.delay or o.fail or o.log) and o.memory == "0" and o.habits == "paper"
    for r in (m.run for m in measured):
        if r.intact < r.viewers and not (o.fail or r.scheme in (PLAIN, NGINX) and o.link_rate):
            raise Failure(f"under {r.scheme}, {r.viewers - r.intact} viewers did not get every byte")
        if exact and r.scheme != NGINX and (r.stalls > 0 or abs(r.measured_bytes / r.predicted_bytes - 1) > 0.05):
            raise Failure(f"under {r.scheme}, a viewer stalled or the origin is over 5% off the prediction")
