"""The page shows what a demo learns, and takes the operator's word."""

import pytest
from pages import ask, choose_bus, get, running_demo, visiting
from playwright.sync_api import expect
from streams import wait_until

from gridtwin.fleet.accuracy import Accuracy

pytestmark = pytest.mark.browser


def open_the_tab(page):
    expect(page.locator("#bus-title")).to_contain_text("Bus ")
    page.get_by_role("button", name="Learnt").click()


def test_learning_is_shown_frozen_downloaded_and_reset_and_outlives_the_demo(
    browser, ieee30, tmp_path
):
    flags = "--scenario", "field", "--rate", "10", "--estimator", "guided"
    with running_demo(tmp_path, *flags) as (_, address), visiting(browser, address) as page:
        open_the_tab(page)
        state = page.locator("#learnt-state")
        expect(page.locator("#calibration")).to_be_visible()
        page.click("#freeze")
        expect(state).to_contain_text("Frozen.")
        with page.expect_download() as download:
            page.click("#calibration")
        kept = Accuracy(calibration=download.value.path()).of(ieee30).calibration
        assert abs(kept.branch).max() > 0.01

        choose_bus(page, 5)
        page.select_option("#marked-line", str(ieee30.network.branch_row(5, 7)))
        page.click("#mark-open")
        marked = page.locator("#learnt-list li", has_text="5–7 is marked open")
        expect(marked).to_be_visible()
        wait_until(lambda: get(f"{address}/api/view")["lasting"]["open"] == [7])
        marked.click()
        expect(marked).to_have_count(0)

        wrong = {"kind": "readings", "rows": [{"bus": 99, "p_mw": 1}]}
        assert ask(f"{address}/api/slow", wrong) == (
            400,
            "Grid ieee30 has no bus 99. Use the case's bus numbers.",
        )
        assert ask(f"{address}/api/slow", wrong, Origin="http://localhost:1")[0] == 403
        first = download.value.path().read_text("utf-8")

    with running_demo(tmp_path, *flags) as (_, address), visiting(browser, address) as page:
        open_the_tab(page)
        expect(page.locator("#calibration")).to_be_visible()
        assert ask(f"{address}/api/calibration")[1] == first
        page.on("dialog", lambda question: question.accept())
        page.click("#reset")
        expect(page.locator("#freeze")).to_have_text("Freeze")
        expect(page.locator("#calibration")).to_be_hidden()
