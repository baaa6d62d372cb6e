"""One run: start the daemons, play the viewers, and count bytes at the switches."""

import math
import signal
import sys
import time
from dataclasses import dataclass, field
from pathlib import Path

from mininet.cli import CLI
from mininet.log import setLogLevel

import warmup
from daemons import Daemons, Reading
from faults import Fault
from options import NGINX, PLAIN, Options
from patchcast_mininet import PROXY_PORT, Lab, Viewers
from prediction import Span, predict
from results import Load, Measured, Run
from topology import Network, Site
from workload import Audience

MAX_SPANS = 3
GROUP_EXPONENT = 0.8  # in the paper's dynamic scheme, a multicast to n proxies costs n^0.8 unicasts


def settings(options: Options) -> list[tuple[str, float]]:
    return [(PLAIN, 0.0)] + [(scheme, cache) for scheme in options.schemes for cache in options.cache]


def announce(o: Options, audience: Audience) -> None:
    """Say about how long the experiment will take, if the warm-up is short."""
    count = len(settings(o)) * o.repeat
    each = audience.seconds + (warmup.interval(audience, o.length) if o.warm_up else o.length)
    print(f"There are {count} runs, which take about {math.ceil(count * each / 60)} min or more.", file=sys.stderr)


@dataclass
class Course:
    """What is sampled in each second of a run."""
    totals: list[int] = field(default_factory=list)  # of what the origin has sent
    peak_cache: int = 0  # the most that a site's nginx has held

    def timeline(self) -> list[int]:
        return [after - before for before, after in zip(self.totals, self.totals[1:])]


