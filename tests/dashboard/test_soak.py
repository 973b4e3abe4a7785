"""Ten minutes on 2,000 buses. `pytest -m chaos -s tests/dashboard` prints the figures.

It speaks to Chromium directly, because under Playwright the browser keeps every answer it gets.
"""

import asyncio
import os
import statistics
import subprocess

import aiohttp
import psutil
import pytest
from pages import FLAGS, chromium_path, get, running_demo
from streams import wait_until

pytestmark = [pytest.mark.chaos, pytest.mark.browser, pytest.mark.timeout(1200)]

MINUTES, WARM_MINUTES = 10, 2


class Tab:
    def __init__(self, socket):
        self._socket = socket

    async def call(self, method, **parameters):
        await self._socket.send_json({"id": 1, "method": method, "params": parameters})
        while "id" not in (answer := await self._socket.receive_json()):
            pass
        return answer["result"]

    async def evaluate(self, expression):
        answer = await self.call("Runtime.evaluate", expression=expression, awaitPromise=True)
        return answer["result"].get("value")

    async def metrics(self):
        answer = await self.call("Performance.getMetrics")
        return {one["name"]: one["value"] for one in answer["metrics"]}

    async def mouse(self, kind, x, y):
        event = {"type": f"mouse{kind}", "x": x, "y": y, "button": "left", "buttons": 1}
        await self.call("Input.dispatchMouseEvent", **event)


async def work_ms_a_frame(tab):
    """The page's processor time, painting included, for each frame of dragging the diagram."""
    spent_ms = []
    await tab.mouse("Pressed", 500, 300)
    for step in range(60):
        before_s = (await tab.metrics())["TaskDuration"]
        await tab.mouse("Moved", 500 + 4 * (step % 20), 300 + step % 7)
        await tab.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
        spent_ms.append(1e3 * ((await tab.metrics())["TaskDuration"] - before_s))
    await tab.mouse("Released", 500, 300)
    return statistics.median(spent_ms)


async def soak(debugger, browser, demo):
    async with aiohttp.ClientSession() as session, session.ws_connect(debugger) as socket:
        tab, samples = Tab(socket), []
        await tab.call("Performance.enable", timeDomain="threadTicks")
        while await tab.evaluate("document.body?.dataset.state") != "live":
            await asyncio.sleep(0.2)
        print(f"\nDragging: {await work_ms_a_frame(tab):.1f} ms a frame", flush=True)
        for minute in range(1, MINUTES + 1):
            before_s = (await tab.metrics())["TaskDuration"]
            await asyncio.sleep(60)
            await tab.call("HeapProfiler.collectGarbage")
            metrics = await tab.metrics()
            family = psutil.Process(browser.pid).children(recursive=True)
            renderers = [one for one in family if "--type=renderer" in " ".join(one.cmdline())]
            busiest = max(renderers, key=lambda one: one.cpu_times().user)
            samples.append(
                {
                    "heap_mb": metrics["JSHeapUsedSize"] / 1e6,
                    "nodes": metrics["Nodes"],
                    "renderer_mb": busiest.memory_info().rss / 1e6,
                    "demo_mb": psutil.Process(demo.pid).memory_info().rss / 1e6,
                    "busy": (metrics["TaskDuration"] - before_s) / 60,
                    "clock": await tab.evaluate("document.getElementById('clock').textContent"),
                }
            )
            print(minute, samples[-1], flush=True)
        return samples


def test_memory_is_flat_over_ten_minutes_of_activsg2000(tmp_path):
    command = [chromium_path(), *FLAGS, "--headless", "--window-size=1440,900"]
    command += ["--remote-debugging-port=0", f"--user-data-dir={tmp_path / 'profile'}"]
    command += ["--no-sandbox"] * (os.geteuid() == 0)
    port_file = tmp_path / "profile" / "DevToolsActivePort"
    arguments = "--grid", "activsg2000", "--rate", "10", "--estimator", "wls"
    with (
        running_demo(tmp_path, *arguments) as (demo, address),
        subprocess.Popen([*command, address], stderr=subprocess.DEVNULL) as browser,
    ):
        try:
            port = wait_until(lambda: port_file.exists() and port_file.read_text().split())[0]
            (tab,) = wait_until(
                lambda: [t for t in get(f"http://127.0.0.1:{port}/json") if address in t["url"]]
            )
            samples = asyncio.run(soak(tab["webSocketDebuggerUrl"], browser, demo))
        finally:
            browser.terminate()
    warm, last = samples[WARM_MINUTES - 1], samples[-1]
    assert len({sample["clock"] for sample in samples}) == MINUTES
    for name in ("heap_mb", "nodes", "renderer_mb", "demo_mb"):
        assert last[name] < 1.15 * warm[name], name
