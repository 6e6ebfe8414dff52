"""Several hosts on one machine, as network namespaces. It needs root and iproute2."""

import os
import subprocess
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Host = list[str]  # the prefix that runs a command there
NETWORK = "10.77.0"


@contextmanager
def hosts() -> Iterator[Callable[[str], Host]]:
    """Gives a function that makes a host with only loopback up."""
    with ExitStack() as stack:

        def make(name: str) -> Host:
            name = f"dtsright-{os.getpid()}-{name}"
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
            subprocess.run(["ip", "-n", name, "link", "set", "lo", "up"], check=True)
            return ["nsenter", f"--net=/run/netns/{name}"]  # `ip netns exec` would hide the cgroups that Slurm wants

        yield make


def ip(host: Host, line: str) -> str:
    return subprocess.check_output([*host, "ip", *line.split()], text=True)


def link(hub: Host, nodes: dict[int, Host]) -> None:
    """Joins each node's eth0 to port N of the hub. The hub's address ends in 1, and a node's in its number N."""
    ip(hub, "link add bridge0 up type bridge")
    ip(hub, f"address add {NETWORK}.1/24 dev bridge0")
    for number, node in nodes.items():
        ip(hub, f"link add port{number} up master bridge0 type veth peer name eth0 netns {node[-1].split('/')[-1]}")
        ip(node, f"address add {NETWORK}.{number}/24 dev eth0")
        ip(node, "link set eth0 up")
