"""However a file was saved, it gives what the clean one gives."""

import bz2
import gzip
import io
import lzma
import re
import zipfile

import pytest

from nmjax.traffic import ReadError, read_classes, read_demand, read_network
from nmjax.traffic.reading import errors
from tests.support import road_files as files
from tests.support.road_files import links_of, pairs_of, save


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def with_separator(separator):
    return lambda text: re.sub("[,\t]", separator, text)


def decimal_commas(text):
    return text.replace(",", ";").replace(".", ",")


def each_cell(form):
    return lambda text: re.sub("[^,\t\n]+", lambda cell: form.format(cell[0]), text)


def encoded(encoding, mark=""):
    return lambda text: f"{mark}Straßen in Köln\n{text}".encode(encoding)


FORMS = {
    "clean": lambda text: text,
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": lambda text: zipped({"a/b.txt": text, "__MACOSX/a/._b.txt": "junk"}),
    **{name: encoded(name) for name in ("cp1252", "cp850", "utf-8-sig", "utf-16", "utf-32")},
    **{name: encoded(name) for name in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")},
    "marked big-endian": encoded("utf-16-be", "\ufeff"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "dos end of file": lambda text: text + "\x1a",
    "upper case": str.upper,
    "lower case": str.lower,
    "tabs": with_separator("\t"),
    "commas": with_separator(","),
    "commas and spaces": with_separator(", "),
    "semicolons": with_separator(";"),
    "pipes": with_separator("|"),
    "spaces": with_separator("   "),
    "decimal commas": decimal_commas,
    "grouped thousands": lambda text: decimal_commas(re.sub(r"\b(12|1)(\d00)", r"\1'\2", text)),
    "quoted": each_cell('"{}"'),
    "padded": each_cell(" {} "),
    "blank rows": lambda text: "\n \n" + text.replace("\n", "\n\n"),
    "title rows": lambda text: f"Roads from north to south, 2031\nOrigin: survey; v2\n\n{text}",
    "empty cells": lambda text: "Title,,,\n,,,\n" + text.replace("\n", ",,\n") + ",,,,\n",
    "comments": lambda text: text.replace("\n", "\n# checked, twice\n"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_reader_takes_every_form(tmp_path, form):
    def saved(text, name="input.txt"):
        return save(tmp_path, FORMS[form](text), name)

    for text in (files.NET_TNTP, files.NET_CSV):
        network = read_network(saved(text), nodes=saved(files.NODES_CSV, "nodes.txt"))
        assert links_of(network) == files.LINKS
        assert network.coordinates.tolist() == files.POINTS
        assert network.through.tolist() == [text is files.NET_CSV] * 2 + [True] * 2
    for text in (files.TRIPS_TNTP, files.TRIPS_CSV, files.MATRIX_CSV):
        assert pairs_of(read_demand(saved(text))) == files.PAIRS


def test_one_archive_holds_a_whole_city(tmp_path):
    members = {"x/City_net.tntp": files.NET_TNTP, "x/City_trips.tntp": files.TRIPS_TNTP}
    path = save(tmp_path, zipped(members | {"x/network_nodes.csv": files.NODES_CSV}), "city.zip")
    assert read_network(path, nodes=path).coordinates.tolist() == files.POINTS
    assert pairs_of(read_demand(path)) == files.PAIRS

    path = save(tmp_path, zipped({"am.csv": files.TRIPS_CSV, "pm.csv": ""}), "city.zip")
    with pytest.raises(ReadError, match=r"holds 'am.csv', 'pm.csv'.*city.zip/am.csv"):
        read_demand(path)
    assert pairs_of(read_demand(path / "am.csv")) == files.PAIRS


@pytest.mark.parametrize(
    "name", ["\u2212 1", "Caf\xe9", "\u20ac 5", "\xc3\xa9", "\u6771", "\U0001f697"]
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "cp1252"])
def test_a_short_file_is_not_taken_for_another_encoding(tmp_path, name, encoding):
    content = f"o,d,trips\n\xe4,{name},5\n".encode(encoding, "replace")
    expected = content.decode(encoding).split(",")[3]
    assert read_demand(save(tmp_path, content), encoding="cp1252").destinations[0] == expected


def test_a_guessed_code_page_is_announced_when_it_matters(tmp_path):
    text = "origin,destination,trips\nŁódź,Köln,1\n"
    path = save(tmp_path, text.encode("cp1250"))
    assert pairs_of(read_demand(path, encoding="cp1250")) == [("Łódź", "Köln", 1)]
    with pytest.warns(UserWarning, match="line 2.*Windows-1252.*`encoding`") as caught:
        assert read_demand(path).destinations.tolist() == ["Köln"]
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="'klingon', which is unknown"):
        read_demand(path, encoding="klingon")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (gzip.compress(files.NET_CSV.encode())[:-9], "cannot be unpacked"),
        (zipped({"net.csv": files.NET_CSV})[:-30], "cannot be unpacked"),
        (zipped({"[Content_Types].xml": ""}), "its sheet as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not text"),
        (files.NET_CSV.encode("utf-16")[:-1], "is not text"),
    ],
    ids=range(6),
)
def test_what_is_not_text_is_refused(tmp_path, content, message):
    with pytest.raises(ReadError, match=f"input.csv.*{message}"):
        read_network(save(tmp_path, content))


@pytest.mark.parametrize("form", ["clean", "gzip", "zip"])
def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch, form):
    monkeypatch.setattr(errors, "MAX_TEXT_BYTES", 1000)
    with pytest.raises(ReadError, match="limit of 1,000 bytes"):
        read_network(save(tmp_path, FORMS[form](files.NET_CSV + "\n" * 1000)))


def test_a_class_named_in_a_legacy_code_page_is_not_garbled_in_silence(tmp_path):
    path = tmp_path / "classes.csv"
    path.write_bytes("origin,destination,class,trips\n1,2,bus,3\n1,2,фургон,4\n".encode("cp1251"))
    with pytest.warns(UserWarning, match="line 3.*Windows-1252.*`encoding`"):
        read_classes(path)
    assert set(read_classes(path, encoding="cp1251")) == {"bus", "фургон"}
