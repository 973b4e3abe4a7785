"""The page draws what `watch` decided. Each run here is simulated, judged and then shown."""

import re
from dataclasses import replace

import numpy as np
import pytest
from pages import RED, choose_bus, downloaded, get, in_progress, pixels, rows_of, said, visiting
from playwright.sync_api import expect
from streams import EPOCH_S, at_ms, wait_until
from twins import Twin, served

from gridtwin.analytics.run_watch import RunEvent
from gridtwin.phasors.events import GridEvent

pytestmark = pytest.mark.browser
ORANGE = (255, 148, 64)
LIMITS = {"limits": [{"bus": 2, "to_bus": 4, "rating_mva": 55}]}
NAMES = [f"sim-20260101-1200{second}-3fa9" for second in (10, 20)]


@pytest.fixture(scope="module")
def shown(ieee30, tmp_path_factory):
    """A sound grid, after two PMUs were silent in turn and an operator was busy."""
    folder, fleet = tmp_path_factory.mktemp("store"), replace(ieee30, rate_hz=10)
    Twin(fleet, ["wls"], run=NAMES[0]).advance(0.5).store(folder)
    twin = Twin(fleet, run=NAMES[1]).advance(2)
    twin.apply("silence", bus=12, for_s=4)
    twin.advance(2).apply("silence", bus=27, for_s=5)
    twin.advance(8).watch(**LIMITS)
    for n in range(100):
        event = GridEvent(f"operator:{n}", "operator", "info", at_ms(n), at_ms(n), f"Number {n}")
        twin.outputs.append(RunEvent(twin.run, event))
    twin.store(folder)
    with served(twin, folder, LIMITS) as (address, inflow):
        twin.feed(inflow)
        yield twin, address


@pytest.fixture
def page(browser, shown):
    with visiting(browser, shown[1]) as opened:
        expect(opened.locator(".verdict strong")).to_have_text(["Sound", "Trusted"])
        yield opened


def test_every_event_is_kept_and_every_figure_explained(page):
    events = rows_of(downloaded(page, "events"))
    assert (
        sum(row["kind"] == "operator" for row in events) == 100 > page.locator("#events li").count()
    )
    (blind,) = (row for row in events if row["kind"] == "unobserved")
    # Bus 13 is seen from bus 12 alone, and bus 30 from bus 27.
    assert {"13", "30"} <= set(blind["buses"].split())
    expect(said(page, "not observed")).to_contain_text("13")

    expect(page.locator("#bus-values")).to_contain_text(re.compile(r"±0\.00\d\d"))
    terms = "dt, dd, .verdict h2, #state, #symbols li, #colour-by button, .flows th, #pmu-head th"
    terms += ", #bus-values tr > :first-child, #bus-values tr:first-child td, figcaption span"
    unexplained = """all => all
        .filter(one => one.textContent && !one.children.length)
        .filter(one => !one.closest("[title]:not([title='']):not([title='undefined'])"))
        .map(one => one.textContent)"""
    assert page.eval_on_selector_all(terms, unexplained) == []

    labels = page.locator("#run option")
    expect(labels).to_have_count(2)
    assert sorted(text[:8] for text in labels.all_text_contents()) == ["12:00:10", "12:00:20"]
    page.click('#event-marks [data-kind="pmu_silent"] >> nth=0')
    expect(page.locator("#estimate-verdict strong")).to_have_text("Trusted in part")
    page.select_option("#run", NAMES[0])
    expect(page.locator("#grid-verdict strong")).to_have_text("Not watched")


