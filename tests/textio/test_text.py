import gzip

import pytest

from gridtwin.errors import InputError
from gridtwin.textio.text import read_text

ENCODINGS = ("utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be")
ASCII = "0.02,Bonn,1,1.0594,-0.05\n" * 30_000
NAMES = "0.04,München,2,1.02,0\n0.04,Mönchen,3,1.03,0\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "file").write_bytes(content)
        return read_text(tmp_path / "file")

    return read


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [NAMES, ASCII + NAMES, ASCII + NAMES + ASCII, ASCII, "bus,note\n1,±2 °\n2,São – “Île”\n"],
    ids=["short", "at the end", "in the middle", "none", "symbols"],
)
def test_letters_beyond_ascii_survive_wherever_they_first_appear(read, text, encoding):
    assert read(text.encode(encoding)) == text


def test_a_gzipped_file_is_judged_by_its_contents(read):
    assert read(gzip.compress((ASCII + NAMES).encode("cp1252"))) == ASCII + NAMES


@pytest.mark.parametrize("before", [1, 2, 3])
def test_a_character_may_lie_across_the_end_of_a_block(read, before):
    text = ASCII[: 2**18 - before] + "𝑉→Süd\n" + NAMES
    assert read(text.encode()) == text


def test_a_file_joined_from_two_encodings_is_refused_with_the_place(read):
    with pytest.raises(InputError, match=r"mixes encodings.*0\.04,M�nchen"):
        read((NAMES + ASCII).encode() + NAMES.encode("cp1252"))


def test_a_binary_file_is_refused(read):
    with pytest.raises(InputError, match="binary file"):
        read(bytes(range(256)) * 20)
