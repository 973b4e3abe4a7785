"""An injection on its way through tables, records, the store and the page."""

import numpy as np
import pandas as pd
import pytest
from grids import channel, with_injections
from pages import choose_bus, in_progress, running_demo, visiting
from playwright.sync_api import expect

from gridtwin.api.estimate import estimate_table
from gridtwin.api.inspect import inspect
from gridtwin.fleet.files import rows_of, write_fleet_file
from gridtwin.fleet.loading import load_fleet
from gridtwin.fleet.wiring import default_wiring
from gridtwin.phasors.frames import Frames, slot_time_ns
from gridtwin.producers.recorder import Recorder
from gridtwin.producers.source import Arrival

SLOT = 60 * 1_700_000_000
SCENARIO = '[[events]]\nkind = "outlier"\nbus = 10\nto_bus = "injection"\nfor_s = 1000\n'


@pytest.fixture
def fleet_file(tmp_path):
    """A PMU at bus 11 of ieee30, which sees its one neighbour through its generator alone."""
    (tmp_path / "fleet.csv").write_text("bus,to_bus\n11,\n11,injection\n")
    return tmp_path / "fleet.csv"


@pytest.mark.parametrize("name", ["long.csv", "long.parquet", "wide.csv"])
def test_a_table_with_an_injection_needs_no_fleet_file(ieee30, fleet_file, tmp_path, name):
    fleet, table = load_fleet(ieee30.network, fleet_file), tmp_path / name
    voltage = ieee30.network.buses.voltage_pu
    phasors = np.array([voltage[10], (voltage[10] - voltage[8]) / 0.208j])
    if name == "wide.csv":
        cells = ",".join(map(str, phasors.view(float)))
        table.write_text(f"time,V11_re,V11_im,INJ11_re,INJ11_im\n1700000000,{cells}\n")
    else:
        frames = Frames(SLOT, np.array([0]), phasors, np.array([60.0]), np.zeros(2, bool))
        arrivals = (Arrival(slot_time_ns(SLOT, 60), [frames]) for _ in range(1))
        list(Recorder(default_wiring(fleet), table).record(arrivals))
    estimate_table("ieee30", table, tmp_path / "states.csv", estimator="wls")
    states = pd.read_csv(tmp_path / "states.csv").query("status == 'observed'")
    assert states.bus.tolist() == [9, 11]
    np.testing.assert_allclose(states.vm_pu, np.abs(voltage[[8, 10]]), atol=1e-8)
    inspect(table, grid="ieee30", output=tmp_path / "draft.csv")
    assert load_fleet(ieee30.network, tmp_path / "draft.csv").channel_label(1) == "injection at 11"


@pytest.mark.browser
def test_a_wrong_injection_is_named_on_the_page_and_in_the_store(
    ieee30, browser, gridtwin, tmp_path
):
    fleet = with_injections(ieee30, 10)
    write_fleet_file(tmp_path / "fleet.csv", rows_of(default_wiring(fleet)))
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    flags = ["--fleet", tmp_path / "fleet.csv", "--scenario", tmp_path / "scenario.toml"]
    with running_demo(tmp_path, *flags) as (_, address), visiting(browser, address) as page:
        expect(in_progress(page, "pmu_wrong")).to_contain_text("njection at 10")
        expect(page.locator("#in-force")).to_contain_text("utlier on injection at 10")
        choose_bus(page, 10)
        expect(page.locator("#flows tr", has_text="injected")).to_contain_text("distrusted")
    flags = ["--store", tmp_path, "--table", "distrusted", "--output", tmp_path / "distrusted.csv"]
    assert gridtwin("export", *flags).returncode == 0
    stored = pd.read_csv(tmp_path / "distrusted.csv")
    assert stored.channel.mode()[0] == "injection at 10"
    assert stored.channel_row.mode()[0] == channel(fleet, "injection at 10")
