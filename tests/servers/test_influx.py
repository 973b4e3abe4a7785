import secrets
import ssl
import time
import urllib.parse
import urllib.request
from dataclasses import replace

import pytest
from servers.bed import PASSWORD, USER
from stored import AWKWARD_EVENTS, check_look_alikes_read_back, look_alikes
from streams import result_at

from gridtwin.errors import InputError
from gridtwin.phasors.frames import slot_at
from gridtwin.storage.influx import InfluxStore
from gridtwin.storage.influx_client import UnavailableError
from gridtwin.storage.influx_reader import InfluxReader
from gridtwin.storage.settings import InfluxSettings, StorageSettings
from gridtwin.storage.watched import stored_events

SLOT_OF_2018 = 1_520_000_000 * 60


def result_now(fleet, pmus=None):
    result = result_at(fleet, slot_at(time.time_ns(), 60), pmus)
    return replace(result, published_ns=time.time_ns())


def own_store(fleet, server, database, **storage):
    settings = InfluxSettings(url=server.url, database=database)
    return InfluxStore(fleet, settings, StorageSettings(**storage), time.time_ns)


def test_a_result_written_twice_is_stored_once_with_the_cases_values(bed):
    result = result_now(bed.fleet, range(9))
    bed.store.write([result, result])
    buses = {row["bus"]: row for row in bed.store.client.query("SELECT * FROM bus")}
    assert (buses["2"]["vm_pu"], buses["2"]["va_deg"]) == pytest.approx((1.043, -5.48))
    assert (buses["30"]["vm_pu"], buses["30"]["status"]) == (None, "unobservable")
    assert bed.stored_counts() == {"used": 9, "late": 0, "duplicate": 0, "rejected": 0}


def test_a_run_dated_2018_goes_where_nothing_expires(bed):
    bed.store.write([result_at(bed.fleet, SLOT_OF_2018)])
    assert bed.store.client.query("SELECT * FROM wls_check") == []
    (check,) = bed.store.client.query("SELECT * FROM wls_check", archive=True)
    assert check["time"] == 1_520_000_000 * 10**9


def test_a_pmus_name_stays_text(bed):
    names = ('a,b=c "d" é', "x\npmu,run=run,pmu=y delay_ms=1", "ends\\", "100%s")
    pmus = replace(bed.fleet.pmus, name=names + bed.fleet.pmus.name[4:])
    fleet = replace(bed.fleet, pmus=pmus)
    store = InfluxStore(fleet, bed.settings.influx, bed.settings.storage, time.time_ns)
    store.write([result_now(fleet, range(4))])
    stored = {row["pmu"] for row in store.client.query("SELECT * FROM pmu")}
    assert stored == {'a,b=c "d" é', "x pmu,run=run,pmu=y delay_ms=1", "ends⧵", "100%s"}


def test_events_read_back_as_they_were_last_told(bed):
    first, *others = AWKWARD_EVENTS
    ended = replace(first, end_ns=first.start_ns + 1, text="Over.", buses=())
    for events in (AWKWARD_EVENTS, [ended]):
        bed.store.write([], [], [("run", event) for event in events])
    assert list(stored_events(InfluxReader(bed.store.client), "run")) == [ended, *others]


def test_two_pmus_at_one_bus_and_25_open_branches_read_back(bed, tmp_path):
    fleet, results = look_alikes(bed.fleet.network, tmp_path)
    store = InfluxStore(fleet, bed.settings.influx, bed.settings.storage, time.time_ns)
    store.write(results)
    check_look_alikes_read_back(fleet, InfluxReader(store.client))


def test_the_retention_follows_the_setting(ieee30, own_influx):
    for hours, duration in [(6, "6h0m0s"), (1, "1h0m0s"), (0, "0s"), (72, "72h0m0s")]:
        store = own_store(ieee30, own_influx, "kept", retention_hours=hours)
        store.write([])
        assert [row["duration"] for row in store.client.query("SHOW RETENTION POLICIES")] == [
            duration
        ]


@pytest.mark.parametrize(("hours", "theirs"), [(0, "0s"), (720, "720h0m0s")])
def test_a_database_that_gridtwin_did_not_create_keeps_its_retention(
    ieee30, own_influx, caplog, hours, theirs
):
    store = own_store(ieee30, own_influx, f"lab{hours}")
    create = urllib.parse.urlencode({"q": f"CREATE DATABASE lab{hours} WITH DURATION {hours}h"})
    urllib.request.urlopen(f"{own_influx.url}/query", create.encode()).close()
    for _ in range(2):
        own_store(ieee30, own_influx, f"lab{hours}").write([result_now(ieee30)])
    assert [row["duration"] for row in store.client.query("SHOW RETENTION POLICIES")] == [theirs]
    assert "keeps its retention" in caplog.text


def test_its_own_database_is_not_shortened_once_others_write_there(ieee30, own_influx):
    own_store(ieee30, own_influx, "joint", retention_hours=0).write([])
    urllib.request.urlopen(f"{own_influx.url}/write?db=joint", b"weather wind=3").close()
    store = own_store(ieee30, own_influx, "joint")
    store.write([])
    assert [row["duration"] for row in store.client.query("SHOW RETENTION POLICIES")] == ["0s"]


def test_a_database_of_another_schema_version_is_refused(ieee30, own_influx):
    own_store(ieee30, own_influx, "future").write([])
    urllib.request.urlopen(
        f"{own_influx.url}/write?db=future_archive", b"schema version=2i"
    ).close()
    with pytest.raises(InputError, match="schema version 2"):
        own_store(ieee30, own_influx, "future").write([])


def test_points_that_influxdb_refuses_are_reported_and_the_rest_stored(ieee30, own_influx, caplog):
    store = own_store(ieee30, own_influx, "clash")
    store.write([])
    urllib.request.urlopen(f"{own_influx.url}/write?db=clash", b'stage spent_ms="text"').close()
    store.write([result_now(ieee30)])
    assert "field type conflict" in caplog.text
    assert len(store.client.query("SELECT * FROM bus")) == 30


def test_https_needs_the_certificate_and_the_token_and_large_requests_are_split(
    ieee30, secure_influx, certificate
):
    url = secure_influx.url.replace("http", "https")
    user = urllib.parse.urlencode(
        {"q": f"CREATE USER {USER} WITH PASSWORD '{PASSWORD}' WITH ALL PRIVILEGES"}
    )
    trust = ssl.create_default_context(cafile=certificate)
    urllib.request.urlopen(f"{url}/query", user.encode(), context=trust).close()

    def store(**options):
        settings = InfluxSettings(url=url, database=secrets.token_hex(4), **options)
        return InfluxStore(ieee30, settings, StorageSettings(), time.time_ns)

    with pytest.raises(UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
        store(token=f"{USER}:{PASSWORD}").write([])
    with pytest.raises(UnavailableError, match=r"401.*influx\.token") as refusal:
        store(token=f"{USER}:wrong-4242", ca_file=certificate).write([])
    assert "wrong-4242" not in str(refusal.value)
    trusted = store(token=f"{USER}:{PASSWORD}", ca_file=certificate)
    trusted.write([result_now(ieee30)])
    assert len(trusted.client.query("SELECT * FROM bus")) == 30
