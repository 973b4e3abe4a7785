"""The page in Chromium, on `gridtwin demo`."""

import re
import signal
import tomllib
from dataclasses import replace

import pytest
from pages import (
    PINK,
    ask,
    check_breaking_shows,
    check_data_appears,
    check_the_controls_say_what_they_did,
    choose_bus,
    downloaded,
    get,
    in_progress,
    metrics_of,
    pixels,
    rows_of,
    running_demo,
    visiting,
)
from playwright.sync_api import expect
from streams import wait_until
from twins import Twin, served

from gridtwin.api.export import export
from gridtwin.services.settings import load_settings

pytestmark = pytest.mark.browser


@pytest.fixture(scope="module")
def demo(tmp_path_factory, ieee30):
    """A run with no faults, in a store that holds an earlier one, at another rate."""
    folder = tmp_path_factory.mktemp("demo")
    earlier = Twin(replace(ieee30, rate_hz=10), run="earlier").advance(6)
    earlier.apply("silence", bus=12, for_s=3)
    earlier.advance(6)
    earlier.apply("trip_line", bus=10, to_bus=22)
    earlier.advance(2).watch().store(folder, written_s=4 * 10**9)
    arguments = "--scenario", "clean", "--rate", "20", "--estimator", "robust"
    with running_demo(folder, *arguments) as running:
        yield (*running, folder)


@pytest.fixture
def page(browser, demo):
    with visiting(browser, demo[1]) as opened:
        check_data_appears(opened)
        yield opened


def test_breaking_the_grid_shows_on_the_diagram_and_in_the_events_and_can_be_saved(page):
    check_breaking_shows(page)
    expect(page.locator("#split")).to_be_hidden()
    choose_bus(page, 10)
    page.click("#outlier")
    expect(in_progress(page, "pmu_wrong")).to_contain_text("10")
    wait_until(lambda: pixels(page, PINK))
    page.click("#restore")
    expect(page.locator("#in-force li")).to_have_count(0)
    expect(in_progress(page)).to_have_count(0)
    with page.expect_download() as download:
        page.click("#save")
    kinds = [event["kind"] for event in tomllib.loads(download.value.path().read_text())["events"]]
    assert " ".join(kinds) == "silence trip_line reclose_line restore outlier restore"

    page.click("#tabs >> text=PMU health")
    expect(page.locator("#pmu-rows td").first).to_have_text("PMU 12")
    page.click("#pmu-head >> text=PMU")
    expect(page.locator("#pmu-rows td").first).to_have_text("PMU 1")
    page.click("#tabs >> text=Pipeline")
    expect(page.locator("#stages")).to_contain_text(re.compile(r"Estimate: robust\d"))
    page.click("#tabs >> text=PMU health")
    page.click("#pmu-head >> text=State")
    choose_bus(page, 2)
    page.select_option("#line", label="2–6")
    check_the_controls_say_what_they_did(page)


def test_pausing_holds_the_values_and_an_earlier_run_loads_from_the_store(page, demo, tmp_path):
    page.click("#pause")
    expect(page.locator("#state")).to_have_text("paused")
    expect(page.locator("#clock")).to_have_text(re.compile(r"\.\d{3} UTC"))
    held, newest_ms = page.text_content("#clock"), get(f"{demo[1]}/api/view")["newest_ms"]
    wait_until(lambda: get(f"{demo[1]}/api/view")["newest_ms"] > newest_ms + 1000)
    assert page.text_content("#clock") == held

    page.select_option("#run", "earlier")
    expect(page.locator("#clock")).to_have_text("2023-11-14 22:13:33.900 UTC")
    expect(page.locator("#state")).to_have_text("history")
    expect(page.locator("#marks")).to_have_accessible_name(re.compile("Open branches: 10–22"))
    expect(in_progress(page, "line_open")).to_contain_text("10–22")
    wait_until(lambda: len(rows_of(downloaded(page, "charts"))) == 14 * 10)
    charts = rows_of(downloaded(page, "charts"))
    assert all(0 < float(row["robust/error_pu"]) < 0.02 for row in charts)
    page.click("#tabs >> text=PMU health")
    expect(page.locator("#pmu-rows tr").first).to_contain_text("PMU 12ok70.3%")
    page.click("#back")
    expect(page.locator("#clock")).to_have_text("2023-11-14 22:13:23.900 UTC")
    expect(page.locator("#marks")).to_have_accessible_name(re.compile("Open branches: none"))
    expect(page.locator("#pmu-rows tr").first).to_contain_text("ok100.0%")
    buses = rows_of(downloaded(page, "buses"))
    assert [row["bus"] for row in buses] == [str(number) for number in range(1, 31)]
    assert buses[0]["va_from_reference_deg"] == "0"
    instant, store = "2023-11-14T22:13:23.900Z", {"storage.directory": demo[2], "run": "earlier"}
    choice = {"start": instant, "end": instant, "estimators": ["robust"]}
    export(load_settings(None, store), tmp_path / "bus.csv", **choice)
    exported = rows_of((tmp_path / "bus.csv").read_text())
    assert buses[0]["time"] == instant
    for shown, stored in zip(buses, exported, strict=True):
        assert float(shown["va_deg"]) == pytest.approx(float(stored["va_deg"]), abs=1e-3)
    assert float(buses[0]["vm_pu"]) == pytest.approx(1.06, abs=0.01)

    page.click("#pause")
    expect(page.locator("#state")).to_have_text("live")


