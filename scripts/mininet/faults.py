"""Fail a daemon or a link for a while."""

from dataclasses import dataclass

from mininet.link import Link

from daemons import Daemons
from patchcast_mininet import Lab
from shell import Failure, inside, run
from topology import Network


@dataclass
class Fault:
    """Either a link, or the daemon with an index: the origin's is 0, and the sites' caches follow."""
    link: Link | None = None
    daemon: int = 0

    def set(self, is_failing: bool, lab: Lab, daemons: Daemons) -> None:
        daemon = (daemons.origin, *daemons.caches)[self.daemon]
        if self.link:
            # A filter leaves the routes and the bridges' memberships as they are, as a fault further along the line would.
            for end in (self.link.intf1, self.link.intf2):
                table = f"table netdev {end.name.replace('-', '_')}"
                chain = f'chain in {{ type filter hook ingress device "{end.name}" priority 0; policy drop; }}'
                run(*inside(end.node, "nft", f"{table} {{ {chain}; }}" if is_failing else f"delete {table}"))
        elif is_failing:
            daemon.kill()
        else:
            lab.restart(daemon)


def find(network: Network, what: str) -> Fault:
    daemons = ["origin", *(site.name for site in network.sites)]
    if what in daemons:
        return Fault(daemon=daemons.index(what))
    for link, (above, below) in network.ends.items():
        if what in (f"{above}--{below}", f"{below}--{above}"):
            return Fault(link)
    example = "--".join(list(network.ends.values())[-1])
    raise Failure(f"--fail: {what!r} is not the origin, a site such as {daemons[1]!r}, or a link in use such as {example!r}")
