"""FRR routers in place of the WAN's switches. They run OSPF, and PIM with source-specific groups."""

import subprocess
import time
from pathlib import Path

from mininet.link import Link
from mininet.node import Host

from shell import Failure, inside, run

FRR = Path("/usr/lib/frr")
# Each link of the tree costs 1, so routes follow the tree while it is whole. After a failure they take the fewest spares.
SPARE_COST = 1000
DEAD_SECONDS = 4  # after which OSPF routes round a silent link


class Routers:
    """The routers on the WAN's links. The first link is the origin's, and a trunk is a link between two routers."""

    def __init__(self, links: list[Link], trunks: list[Link], spares: list[Link], work: Path) -> None:
        self.links, self.trunks, self.spares = links, trunks, spares
        self.work = work
        self.hosts: list[Host] = list(dict.fromkeys([links[0].intf1.node, *(end.node for link in trunks for end in (link.intf1, link.intf2))]))
        self.processes: list[subprocess.Popen[bytes]] = []

    def address(self, link: Link, end: int) -> str:
        """Return an address in the link's own subnet.

        end is 1 for intf2, and 2 for intf1.
        """
        number = self.links.index(link)
        return f"10.{2 + number // 256}.{number % 256}.{end}" if number else f"10.0.0.{end}"

    def start(self) -> None:
        self.work.chmod(0o711)  # FRR drops root privileges, and must still reach its folders
        for router in self.hosts:
            run(*inside(router, "sysctl", "-qw", "net.ipv4.ip_forward=1"))
            folder = self.work / router.name
            folder.mkdir()
            folder.chmod(0o777)
            self.spawn(router, "zebra", "")
            self.spawn(router, "ospfd", self.ospf_settings(router))
            self.spawn(router, "pimd", "".join(f"interface {name}\n ip pim\n ip igmp\n" for name in router.intfNames()))
        for link in self.trunks:
            self.await_neighbour(link.intf1.node, self.address(link, 1))
            self.await_neighbour(link.intf2.node, self.address(link, 2))
        for link in self.links:
            if link not in self.trunks:
                run(*inside(link.intf2.node, "ip", "route", "add", "10.0.0.0/8", "via", self.address(link, 2)))
                self.await_path(link)

    def ospf_settings(self, router: Host) -> str:
        lines = []
        for port in router.intfList():
            cost = SPARE_COST if port.link in self.spares else 1
            trunk = ["network point-to-point", "hello-interval 1", f"dead-interval {DEAD_SECONDS}", f"cost {cost}"]
            lines += [f"interface {port.name}", *(f" ip ospf {setting}" for setting in (trunk if port.link in self.trunks else ["passive"]))]
        return "\n".join([*lines, "router ospf", " timers throttle lsa all 0", " timers lsa min-arrival 0", " network 10.0.0.0/8 area 0\n"])

    def await_path(self, access: Link) -> None:
        """Wait until the routes between the origin and a host follow the tree, both ways."""
        above = {link.intf2.node: link for link in self.trunks if link not in self.spares}
        step = access
        while step := above.get(step.intf1.node):
            self.await_route(step.intf1.node, self.address(access, 0), self.address(step, 1))
            self.await_route(step.intf2.node, self.address(self.links[0], 0), self.address(step, 2))

    def await_route(self, router: Host, subnet: str, via: str) -> None:
        await_word(router, ["ip", "route", "show", f"{subnet}/24"], via, f"a route to {subnet} by")

    def await_neighbour(self, router: Host, address: str) -> None:
        await_word(router, ["vtysh", "--vty_socket", str(self.work / router.name), "-d", "pimd", "-c", "show ip pim neighbor"], address, "its PIM neighbour")

    def spawn(self, router: Host, daemon: str, settings: str) -> None:
        folder = self.work / router.name
        (folder / f"{daemon}.conf").write_text(settings)
        command = [str(FRR / daemon), "-f", f"{folder}/{daemon}.conf", "-i", f"{folder}/{daemon}.pid", "-z", f"{folder}/zserv",
                   "--vty_socket", str(folder), "-P", "0"]
        with open(folder / f"{daemon}.log", "w") as log:
            self.processes.append(subprocess.Popen(inside(router, *command), stdout=log, stderr=log, start_new_session=True))
        while not (folder / f"{daemon}.vty").exists():
            if self.processes[-1].poll() is not None:
                raise Failure(f"FRR's {daemon} does not start: {(folder / f'{daemon}.log').read_text().strip()}")
            time.sleep(0.05)

    def stop(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()


def await_word(router: Host, command: list[str], word: str, what: str) -> None:
    deadline = time.monotonic() + 90
    while word not in run(*inside(router, *command)).split():
        if time.monotonic() > deadline:
            raise Failure(f"{router.name} does not find {what} {word}")
        time.sleep(0.5)
