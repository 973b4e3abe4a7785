import os
import re
from pathlib import Path

import pytest

from gridtwin.errors import InputError
from gridtwin.services.settings import load_settings, setting_names


@pytest.fixture(autouse=True)
def no_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("GRIDTWIN_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "twin.toml").write_text(text)
        return tmp_path / "twin.toml"

    return write


def test_flags_beat_variables_which_beat_the_file(file, monkeypatch):
    path = file('rate_hz = 10\ngrid = "ieee14"\n[kafka]\nprefix = "a"\nretention_mb = 32\n')
    monkeypatch.setenv("GRIDTWIN_SETTINGS", str(path))
    monkeypatch.setenv("GRIDTWIN_RATE_HZ", "20")
    monkeypatch.setenv("GRIDTWIN_GRID", "")
    monkeypatch.setenv("GRIDTWIN_KAFKA_RETENTION_MB", "64")
    monkeypatch.setenv("GRIDTWIN_ESTIMATION_ESTIMATORS", "gat, mine:Own")
    settings = load_settings(None, {"rate_hz": 30, "grid": None})
    assert (settings.rate_hz, settings.grid) == (30, "ieee14")
    assert (settings.kafka.prefix, settings.kafka.retention_mb) == ("a", 64)
    assert settings.estimation.estimators == ("gat", "mine:Own")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[aligner]\nwiat_ms = 5", "aligner.wiat_ms does not exist. Did you mean aligner.wait_ms?"),
        ("wait_ms = 5", "Did you mean aligner.wait_ms?"),
        ('[kafak]\nservers = "a:1"', "Did you mean kafka.servers?"),
        ("version = 2", "has version 2"),
        ("rate_hz = 0", "rate_hz is wrong (0)"),
        ("grid = ", "line 1"),
        ('[kafka]\nservers = "localhost"', "host:port"),
        ('[kafka]\nusername = "me"', "both username and password"),
    ],
)
def test_a_wrong_file_is_refused_with_the_remedy(file, text, words):
    with pytest.raises(InputError, match=re.escape(words)):
        load_settings(file(text + "\n"))


def test_a_misspelt_variable_is_refused_with_the_nearest(monkeypatch):
    monkeypatch.setenv("GRIDTWIN_KAFKA_SERVER", "a:1")
    with pytest.raises(InputError, match=r"Did you mean GRIDTWIN_KAFKA_SERVERS\?"):
        load_settings()


@pytest.mark.parametrize(
    "text",
    [
        '[kafka]\npassword = "4242"',
        "[influx]\ntoken = 4242",
        '[influx]\nurl = "http://me:4242@127.0.0.1"',
        '[influx]\nurl = "http://127.0.0.1?p=4242"',
    ],
)
def test_a_refusal_never_repeats_a_secret(file, text):
    with pytest.raises(InputError) as refusal:
        load_settings(file(text))
    assert "4242" not in str(refusal.value)


def test_a_file_named_in_the_settings_is_found_beside_them(file, tmp_path):
    (tmp_path / "quiet.toml").touch()
    settings = load_settings(file('[simulation]\nscenario = "quiet.toml"'))
    assert settings.simulation.scenario == str(tmp_path / "quiet.toml")


def test_the_manual_lists_every_setting():
    manual = (Path(__file__).parents[2] / "docs" / "settings.md").read_text()
    assert [name for name in setting_names() if f"`{name}`" not in manual] == []
