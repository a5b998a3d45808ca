"""A cluster, its page, and a live stream that is fed over HTTP until Ctrl-C.

python examples/web_demo.py [PORT]
"""

import contextlib
import itertools
import json
import subprocess
import sys
import time
import urllib.request

import islandpf as ipf

PLACE = f"127.0.0.1:{sys.argv[1] if len(sys.argv) > 1 else 8080}"


def send(method, path, content):
    """The server may still be starting. With `first`, a request can be repeated without harm."""
    request = urllib.request.Request(f"http://{PLACE}{path}", json.dumps(content).encode(), method=method)
    while web.poll() is None:
        with (
            contextlib.suppress(OSError),
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer,
        ):
            return json.load(answer)
        time.sleep(0.5)
    sys.exit("the web server has ended; if its port is taken, give another, as in `make demo-web PORT=8081`")


with contextlib.suppress(KeyboardInterrupt), ipf.local_cluster(workers=2) as cluster:
    command = [sys.executable, "-m", "islandpf", "web", "--to", cluster.address, "--bind", PLACE, "--lifeline"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as web:
        settings = {"particles": 200_000, "exchange": "always", "mc_error": True, "keep": 400}
        send("PUT", "/streams/river", {"model": "local-level", **settings})
        print(f"Open http://{PLACE} in a browser. Ctrl-C ends it all.", flush=True)
        flows = ipf.simulate("local-level", 20_000, seed=1)["y"].tolist()
        for row, flow in enumerate(itertools.cycle(flows + flows[::-1])):
            send("POST", f"/streams/river/rows?first={row}", {"y": flow})
            time.sleep(0.2 * (row > 100))
