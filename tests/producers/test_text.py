"""Each documented encoding and compression gives the same text, wherever the file's pieces end."""

import bz2
import gzip
import lzma

import pytest
from xopen import xopen

from bupu_producers.files.packed import PIECE
from bupu_producers.files.text import TextFile
from bupu_schemas import InputError

pytestmark = pytest.mark.filterwarnings("ignore::bupu_schemas.errors.InputNote")
ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"


def lines(path, data):
    path.write_bytes(data)
    return list(TextFile(path).lines())


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("row", ["ü;1\n", "Zoë,50.1°,€,½ ±\n", "Ærø\u00a0É-È-Çà\n"])
@pytest.mark.parametrize("before", [0, PIECE - 3, PIECE - 2, 3 * PIECE - 3])
def test_an_encoding_is_found_wherever_its_first_sign_is(tmp_path, encoding, row, before):
    expected = ["1" * before + "\n", *[row] * (2 if before else 9000)]
    assert lines(tmp_path / "file", "".join(expected).replace("\n", "\r\n").encode(encoding)) == expected


@pytest.mark.parametrize("shift", range(3))
def test_a_sample_that_ends_inside_a_character_is_still_utf_8(tmp_path, shift):
    expected = ["a" * shift + "\n", *["東京都,タクシー\n"] * 9000]
    assert lines(tmp_path / "file", "".join(expected).encode()) == expected


@pytest.mark.parametrize(
    ("encoding", "name"), [("Shift_JIS", "東京"), ("windows-1251", "такси"), ("ISO-8859-2", "Łódź")]
)
def test_xml_may_declare_another_encoding(tmp_path, encoding, name):
    text = f'<?xml version="1.0" encoding="{encoding}"?><name>{name}</name>'
    assert lines(tmp_path / "file", text.encode(encoding)) == [text]


def test_a_change_of_encoding_is_refused_with_its_line(tmp_path):
    with pytest.raises(InputError, match="line 60001: this is not UTF-8"):
        lines(tmp_path / "file", "Zoë\n".encode() * 60_000 + "Zoë\n".encode("cp1252"))


@pytest.mark.parametrize("name", ["log", "log.gz", "log.xz"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_compression_is_told_by_the_contents(tmp_path, name, pack):
    assert lines(tmp_path / name, pack(b"a\nb")) == ["a\n", "b"]


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zst"])
def test_packed_data_that_is_cut_off_is_refused(tmp_path, suffix):
    with xopen(path := tmp_path / f"log.{suffix}", "w", threads=0) as file:
        file.write("a\nb\n")
    data = path.read_bytes()
    assert lines(path, data) == ["a\n", "b\n"]
    with pytest.raises(InputError, match="cut off or damaged"):
        lines(path, data[:-3])