@dataclass
class Trial:
    network: Network
    videos: Path
    audience: Audience
    scheme: str
    cache: float
    fault: Fault | None

    def measure(self) -> Measured:
        network, o = self.network, self.network.options
        logs = o.out / "logs" / (f"seed-{self.audience.seed}" if o.repeat > 1 else "") / f"{self.scheme}-{self.cache:g}"
        with Lab(logs) as lab:
            daemons = Daemons(lab, network, o, self.videos, self.scheme, self.cache)
            if o.capture:
                port = network.uplink.intf1
                lab.spawn(port.node, "tcpdump", "-i", port.name, "-U", "-w", "-", "udp and ip multicast", out=logs / "origin.pcap")
            last, begin = daemons.read(), time.time() + 0.7
            crowds = self.start_viewers(lab, begin)
            if o.warm_up:
                last = warmup.settle(daemons, self.audience, o.length)
            # If the loop adopts a plan after all, the span counts as more warm-up.
            for _ in range(MAX_SPANS if o.warm_up and not self.fault else 1):
                first, before, began = last, network.counts(), time.time()
                course = self.follow(lab, daemons, [viewers for _, viewers in crowds])
                counts, seconds = network.since(before), time.time() - began
                if (last := daemons.read()).origin["plan"] == first.origin["plan"]:
                    break
            for _, viewers in crowds:
                viewers.stop()
            by_site = [(site, viewers.wait()["viewings"]) for site, viewers in crowds]
            span = Span(began - begin, seconds) if o.warm_up else None
            predicted = predict(network, daemons, self.scheme, last, by_site, span)

        viewings = [viewing for _, all_rounds in by_site for viewing in all_rounds if span is None or span.contains(viewing["seconds"])]
        carried = network.downstream(counts)
        at_origin, wan = carried[network.uplink], sum(carried.values())
        lan = sum(counts[site.lan].into for site in network.sites)
        span_seconds = self.audience.seconds + (0 if o.warm_up else o.length)  # the same for all schemes, as the length of a run is not
        stream_bytes = o.bitrate * 1e6 / 8 * span_seconds
        row = Run(
            scheme=self.scheme, cache_percent=self.cache, seed=self.audience.seed,
            viewers=len(viewings), intact=sum("error" not in v for v in viewings),
            stalls=sum(v["stalls"] for v in viewings), stalled_viewers=sum(v["stalls"] > 0 for v in viewings),
            slowest_startup_seconds=round(max((v["startup_seconds"] for v in viewings), default=0), 3),
            measured_bytes=at_origin, predicted_bytes=predicted, fill_bytes=last.received_since(first, "fill_bytes"), wan_link_bytes=wan, lan_bytes=lan,
            idle_site_bytes=sum(carried[site.wan] for site in network.sites if site.idle),
            cost=round((wan / network.path_links + o.cp * lan) / stream_bytes, 2),
            modelled_cost=round((at_origin * self.modelled_weight(first, last) + o.cp * lan) / stream_bytes, 2),
            beta=round(network.layout.beta, 4), seconds=round(seconds, 1), span_seconds=round(span_seconds, 1),
            warm_up_seconds=round(span.start if span else 0, 1),
            peak_cache_percent=round(max(self.cache, 100 * course.peak_cache / daemons.library_size), 1),
        )
        loads = [Load(*network.ends[link], size) for link, size in carried.items()]
        return Measured(row, loads, {edge: carried[link] for edge, link in network.trunks.items()}, course.timeline())

    def start_viewers(self, lab: Lab, begin: float) -> list[tuple[Site, Viewers]]:
        o = self.network.options
        flags = ["--log", str(self.audience.log), "--habits", o.habits, "--begin", str(begin)]
        flags += {PLAIN: ["--no-multicast"], NGINX: ["--no-client"]}.get(self.scheme, [])
        # Whenever the warm-up ends, the period that follows has each of the audience once.
        flags += ["--every", f"{self.audience.seconds + 1e-4:.4f}s"] if o.warm_up else []
        return [
            (site, lab.viewers(site.viewers, site.lan_address, f"--site={site.name}", f"--seed={(1000 * self.audience.seed + k) % 2**64}", *flags))
            for k, site in enumerate(self.network.sites) if site.name in self.audience.sites
        ]

    def follow(self, lab: Lab, daemons: Daemons, crowds: list[Viewers]) -> Course:
        """Wait for one period after a warm-up, or else until the viewers have left. Cause any fault meanwhile."""
        o, began, is_failing, course = self.network.options, time.monotonic(), False, Course()
        end = self.audience.seconds if o.warm_up else math.inf
        while (elapsed := time.monotonic() - began) < end and any(viewers.process.poll() is None for viewers in crowds):
            if elapsed >= len(course.totals):
                course.totals.append(self.network.counts()[self.network.uplink].into)
                course.peak_cache = max([course.peak_cache, *daemons.nginx_sizes()])
            if self.fault and is_failing != (0 <= elapsed - o.fail_at < o.fail_for):
                is_failing = not is_failing
                self.fault.set(is_failing, lab, daemons)
            time.sleep(min(0.02, end - elapsed))
        if self.fault and is_failing:
            self.fault.set(False, lab, daemons)
        return course

    def modelled_weight(self, first: Reading, last: Reading) -> float:
        """Return as how many unicasts the paper's model, with its one β, counts the mean byte that the origin has sent."""
        before, after = first.origin["sent"], last.origin["sent"]
        multicast, unicast = after["multicast_bytes"] - before["multicast_bytes"], after["unicast_bytes"] - before["unicast_bytes"]
        if multicast <= 0 or unicast < 0:  # the counts of an origin that was restarted begin again
            return 1
        members = max(1, last.received_since(first, "multicast_bytes") / multicast)
        reach = members ** GROUP_EXPONENT if self.scheme == "dynamic" else max(1, self.network.layout.beta * members)
        return float(reach * multicast + unicast) / (multicast + unicast)


def prompt(network: Network, o: Options, videos: Path) -> None:
    with Lab() as lab:
        Daemons(lab, network, o, videos, (o.schemes or ["dynamic"])[0], o.cache[-1])
        for site in network.sites:
            site.viewers.cmd(f"export PATCHCAST_PROXY=http://{site.lan_address}:{PROXY_PORT}")
        print(f"Try: h1 client list, or h1 client play video42 -o out.ts. The daemons' logs are in {lab.logs}.")
        before = signal.signal(signal.SIGINT, signal.default_int_handler)  # at the prompt, Ctrl-C only stops a command
        setLogLevel("output")  # the prompt shows a command's output only at this log level
        CLI(network.net)
        setLogLevel("critical")
        signal.signal(signal.SIGINT, before)
