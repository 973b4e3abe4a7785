import sqlite3
import threading
from contextlib import closing
from dataclasses import replace

import pytest
from hooks import HANG, receiving
from pydantic import SecretStr
from streams import SLOT, at_ms, frames, wait_until

from gridtwin.analytics.run_watch import RunEvent
from gridtwin.phasors.events import GridEvent
from gridtwin.producers.source import Arrival
from gridtwin.services import webhook
from gridtwin.services.demo import Demo
from gridtwin.services.settings import load_settings
from gridtwin.services.webhook import Webhook, posting_from_memory
from gridtwin.troubles import Troubles

EVENT = GridEvent("overload:1-2:5", "overload", "warning", at_ms(0), None, 'Line "1–2".', 1, 2, 1)


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(webhook, "FIRST_RETRY_S", 0.01)


def test_an_event_is_posted_as_it_begins_worsens_and_ends_through_every_failure(monkeypatch):
    monkeypatch.setattr(webhook, "TIMEOUT_S", 1)
    worse = replace(EVENT, severity="alarm")
    told = [EVENT, replace(EVENT, text="Reworded."), worse, replace(worse, end_ns=at_ms(900))]
    with receiving(HANG, 500, 429, 404, 302) as receiver:
        hook = Webhook(SecretStr(receiver.url), troubles := Troubles())
        with posting_from_memory(hook, troubles) as put:
            for event in told:
                put(RunEvent("run", event))
            wait_until(lambda: hook.counts["delivered"] == 3)
    first, *_, last = receiver.received
    assert receiver.tried[:6] == [first] * 6
    assert first.items() >= {"version": 1, "run": "run", "text": EVENT.text, "end": None}.items()
    assert (last["id"], last["severity"], last["end"]) == (
        EVENT.id,
        "alarm",
        "2023-11-14T22:13:20.900Z",
    )
    assert hook.counts["retried"] >= 5 and troubles.current() is None


def test_an_event_that_is_refused_holds_up_no_other_and_no_message_names_the_address():
    with receiving(400, 503) as receiver:
        hook = Webhook(SecretStr(receiver.url), troubles := Troubles())
        assert hook.tell("run", EVENT, threading.Event())
        assert not hook.tell("other", EVENT, threading.Event())
    assert "answered 400" in troubles.current() and "answered 503" in troubles.current()
    assert "s3cret" not in troubles.current()


def test_a_demo_estimates_judges_and_stores_everything_while_its_webhook_hangs(ieee30, tmp_path):
    def stored_silences():
        with closing(sqlite3.connect(tmp_path / "gridtwin.sqlite")) as database:
            query = "SELECT pmu FROM events WHERE kind = 'pmu_silent' AND NOT holds"
            return {pmu for (pmu,) in database.execute(query)}

    def arrivals():
        for n in range(600):
            absent = {0: (), 1: [5], 2: (), 3: [9], 4: ()}[n // 120]
            present = sorted(set(range(10)) - set(absent))
            yield Arrival(at_ms(n * 1000 / 60), [frames(ieee30, SLOT + n, present)])
        wait_until(lambda: stored_silences() == {"PMU 12", "PMU 27"})
        assert len(receiver.tried) == 1 and demo.summary.estimates == 600
        receiver.released.set()
        wait_until(lambda: sum(one["kind"] == "pmu_silent" for one in receiver.received) >= 4)

    with pytest.MonkeyPatch.context() as patch, receiving(HANG) as receiver:
        patch.setattr(webhook, "TIMEOUT_S", 600)
        flags = {"storage.directory": tmp_path, "watch.webhook_url": receiver.url}
        settings = load_settings(None, flags | {"estimation.estimators": ["wls"]})
        demo = Demo(settings, ieee30, arrivals(), "run")
        assert demo.run()["events"]["warning"] >= 2
    assert receiver.received[0] == receiver.tried[0]
