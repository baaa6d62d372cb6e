"""The daemons of one run."""

from dataclasses import dataclass
from pathlib import Path

import nginx
from options import NGINX, PLAIN, Options
from patchcast_mininet import Daemon, Lab, Status
from topology import ORIGIN_ADDRESS, Network

REPLAN_SECONDS = 10


@dataclass
class Reading:
    """The state of the daemons at one time."""
    origin: Status
    proxies: list[Status]  # empty under nginx
    held: list[int]  # the bytes of each prefix at each proxy, or of each of nginx's caches

    def received_since(self, earlier: "Reading", kind: str) -> int:
        """Return what all proxies have received of a kind. The counts of one that was restarted begin again."""
        return sum(max(0, now["received"][kind] - before["received"][kind]) for before, now in zip(earlier.proxies, self.proxies))


class Daemons:
    """An origin and each site's cache, which has fetched what it would with no viewers."""

    def __init__(self, lab: Lab, network: Network, o: Options, videos: Path, scheme: str, cache: float) -> None:
        self.lab, self.is_nginx = lab, scheme == NGINX
        loop = ["--replan", f"{REPLAN_SECONDS}s", "--grain", f"{o.length / 20}s"]
        if o.threshold is not None:
            loop = ["--threshold", f"{o.threshold}s", "--prefix", f"{2 * o.length}s"]  # each cache is then split evenly
        groups = ["--groups", "232.1.0.0/16"] if o.routers else []
        self.origin = lab.origin(network.origin, videos, "--scheme", "unicast" if scheme in (PLAIN, NGINX) else scheme,
                                 "--beta", str(network.layout.beta), "--cp", str(o.cp), *loop, *groups)
        self.library_size = sum(video.stat().st_size for video in videos.rglob("*.ts"))
        self.cache_size = round(self.library_size * cache / 100)
        if self.is_nginx:
            second = round(o.bitrate * 1e6 / 8)
            self.caches = [nginx.start(lab, site.proxy, ORIGIN_ADDRESS, self.cache_size, slice_size=second) for site in network.sites]
            return
        flags = ["--spool-size", "0", "--memory", "0" if scheme == PLAIN else o.memory]
        self.caches = [lab.proxy(site.proxy, ORIGIN_ADDRESS, str(self.cache_size), *flags) for site in network.sites]
        for proxy in self.caches:
            lab.wait(proxy, "has filled its cache", lambda: is_filled(proxy))

    def read(self) -> Reading:
        if self.is_nginx:
            return Reading(self.origin.status(), [], [min(self.cache_size, size) for size in self.nginx_sizes()])
        origin, *proxies = (daemon.status() for daemon in (self.origin, *self.caches))
        videos = sorted({video for proxy in proxies for video in proxy["planned_prefix_bytes"]})
        return Reading(origin, proxies, [proxy["prefix_bytes"].get(video, 0) for proxy in proxies for video in videos])

    def nginx_sizes(self) -> list[int]:
        return [nginx.held(self.lab, cache.host) for cache in self.caches] if self.is_nginx else []


def is_filled(proxy: Daemon) -> bool:
    status = proxy.status()
    return status["prefix_bytes"] == status["planned_prefix_bytes"]
