"""Chromium on the page, a demo to show in it, and what every test-bed's page must do."""

import csv
import io
import json
import os
import re
import shutil
import subprocess
import sys
import urllib.error
import urllib.request
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright
from streams import wait_until

PATIENCE_MS = 90_000
AMBER, RED, PINK = (255, 197, 51), (255, 99, 82), (245, 132, 212)
"""Of a silent PMU, an open line and a distrusted phasor."""
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
_COUNT_PIXELS = """([red, green, blue]) => {
    const canvas = document.getElementById("marks");
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
    let count = 0;
    for (let at = 0; at < data.length; at += 4) {
        const same = data[at] === red && data[at + 1] === green && data[at + 2] === blue;
        if (same && data[at + 3] === 255) count++;
    }
    return count;
}"""


def chromium_path():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("chromium is not on the PATH")
    return program


@contextmanager
def chromium():
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_path(), args=FLAGS)
        yield browser
        browser.close()


@contextmanager
def visiting(browser, address, *, fake_clock=False, allowed="$^", **screen):
    """The page, which must log no error but the `allowed`, and load nothing from elsewhere."""
    complaints = []
    with browser.new_context(**{"viewport": {"width": 1366, "height": 768}} | screen) as context:
        context.set_default_timeout(PATIENCE_MS)
        page = context.new_page()
        page.on("console", lambda line: line.type == "error" and complaints.append(line.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda sent: address in sent.url or complaints.append(sent.url))
        if fake_clock:
            page.clock.install()
        page.goto(address)
        yield page
    assert [text for text in complaints if not re.search(allowed, text)] == []


@contextmanager
def running_demo(folder, *arguments):
    """Yields the process and its page's address."""
    log = folder / "demo.log"
    command = [sys.executable, "-m", "gridtwin", "demo", "--no-browser", "--port", "0"]
    with log.open("wb") as file:
        process = subprocess.Popen([*command, "--store", folder, *arguments], stderr=file)

    def says_where_the_page_is():
        assert process.poll() is None, log.read_text()
        return address_in(log.read_text())

    try:
        yield process, wait_until(says_where_the_page_is)
    finally:
        process.kill()
        process.wait()


def address_in(log):
    return next(iter(re.findall(r" at (http://127\.0\.0\.1:\d+)$", log, re.MULTILINE)), None)


def ask(address, event=None, **headers):
    """The status and the text of a GET, or of a POST of an event."""
    body = event if event is None or isinstance(event, bytes) else json.dumps(event).encode()
    headers = {"Content-Type": "application/json"} | {
        name.replace("_", "-"): value for name, value in headers.items()
    }
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(address, body, headers)) as answer:
            return answer.status, answer.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


def get(address):
    status, text = ask(address)
    assert status == 200, text
    return json.loads(text)


def metrics_of(address):
    """The samples of /metrics, each of which must be well formed and follow its type."""
    samples, typed = {}, None
    for line in ask(f"{address}/metrics")[1].splitlines():
        if line.startswith("# TYPE"):
            typed = re.fullmatch(r"# TYPE (\w+) (counter|gauge)", line)[1]
        elif not line.startswith("# HELP"):
            sample, value = re.fullmatch(rf'({typed}(?:{{\w+="[^"]*"}})?) (\S+)', line).groups()
            samples[sample] = float(value)
    return samples


def pixels(page, colour):
    return page.evaluate(_COUNT_PIXELS, colour)


def choose_bus(page, number):
    page.fill("#find", str(number))
    page.press("#find", "Enter")
    expect(page.locator("#bus-title")).to_have_text(f"Bus {number}")


def downloaded(page, table):
    with page.expect_download() as download:
        page.select_option("#download", table)
    return download.value.path().read_text(encoding="utf-8-sig")


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text)))


def in_progress(page, kind=None):
    return page.locator('#events [data-holds="true"]' + (f'[data-kind="{kind}"]' if kind else ""))


def said(page, words):
    return page.locator("#events li", has_text=words)


def check_data_appears(page):
    """On ieee30, whose slack generator holds bus 1 at 1.06 pu."""
    expect(page.locator("#state")).to_have_text("live")
    choose_bus(page, 1)
    expect(page.locator("#bus-values tr").nth(1)).to_contain_text("1.0600")
    expect(page.locator("#observed")).to_have_text("30 of 30")
    expect(page.locator("#frequency")).to_have_text(re.compile(r"(59\.9|60\.0)\d\d Hz"))


def check_breaking_shows(page):
    """From a run with no faults, and back to none."""
    assert pixels(page, AMBER) == pixels(page, RED) == 0
    expect(page.locator(".verdict strong")).to_have_text(["Sound", "Trusted"])
    choose_bus(page, 12)
    page.click("#silence")
    expect(in_progress(page, "pmu_silent").filter(has_text="12")).to_have_count(1)
    choose_bus(page, 2)
    page.select_option("#line", label="2–6")
    page.click("#trip")
    expect(in_progress(page, "line_open").filter(has_text="2–6")).to_have_count(1)
    wait_until(lambda: pixels(page, AMBER) and pixels(page, RED))
    expect(page.locator("#reporting")).to_have_text("9 of 10")
    expect(page.locator("#grid-verdict")).to_contain_text("2–6")
    expect(page.locator("#estimate-verdict strong")).to_have_text("Trusted in part")

    page.fill("#factor", "50")
    page.click("#load-all")
    expect(page.locator("#refusal")).to_contain_text("no solution")
    refused_at = page.text_content("#clock")
    expect(page.locator("#clock")).not_to_have_text(refused_at)

    page.click("#reclose")
    page.click("#in-force >> text=PMU at bus 12 silenced")
    expect(in_progress(page)).to_have_count(0)
    wait_until(lambda: pixels(page, AMBER) == pixels(page, RED) == 0)


def check_the_controls_say_what_they_did(page):
    """After `check_breaking_shows`, which has tripped and reclosed line 2–6."""
    page.click("#reclose")
    choose_bus(page, 10)
    for fault in ("clock-offset", "silence"):
        page.click(f"#{fault}")
    assert ask(f"{page.url}api/control", {"kind": "ratio_error", "bus": 10})[0] == 200
    expect(page.locator("#in-force li")).to_have_count(3)
    page.click("#in-force >> text=silenced")
    expect(page.locator("#in-force li")).to_have_text([re.compile("^Clock"), re.compile("×1.1")])
    expect(said(page, "Operator: silence of PMU at bus 10 ended")).to_have_count(1)
    expect(said(page, "Operator: line 2–6 reclosed")).to_have_count(1)

    page.click("#in-force >> text=×1.1")
    page.click("#tabs >> text=PMU health")
    expect(page.locator("#pmu-rows tr").first).to_contain_text("PMU 10wrong")
    page.click("#restore")
    for bus in (1, 2, 6, 9, 10, 12, 15, 18, 25, 27):
        assert ask(f"{page.url}api/control", {"kind": "silence", "bus": bus})[0] == 200
    expect(page.locator("#pmu-rows tr", has_text="silent")).to_have_count(
        page.locator("#pmu-rows tr").count()
    )
    assert ask(f"{page.url}api/control", {"kind": "restore"})[0] == 200
    expect(in_progress(page)).to_have_count(0)

    said(page, "Operator: line 2–6 tripped").click()
    expect(page.locator("#state")).to_have_text(re.compile("paused|history"))
    expect(page.locator("#marks")).to_have_accessible_name(re.compile("Open branches: 2–6"))
    expect(page.locator('#event-marks [data-kind="line_open"]')).not_to_have_count(0)
    page.click("#pause")
    expect(page.locator("#state")).to_have_text("live")
