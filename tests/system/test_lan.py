import json
import subprocess

import pytest

from islandpf.protocol.keys import Key
from tests.support import namespaces
from tests.support.exact import NILE
from tests.support.namespaces import inside, ip
from tests.support.processes import islandpf, until

pytestmark = pytest.mark.system

ADDRESS = "tcp://10.77.0.1:5555"

# Each must move particles at most steps. `systematic` would seldom move these even islands.
FAMILIES = [("--method", "bootstrap", "--exchange", "always"), ("--method", "branching-residual")]


@pytest.mark.parametrize("family", FAMILIES, ids=" ".join)
def test_a_keyed_cluster_on_four_hosts_survives_partitions(site, tmp_path, family):
    if not namespaces.available():
        pytest.skip("network namespaces need root and iproute2")
    Key.generate().write(tmp_path / "key")
    running, key = site(), ("--key", tmp_path / "key")
    job, lines = ("-", "--model", "local-level", "--islands", 16, "--seed", 1, *family), [f"{y}\n" for y in NILE]

    with namespaces.lan(4) as (switch, hosts):

        def status():
            return json.loads(islandpf("status", "--json", *key, prefix=inside(hosts[0])).stdout or "{}")

        def await_workers(count):
            until(lambda: len(status().get("workers", ())) == count)

        def send(count):
            submit.stdin.writelines(lines[max(len(rows) - 1, 0) :][:count])

        def collect(count):
            rows.extend(submit.stdout.readline() for _ in range(count))

        running.start("coordinator", "--bind", "tcp://0.0.0.0:5555", "--timeout", 2, *key, prefix=inside(hosts[0]))
        running.start("worker", "--threads", 1, *key, prefix=inside(hosts[0]))  # By loopback, yet reachable.
        for host in hosts[1:]:
            running.start("worker", ADDRESS, "--threads", 1, *key, prefix=inside(host))
        await_workers(4)
        pipes, rows = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 1}, []
        submit = running.start("submit", *job, "--to", ADDRESS, *key, prefix=inside(hosts[1]), **pipes)
        send(20)
        collect(21)
        assert len(status()["streams"][0]["placement"]) == 4

        ip("-n", switch, "link", "set", "port3", "nomaster")  # One worker is cut off.
        send(10)
        collect(10)
        ip("-n", switch, "link", "set", "port3", "master", "lan")
        await_workers(4)

        ip("-n", switch, "link", "set", "port0", "nomaster")  # The coordinator is, from the client too.
        send(10)
        await_workers(1)
        ip("-n", switch, "link", "set", "port0", "master", "lan")
        collect(10)
        await_workers(4)

        for i in (1, 2, 3):  # The workers are, from each other alone.
            ip("-n", switch, "link", "set", f"port{i}", "type", "bridge_slave", "isolated", "on")
        send(60)
        until(lambda: "do not reach" in submit.log.read_text())
        collect(60)  # It goes on without them.
        running.close()

    assert "".join(rows) == islandpf("run", *job, input="".join(lines)).stdout
