"""The experiment's command-line options."""

import argparse
import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Callable

SCHEMES = ["baseline", "dynamic", "unicast", "merge"]
PLAIN = "plain"  # the reference run: every viewer fetches by unicast from the origin, with no cache
NGINX = "nginx"  # each site has nginx as a cache of slices, and its viewers play over plain HTTP
MAX_SITES, MAX_VIDEOS = 200, 1000


@dataclass
class Options:
    out: Path
    quick: bool
    cli: bool
    capture: bool
    bin: Path | None
    routers: bool
    topology: Path | None
    origin_at: str | None
    sites_at: str | None
    sites: int | None
    idle: int | None
    fanout: int
    link_rate: float | None
    loss: float
    delay: float
    fail: str | None
    fail_at: float
    fail_for: float
    log: Path | None
    habits: str
    warm_up: bool
    repeat: int
    videos: int
    length: float
    bitrate: float
    viewers: int
    demand: float
    zipf: float
    seed: int
    schemes: list[str]
    cache: list[float]
    threshold: float | None
    memory: str
    cp: float


def number(low: float, high: float, unit: str = "") -> Callable[[str], float]:
    def read(text: str) -> float:
        try:
            value = float(text.removesuffix(unit))
        except ValueError:
            value = low - 1
        if not low <= value <= high:
            raise argparse.ArgumentTypeError(f"{text!r} is not from {low:g}{unit} to {high:g}{unit}")
        return value
    return read


def whole(low: int, high: int) -> Callable[[str], int]:
    def read(text: str) -> int:
        if not text.isdecimal() or not low <= int(text) <= high:
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {low} to {high}")
        return int(text)
    return read


def shares(text: str) -> list[float]:
    return sorted({number(0, 100, "%")(part) for part in text.split(",")})


def schemes(text: str) -> list[str]:
    for name in text.split(","):
        if name not in [*SCHEMES, NGINX, PLAIN]:
            raise argparse.ArgumentTypeError(f"no scheme {name!r}: choose from {', '.join([*SCHEMES, NGINX])}")
    return [name for name in text.split(",") if name != PLAIN]


