"""`islandpf web` in a process of its own, and requests to it."""

import contextlib
import http.client
import json
import socket
import subprocess
from typing import NamedTuple
from urllib.parse import quote

from islandpf.client.launch import free_address
from tests.support.processes import ISLANDPF, until


class Answer(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def json(self):
        return json.loads(self.text)


def path_of(stream):
    return f"/streams/{quote(stream, safe='')}"


class Web:
    def __init__(self, coordinator, log, *options, host="127.0.0.1", program=ISLANDPF):
        self.port, self._log = int(free_address("127.0.0.1").rpartition(":")[2]), log
        self.url = f"http://127.0.0.1:{self.port}"
        self._command = [*program, "web", "--to", coordinator, "--bind", f"{host}:{self.port}", *map(str, options)]
        self.start()

    def start(self):
        with self._log.open("a") as log:
            self.process = subprocess.Popen(self._command, stderr=log, cwd=self._log.parent)
        until(self._listens)

    def _listens(self):
        assert self.process.poll() is None, self._log.read_text()
        with contextlib.suppress(OSError):
            return self.ask("GET", "/")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()
        assert "Traceback" not in self._log.read_text()

    def socket(self):
        return socket.create_connection(("127.0.0.1", self.port), timeout=60)

    @contextlib.contextmanager
    def opened(self, method, path, body=None, headers=None):
        body = json.dumps(body) if isinstance(body, dict | list) else body
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)) as connection:
            connection.request(method, path, body.encode() if isinstance(body, str) else body, headers or {})
            with connection.getresponse() as response:
                yield response

    def ask(self, *request, **more):
        with self.opened(*request, **more) as response:
            return Answer(response.status, response.headers, response.read().decode())

    def make(self, stream, model="local-level", **settings):
        answer = self.ask("PUT", path_of(stream), {"model": model, "seed": 1, "particles": 1000} | settings)
        assert answer.status == 201, answer.text
        return answer.json

    def post(self, stream, rows, query=""):
        return self.ask("POST", f"{path_of(stream)}/rows?{query}", rows)
