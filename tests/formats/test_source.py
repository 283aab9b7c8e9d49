import gzip
import io
import pickle
import sys

import pytest

from copocone.errors import InputError, TooLargeError
from copocone.formats.source import Source


@pytest.mark.parametrize(("name", "suffix"), [("Q.CSV.GZ", ".csv"), ("g.clq.b", ".b"), ("v1.2/cop5", ""), ("m.gz", "")])
def test_suffix_is_lower_case_without_gz(name, suffix):
    assert Source(name, b"").suffix == suffix


def test_source_survives_pickling():
    assert pickle.loads(pickle.dumps(Source("m", b"1"))) == Source("m", b"1")


@pytest.mark.parametrize(
    ("name", "data"), [("m.csv", gzip.compress(b"1 2")), ("m.csv.gz", b"1 2")], ids=["packed", "plain"]
)
def test_gzip_is_found_by_content(tmp_path, name, data):
    (tmp_path / name).write_bytes(data)
    assert Source.load(tmp_path / name).data == b"1 2"


def test_dash_is_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(gzip.compress(b"1"))))
    assert Source.load("-") == Source("standard input", b"1")


@pytest.mark.parametrize(
    ("name", "message"),
    [("absent", "no such file"), ("", "folder"), ("a\0b", "no such"), ("x" * 999, "cannot")],
)
def test_unreadable_path_is_an_input_error(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        Source.load(tmp_path / name)


def test_denied_permission_is_an_input_error(monkeypatch):
    def deny(*arguments):
        raise PermissionError

    monkeypatch.setattr("copocone.formats.source.open", deny, raising=False)
    with pytest.raises(InputError, match="no permission"):
        Source.load("m.csv")


def test_every_truncation_of_a_gzip_file_is_refused(tmp_path):
    data = gzip.compress(b"1 2\n2 1\n")
    for end in range(2, len(data)):
        (tmp_path / "m.gz").write_bytes(data[:end])
        with pytest.raises(InputError, match="gzip"):
            Source.load(tmp_path / "m.gz")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_size_limit_holds_before_and_after_decompression(tmp_path, monkeypatch, pack):
    monkeypatch.setenv("COPOCONE_MAX_FILE_SIZE", "1000")
    (tmp_path / "m").write_bytes(pack(b"0" * 1001))
    with pytest.raises(TooLargeError):
        Source.load(tmp_path / "m")