def parse() -> Options:
    parser = argparse.ArgumentParser(description="Measure the real Patchcast daemons in Mininet.", formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    add = parser.add_argument
    add("--out", type=Path, default=Path("results"), metavar="DIR", help="where plots, tables and logs go")
    add("--quick", action="store_true", help="a small run of every scheme, checked against the prediction")
    add("--rerun", type=Path, metavar="FILE", help="take the options from an earlier run's run.json; any that are given here come first")
    add("--cli", action="store_true", help="start the daemons, with the first scheme and the last cache, and give the Mininet prompt")
    add("--capture", action="store_true", help="keep each run's multicast at the origin's port as a pcap file")
    add("--bin", type=Path, metavar="DIR", help="where the commands are (None: build them)")
    add = parser.add_argument_group("the network").add_argument
    add("--routers", action="store_true", help="make the WAN of FRR routers with PIM, in place of switches")
    add("--topology", type=Path, metavar="FILE", help="a graph, in node-link JSON or GraphML (None: a balanced tree)")
    add("--origin-at", metavar="NODE", help="the origin's node in that graph (None: the first)")
    add("--sites-at", metavar="NODES", help="the sites' nodes, with commas (None: those that a log names, or else all others)")
    add("--sites", type=whole(1, MAX_SITES), help="proxies, each with a LAN (None: 8, or as the graph or the log has them)")
    add("--idle", type=whole(0, 199), help="how many of the sites have no viewers (None: a quarter)")
    add("--fanout", type=whole(2, 200), default=2, help="branches at each switch of the WAN")
    add("--link-rate", type=number(0.1, 1000, "Mbps"), metavar="MBPS", help="of each WAN link")
    add("--loss", type=number(0, 50, "%"), default=0, metavar="PERCENT", help="of what reaches a proxy from the WAN, and a viewer from its LAN")
    add("--delay", type=number(0, 1000, "ms"), default=0, metavar="MS", help="each way, on each proxy's WAN link")
    add("--fail", metavar="WHAT", help="kill the `origin` or the proxy of a site, or cut the link NODE--NODE")
    add("--fail-at", type=number(0, 86400, "s"), default=5, metavar="SECONDS", help="when, from the start of what is measured")
    add("--fail-for", type=number(0.1, 86400, "s"), default=5, metavar="SECONDS", help="for how long")
    add = parser.add_argument_group("the workload").add_argument
    add("--log", type=Path, metavar="FILE", help="the viewers, as CSV of time, site and video (None: random ones)")
    add("--habits", type=str.lower, choices=["paper", "people"], default="paper", help="viewers watch through, or seek, pause, hurry and leave")
    add("--warm-up", action=argparse.BooleanOptionalAction,
        help="the viewers come again and again, and are measured once the caches have settled (None: yes, but for --log and --quick)")
    add("--repeat", type=whole(1, 100), default=1, metavar="N", help="run with this many seeds, and draw confidence intervals")
    add("--videos", type=whole(1, MAX_VIDEOS), default=4, help="in the library")
    add("--length", type=number(2, 7200, "s"), default=12, metavar="SECONDS", help="of each video")
    add("--bitrate", type=number(0.4, 100, "Mbps"), default=1, metavar="MBPS", help="of each video")
    add("--viewers", type=whole(2, 100000), default=500, help="in each run, at all sites together")
    add("--demand", type=number(0.01, 1e5), default=100, help="viewers a minute at each site that has any")
    add("--zipf", type=number(-10, 1), default=0.271, help="video i is wanted in proportion to 1/i^(1-ZIPF)")
    add("--seed", type=int, default=1, help="of the arrivals and the habits, which are the same under each scheme")
    add = parser.add_argument_group("the daemons").add_argument
    add("--schemes", type=schemes, default=SCHEMES, metavar="LIST", help="nginx may be among them, and plain unicast is always run too")
    add("--cache", type=shares, default=[0.0, 15.0, 40.0], metavar="PERCENTS", help="each cache, as shares of the library, such as 0,10,50")
    add("--threshold", type=number(0, 7200, "s"), metavar="SECONDS", help="fix it, and split the caches evenly (None: the control loop is on)")
    add("--memory", default="0", metavar="SIZE", help="each proxy's block cache, which the prediction leaves out")
    add("--cp", type=number(0, 1), default=0.3, help="the cost of a stream on a LAN, beside one from the origin")

    arguments = sys.argv[1:]
    if earlier := parser.parse_args().rerun:
        try:
            arguments = recorded(earlier) + arguments
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            parser.error(f"--rerun: {earlier} is not a run.json that can be read: {error}")
    first = parser.parse_args(arguments)
    has_sites = first.topology or first.log
    if first.quick:
        parser.set_defaults(sites=None if has_sites else 4, videos=4, length=12, bitrate=2, viewers=40, cache=[30.0], threshold=4)
    elif first.cli:
        parser.set_defaults(sites=None if has_sites else 2, schemes=["dynamic"])
    values = vars(parser.parse_args(arguments))
    del values["rerun"]
    if values["warm_up"] is None:
        values["warm_up"] = not (first.log or first.quick)
    options = Options(**values)
    if options.cli and options.schemes[:1] == [NGINX]:
        parser.error("--cli is for Patchcast's own schemes")
    if not options.topology and (options.origin_at or options.sites_at):
        parser.error("--origin-at and --sites-at are for a --topology")
    if options.log and (options.sites or options.idle):
        parser.error("--log has the sites, so --sites and --idle contradict it")
    options.out = options.out.resolve()
    return options


def recorded(path: Path) -> list[str]:
    """Return the options of a run.json as arguments, so that they are checked as any others are."""
    arguments = []
    for name, value in json.loads(path.read_text(encoding="utf-8-sig"))["options"].items():
        flag = "--" + name.replace("_", "-")
        if value is True:
            arguments.append(flag)
        elif name == "warm_up":
            arguments.append("--no-warm-up")
        elif name in ("topology", "log") and value:
            arguments.append(f"{flag}={path.parent / value}")
        elif isinstance(value, list):
            arguments.append(f"{flag}={','.join(map(str, value)) or PLAIN}")
        elif value is not None and value is not False and name not in ("out", "bin"):
            arguments.append(f"{flag}={value}")
    return arguments
