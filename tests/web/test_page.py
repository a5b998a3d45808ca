"""The page, in headless Chromium."""

import shutil
import signal
import subprocess
import sys

import pytest

from tests.support.exact import NILE_FILE, ROOT
from tests.support.processes import until
from tests.support.web import Web

pytestmark = pytest.mark.system

MARKUP = "<script>window.ran = 1</script><img src=x onerror='window.ran = 1'>"
POINTS = "() => document.querySelector('.chart')?.data?.find((trace) => trace.name === 'estimate').x.length"


@pytest.fixture
def page():
    """`errors` has what its console complained of, and `requests` what it asked for."""
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver, driver.chromium.launch(executable_path=chromium) as browser:
        page = browser.new_page()
        page.set_default_timeout(90_000)
        page.errors, page.requests = [], []
        page.on("console", lambda message: message.type == "error" and page.errors.append(message.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("request", lambda request: page.requests.append(request.url))
        yield page


def test_a_newcomer_uploads_the_nile_and_watches_the_cluster(page, site, tmp_path):
    here = site(timeout=3).up(1)
    renamed = f"import socket, islandpf.cli; socket.gethostname = lambda: {MARKUP!r}; islandpf.cli.main()"
    doomed = here.start("worker", here.address, "--threads", 1, program=[sys.executable, "-c", renamed])
    with Web(here.address, tmp_path / "web.log") as web:
        page.goto(web.url)
        page.wait_for_selector("#census:text-is('2 workers')")
        page.set_input_files("input[type=file]", NILE_FILE)
        until(lambda: page.input_value("input[name=time]") == "year")
        page.fill("input[name=stream]", MARKUP)
        page.keyboard.press("Enter")
        until(lambda: page.evaluate(POINTS) == 100)
        assert page.inner_text(".stream h3") == MARKUP
        assert page.inner_text("[data-text=loglik]").startswith("-639.")

        here.kill(doomed)
        page.wait_for_selector("#census:text-is('1 worker, 1 lost')")
        assert page.inner_text(".worker.lost h3").startswith(MARKUP[:30])
        assert web.post(MARKUP, {"year": [1971, 1972], "volume": [900, 950]}, "time=year").status == 200
        until(lambda: page.evaluate(POINTS) == 102)
        assert web.ask("GET", "/streams").json[0]["recoveries"] == 1

        with page.expect_download() as download:
            page.click("text=Download CSV")
        assert len(download.value.path().read_text().splitlines()) == 103
        page.set_viewport_size({"width": 360, "height": 700})
        until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)
        assert (page.errors, page.evaluate("window.ran")) == ([], None)
        assert all(url.startswith((web.url, "blob:")) for url in page.requests)

        web.kill()
        page.wait_for_selector("#connection:text-is('disconnected')")
        web.start()
        page.wait_for_selector("#connection:text-is('connected')")
        here.kill(here.coordinator)
        page.wait_for_selector("#trouble:has-text('The coordinator does not answer')")


def test_it_asks_for_the_token_and_shows_a_faulty_file_s_message(page, cluster, tmp_path):
    (file := tmp_path / "faulty.csv").write_text("y\n1\n<b>two</b>\n3\n")
    with Web(cluster.address, tmp_path / "web.log", "--token", "sesame") as web:
        page.goto(web.url)
        page.fill("input[name=token]", "sesame")
        page.keyboard.press("Enter")
        page.wait_for_selector("main")
        page.evaluate("document.getElementById('new').open = true")
        page.set_input_files("input[type=file]", file)
        page.click("#upload button")
        assert "line 3, column y: '<b>two</b>'" in page.inner_text("#outcome.bad")
        assert "faulty" not in [stream.name for stream in cluster.status().streams]

        (file := tmp_path / "dated.csv").write_text("# Flows\ndate;y\n01/02/2024;1,5\n")
        page.set_input_files("input[type=file]", file)
        until(lambda: page.input_value("input[name=time]") == "date")
        page.fill("input[name=flags]", "--month-first --time-unit hours")
        page.click("#upload button")
        page.wait_for_selector("#outcome:has-text('dated: 1 row filtered')")
        chart = web.ask("GET", "/streams/dated/chart", headers={"Authorization": "Bearer sesame"}).json
        assert chart["time"][0].startswith("2024-01-02")
    cluster.remove("dated")


def test_the_demo_shows_a_live_stream(page, site):
    here = site()
    port = here.address.rpartition(":")[2]
    demo = here.start(port, program=[sys.executable, ROOT / "examples" / "web_demo.py"], stdout=subprocess.PIPE)
    page.goto(demo.stdout.readline().split()[1])
    points = until(lambda: page.evaluate(POINTS))
    until(lambda: page.evaluate(POINTS) > points)
    assert page.errors == []
    demo.send_signal(signal.SIGINT)
    assert demo.wait(30) == 0
