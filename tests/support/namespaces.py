"""Hosts on a private network of their own, inside this machine. It needs root and iproute2."""

import contextlib
import os
import shutil
import subprocess


def ip(*words):
    subprocess.run(["ip", *words], check=True, capture_output=True)


def available():
    if os.geteuid() or not shutil.which("ip"):
        return False
    try:
        with lan(0):
            return True
    except subprocess.CalledProcessError:
        return False


@contextlib.contextmanager
def lan(count):
    """A switch's namespace and the hosts'. Host i is 10.77.0.(i + 1), on the switch's port `port<i>`."""
    switch, *hosts = (f"islandpf-{os.getpid()}-{name}" for name in ("switch", *range(count)))
    with contextlib.ExitStack() as stack:
        for name in (switch, *hosts):
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
            ip("-n", name, "link", "set", "lo", "up")
        ip("-n", switch, "link", "add", "lan", "up", "type", "bridge")
        for i, host in enumerate(hosts):
            ip("-n", switch, "link", "add", f"port{i}", "type", "veth", "peer", "name", "eth0", "netns", host)
            ip("-n", switch, "link", "set", f"port{i}", "master", "lan", "up")
            ip("-n", host, "address", "add", f"10.77.0.{i + 1}/24", "dev", "eth0")
            ip("-n", host, "link", "set", "eth0", "up")
        yield switch, hosts


def inside(host):
    """The prefix that runs a command on a host."""
    return ["ip", "netns", "exec", host]