def test_a_what_if_is_drawn_as_one_and_agrees_with_tripping_the_line(page, shown):
    twin, address = shown
    page.click("#tabs >> text=What if")
    worst = page.locator('#outage-list [data-kind="outage"]')
    expect(worst.filter(has_text="If line 1–3 tripped, line 2–4 would carry")).to_have_count(1)
    choose_bus(page, 2)
    page.select_option("#supposed-line", label="2–6")
    page.click("#suppose")
    expect(page.locator("#supposed")).to_contain_text("If line 2–6 tripped")
    expect(page.locator("#marks")).to_have_accessible_name(
        re.compile("What-if .* Open branches: 2–6. Overloaded: 2–4")
    )
    wait_until(lambda: pixels(page, RED) and pixels(page, ORANGE))
    carried = int(re.search(r"2–4 would carry (\d+)%", page.text_content("#supposed"))[1])
    page.click("#colour-by >> text=Flows")
    page.click("#stop-supposing")
    wait_until(lambda: not pixels(page, RED))
    assert twin.simulator.in_force == []

    twin.apply("trip_line", bus=2, to_bus=6)
    network, (_, truth) = twin.fleet.network, twin.step()[0]
    row = network.branch_row(2, 4)
    currents = network.branch_currents(truth.voltage_pu, truth.open_branches)[row]
    real_mva = 100 * np.abs(truth.voltage_pu[network.branches.ends[row]] * currents).max()
    assert carried == pytest.approx(100 * real_mva / 55, abs=3)
    assert "no branch" in get(f"{address}/api/what-if?branch=999")["refusal"]


def test_two_fingers_zoom_about_their_middle_and_a_tap_explains(browser, shown):
    tablet = {"viewport": {"width": 820, "height": 1180}, "has_touch": True}
    with visiting(browser, shown[1], **tablet) as page:
        expect(page.locator("#marks")).to_have_attribute("data-zoom", "1.00")
        chosen, touch = page.text_content("#bus-title"), page.context.new_cdp_session(page)
        for kind, apart in (("Start", 50), ("Move", 70), ("Move", 100), ("End", None)):
            points = [{"x": 400 + side * apart, "y": 400} for side in (-1, 1)] if apart else []
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
        expect(page.locator("#marks")).to_have_attribute("data-zoom", "2.00")
        assert page.text_content("#bus-title") == chosen
        page.tap("#frequency")
        expect(page.locator("#touched")).to_contain_text("median")
        assert page.evaluate("document.documentElement.scrollWidth") == 820


def test_in_a_storm_only_open_lines_are_drawn_open(ieee30, tmp_path):
    twin = Twin(replace(ieee30, rate_hz=10), ["guided"], scenario="storm").advance(24)
    twin.watch().store(tmp_path)
    really = [set(truth.open_branches.tolist()) for _, truth in twin.truths]
    with served(twin, tmp_path) as (address, _):
        views = (
            get(f"{address}/api/view?run=run&at={EPOCH_S * 1000 + 100 * n}") for n in range(240)
        )
        drawn = [set(view["lasting"]["open"]) for view in views]
    # An end is dated by the evidence, and so may be off by a few snapshots.
    assert [n for n in range(240) if drawn[n] - set().union(*really[max(n - 5, 0) : n + 6])] == []
    assert drawn[60] == really[60] != set()


def test_in_a_storm_on_2000_buses_the_liar_and_the_open_line_stand_out(browser, fleet_of, tmp_path):
    twin = Twin(replace(fleet_of("activsg2000"), rate_hz=5), ["guided"], scenario="storm")
    twin.advance(15.6)
    (liar,) = (one for one in twin.simulator.in_force if one.kind == "freeze")
    (line,) = (one for one in twin.simulator.in_force if one.kind == "trip_line")
    with served(twin.watch(), tmp_path) as (address, inflow):
        twin.feed(inflow)
        with visiting(browser, address) as page:
            expect(in_progress(page, "line_open")).to_have_count(1)
            assert in_progress(page, "pmu_silent").count() > 5
            top = "".join(page.locator("#events li").all_text_contents()[:3])
            assert f"{line.bus}–{line.to_bus}" in top and f"bus {liar.bus}" in top
            expect(page.locator("#estimate-verdict strong")).to_contain_text("Trusted")
            page.fill("#find", "houston 5")
            page.press("#find", "Enter")
            expect(page.locator("#bus-facts")).to_contain_text("HOUSTON 5 0")


def test_the_view_keeps_the_released_names_of_kinds(shown):
    events = get(f"{shown[1]}/api/view")["events"]
    assert ("silent", "pmu_silent") in {(one["kind"], one["event_kind"]) for one in events}