def test_two_seconds_without_an_estimate_are_called_stale_and_the_page_recovers(browser, demo):
    process, address, _ = demo
    with visiting(browser, address, fake_clock=True) as page:
        expect(page.locator("#state")).to_have_text("live")
        process.send_signal(signal.SIGSTOP)
        try:
            # An answer that was already on its way would restart the count.
            page.wait_for_timeout(300)
            page.clock.fast_forward(1700)
            assert page.text_content("#state") == "stale"
            assert "stale" in page.text_content("#banner")
        finally:
            process.send_signal(signal.SIGCONT)
        expect(page.locator("#state")).to_have_text("live")


def test_the_demo_has_health_and_metrics(demo):
    address = demo[1]
    # On a busy machine it may be behind for a moment, and says so.
    wait_until(lambda: ask(f"{address}/healthz")[0] == 200)
    assert get(f"{address}/healthz")["healthy"]
    wait_until(lambda: metrics_of(address)["gridtwin_estimates_total"] > 20)
    samples = metrics_of(address)
    assert (
        200 < samples['gridtwin_frames_total{fate="used"}'] <= samples["gridtwin_frames_sent_total"]
    )


def test_a_grid_that_swings_has_controls_of_its_own_and_each_can_be_undone(
    browser, ieee30, tmp_path
):
    twin = Twin(ieee30, ["wls"], scenario="swing")
    twin.advance(0.1).store(tmp_path)
    with served(twin, tmp_path) as (address, inflow):
        twin.feed(inflow)
        with visiting(browser, address) as page:
            choose_bus(page, 2)
            page.select_option("#line", label="2–6")
            for button, words in (
                ("short-bus", "short circuit at bus 2"),
                ("short-line", "short circuit on line 2–6"),
                ("oscillate", "generators at bus 2 oscillate at 0.8 Hz"),
                ("split", "bus 2 split off"),
            ):
                page.click(f"#{button}")
                expect(page.locator("#events")).to_contain_text(words)
            twin.advance(0.2)
            for words in ("split off", "oscillate", "Line 2–6 tripped"):
                page.click(f"#in-force >> text={words}")
                expect(page.locator("#in-force")).not_to_contain_text(words)
            expect(page.locator("#in-force li")).to_have_count(0)
    assert len(twin.step()[0][1].open_branches) == 0


def test_names_stay_text_and_the_diagram_answers_the_mouse(browser, ieee30, tmp_path):
    markup, formula = "<script>document.title='x'</script><img src=x>", "=1+1"
    buses = replace(ieee30.network.buses, name=(markup, formula, *[""] * 28))
    pmus = replace(ieee30.pmus, name=(markup, formula, *ieee30.pmus.name[2:]))
    twin = Twin(replace(ieee30, network=replace(ieee30.network, buses=buses), pmus=pmus))
    for bus in (1, 12):
        twin.apply("silence", bus=bus)
    twin.advance(2.5).watch().store(tmp_path)
    with served(twin, tmp_path, token="pässword") as (address, inflow):
        twin.feed(inflow)
        with visiting(browser, address, allowed="401") as page:
            page.fill("#find", "<script")
            page.press("#find", "Enter")
            expect(page.locator("#bus-facts")).to_contain_text(markup)
            expect(page.locator("#events")).to_contain_text(markup)
            page.click("#tabs >> text=PMU health")
            expect(page.locator("#pmu-rows")).to_contain_text(markup)
            assert page.locator("body script, body img[src=x]").count() == 0
            names = [row["name"] for row in rows_of(downloaded(page, "buses"))]
            assert names[:2] == [markup, f"'{formula}"]
            assert f"'{formula}" in [row["pmu"] for row in rows_of(downloaded(page, "pmus"))]

            page.click("#restore")
            expect(page.locator("#refusal")).to_contain_text("token")
            page.fill("#token", "pässword")
            page.click("#restore")
            expect(page.locator("#events")).to_contain_text("PMU at bus 1 restored")

            def picture():
                return page.evaluate("document.getElementById('marks').toDataURL()")

            page.click("#zoom-fit")
            pictures = [picture()]
            for change in (
                lambda: page.check("#hide-inferred"),
                lambda: page.click("#colour-by >> text=Angle"),
                lambda: (page.mouse.move(30, 200), page.mouse.wheel(0, -200)),
                lambda: (page.mouse.down(), page.mouse.move(90, 240), page.mouse.up()),
            ):
                change()
                wait_until(lambda: picture() not in pictures)
                pictures.append(picture())
