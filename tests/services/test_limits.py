"""Files that would take all memory or time are refused in one short line."""

import gzip

import pytest

from gridtwin.errors import InputError
from gridtwin.formats.tables.files import open_table
from gridtwin.grid.cases import load_grid
from gridtwin.services.settings import load_settings

LONG = "x" * 5_000_000


def refusal_of(job):
    with pytest.raises(InputError) as refusal:
        job()
    message = str(refusal.value)
    assert len(message) < 1000 and "\n" not in message
    return message


def test_a_gzip_that_expands_to_one_line_of_4_gb(tmp_path):
    bomb = tmp_path / "bomb.csv.gz"
    bomb.write_bytes(gzip.compress(b"1" * (4 << 20)) * 1024)
    assert "a line of over 16 MB" in refusal_of(open_table(bomb).__enter__)
    assert "over 256 MB" in refusal_of(lambda: load_grid(bomb))
    assert "over 8 MB" in refusal_of(lambda: load_settings(bomb))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"grid = {'[' * 5000}{']' * 5000}", "32 deep"),
        (f"grid = {'[' * 100}{']' * 100}", "32 deep"),
        (f"{'a.' * 20_000}a = 1", "32 deep"),
        ("[" + '"a" . ' * 20_000 + "a]", "32 deep"),
        (f"rate_hz = {'9' * 5000}", "not valid TOML"),
        (f"run = '{LONG}'", "1 to 64 letters"),
        (f"grid = '{LONG}'", "neither a file nor"),
        (f"fleet = '{LONG}'", "neither a file nor"),
        (f"estimation.model = '{LONG}'", "file"),
        (f"'{LONG}' = 1", "does not exist"),
    ],
    ids=lambda text: text[:20],
)
def test_a_settings_file_that_is_too_deep_or_too_long(tmp_path, text, cause):
    (tmp_path / "settings.toml").write_text(text)
    assert cause in refusal_of(lambda: load_settings(tmp_path / "settings.toml").load_fleet())


@pytest.mark.parametrize(
    ("name", "head", "row"),
    [("f.csv", "pmu,bus\n", "A,1\n"), ("f.toml", "[[pmu]]\n", "[[pmu.channel]]\nbus = 1\n")],
)
def test_too_many_channels_are_found_before_any_is_read(tmp_path, name, head, row):
    """Reading would stumble first on the signal that each row repeats."""
    (tmp_path / name).write_text(head + row * 200_001)
    settings = load_settings(None, {"fleet": str(tmp_path / name)})
    assert "at most 200,000" in refusal_of(settings.load_fleet)
