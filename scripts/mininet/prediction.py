"""Ask `patchcast predict` what the origin should have sent in a run."""

import json
from dataclasses import dataclass

from daemons import Daemons, Reading
from options import NGINX, PLAIN
from patchcast_mininet import Viewing
from shell import run
from topology import Network, Site
from workload import Request, write_log


@dataclass
class Span:
    """The time that is measured after a warm-up, on the viewers' clock."""
    start: float
    seconds: float

    def contains(self, second: float) -> bool:
        return 0 <= second - self.start < self.seconds


def predict(network: Network, daemons: Daemons, scheme: str, last: Reading, by_site: list[tuple[Site, list[Viewing]]], span: Span | None) -> int:
    """Return the origin's bytes, from the arrivals as they were and the prefixes as they ended."""
    o, logs = network.options, daemons.lab.logs
    arrivals = sorted(Request(viewing["seconds"], site.proxy.name, viewing["video"]) for site, viewings in by_site for viewing in viewings)
    write_log(logs / "arrivals.csv", arrivals)
    (logs / "videos.json").write_text(daemons.origin.get("/v1/videos"))
    flags = ["--log", str(logs / "arrivals.csv"), "--manifests", str(logs / "videos.json"), "--habits", o.habits]
    flags += {PLAIN: ["--plain"], NGINX: ["--lru", str(daemons.cache_size)]}.get(scheme, ["--scheme", scheme])
    flags += ["--beta", str(network.layout.beta), "--cp", str(o.cp)]
    flags += ["--loop"] if o.threshold is None else ["--threshold", f"{o.threshold}s"]
    flags += ["--from", f"{max(0, span.start - arrivals[0].seconds):.3f}s", "--for", f"{span.seconds:.3f}s"] if span else []
    for site, status in zip(network.sites, last.proxies):
        (logs / f"{site.proxy.name}.json").write_text(json.dumps(status))
        flags.append(f"--status={logs / site.proxy.name}.json")
    return int(json.loads(run("patchcast", "predict", *flags))["bytes"])
