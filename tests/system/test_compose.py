import json
import os
import shutil
import subprocess

import pytest

from islandpf.client.launch import free_address
from tests.support.exact import NILE_FILE, ROOT
from tests.support.processes import islandpf, until

pytestmark = [pytest.mark.system, pytest.mark.timeout(900)]


def output(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, cwd=ROOT, **options).stdout


def test_submit_and_curl_get_the_rows_of_run_though_a_container_is_killed(tmp_path):
    if not shutil.which("docker") or subprocess.run(["docker", "info"], capture_output=True).returncode:
        pytest.skip("no Docker engine is running")
    program = ["docker-compose"] if shutil.which("docker-compose") else ["docker", "compose"]
    compose, address = [*program, "--project-name", f"islandpf{os.getpid()}"], free_address("127.0.0.1")
    web_port = free_address("127.0.0.1").split(":")[2]
    environment = os.environ | {"ISLANDPF_PORT": address.split(":")[2], "ISLANDPF_WEB_PORT": web_port}
    inside, lines = [*compose, "exec", "-T", "coordinator"], NILE_FILE.read_text().splitlines(keepends=True)
    job = "-", "--model", "local-level", "--time", "year", "--exchange", "always", "--seed", "1"

    def status():
        return json.loads(islandpf("status", "--json", "--to", address, "--key", tmp_path / "key").stdout)

    try:
        output(*compose, "up", "--detach", "--build", "--scale", "worker=3", env=environment)
        assert output(*inside, "id", "-u") != "0\n"
        (tmp_path / "key").write_text(output(*inside, "cat", "/keys/cluster.key"))
        assert islandpf("status", "--to", address).returncode == 1
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1, "cwd": ROOT}
        with subprocess.Popen([*inside, "islandpf", "submit", *job, "--min-workers", "3"], **pipes) as submit:
            submit.stdin.writelines(lines[:51])
            rows = [submit.stdout.readline() for _ in range(51)]
            assert len(status()["streams"][0]["placement"]) == 3
            output("docker", "kill", output(*compose, "ps", "-q", "worker").split()[0])
            submit.stdin.writelines(lines[51:])
            rows += [submit.stdout.readline() for _ in range(50)]
        assert submit.returncode == 0
        until(lambda: len(status()["workers"]) == 2)
        curl, stream = ("curl", "--silent", "--fail"), f"http://127.0.0.1:{web_port}/streams/nile"
        output(*curl, "-X", "PUT", stream, "-d", '{"model": "local-level", "exchange": "always", "seed": 1}')
        posted = output(*curl, f"{stream}/rows?time=year&format=csv", "--data-binary", f"@{NILE_FILE}")
    finally:
        output(*compose, "down", "--volumes", "--rmi", "local")
    assert "".join(rows) == posted == islandpf("run", *job, input="".join(lines)).stdout
