"""Files that would take all memory or time are refused in one short line."""

import gzip

import pytest

from gridtwin.errors import InputError
from gridtwin.formats.tables.files import open_table
from gridtwin.grid.cases import load_grid
from gridtwin.services.settings import load_settings
from gridtwin.simulation.scenario import load_scenario

LONG, HUGE = "x" * 4000, "x" * 5_000_000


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
    assert "a line of over 64 MB" in refusal_of(lambda: load_grid(bomb))
    assert "over 8 MB" in refusal_of(lambda: load_settings(bomb))
    bomb.write_bytes(gzip.compress(b"1" * (4 << 20) + b"\n") * 1024)
    assert "over 256 MB" in refusal_of(lambda: load_grid(bomb))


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
        (f"grid = '{HUGE}'", "5,000,000 characters"),
        (f"simulation.scenario = '{HUGE}'", "5,000,000 characters"),
        (f"'{HUGE}' = 1", "does not exist"),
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


def test_a_name_too_long_for_a_file_is_no_scenario():
    assert "neither a file nor" in refusal_of(lambda: load_scenario(LONG))


def test_a_worker_refuses_too_many_channels_in_one_line_before_it_loads(gridtwin, tmp_path):
    (tmp_path / "f.csv").write_text("pmu,bus\n" + "A,1\n" * 200_001)
    done = gridtwin("process", "--fleet", tmp_path / "f.csv")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and "at most 200,000" in line
