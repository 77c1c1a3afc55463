"""Any input gives a result or a clear error, and what is written faithfully is read faithfully."""

import csv
import io
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nmjax.traffic import ReadError, read_demand, read_network
from nmjax.traffic.checks import check_network
from nmjax.traffic.demand import check_demand
from tests.support import road_files as files
from tests.support.road_files import pairs_of, save

SAMPLES = [files.NET_TNTP, files.TRIPS_TNTP, files.NET_CSV, files.TRIPS_CSV, files.MATRIX_CSV]
SAMPLES += [files.NODES_CSV, "Node\tX\tY\t;\n1\t0\t0\t;\n2\t1\t0\t;\n"]
SPLINTERS = [*"\n\r\t ,;|:~#<>\"'.-+eE0é²\0", "", "inf", "nan", "1e9999", "9" * 30, "1,500"]
SPLINTERS += ["Origin", "Total", "<NUMBER OF LINKS>", "<TOTAL OD FLOW>", "two_way", "through"]
SIGNATURES = [b"", b"\x1f\x8b\x08", b"PK\x03\x04", b"BZh9", b"\xfd7zXZ\0", b"\xff\xfe"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


@st.composite
def damaged_files(draw):
    text = draw(st.sampled_from(SAMPLES))
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(text)))
        stop = start + draw(st.sampled_from([0, 1, 2, 5, 30, 1000]))
        text = text[:start] + draw(st.sampled_from(SPLINTERS)) + text[stop:]
    return text


def read_in_every_role(path):
    for read in (
        lambda: check_network(read_network(path)),
        lambda: check_demand(read_demand(path)),
        lambda: check_network(read_network(files.LINKS, nodes=path)),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                read()
            except ReadError as error:
                assert str(error).startswith(str(path))
                assert "\n" not in str(error)


@settings(max_examples=400)
@given(damaged_files())
def test_a_damaged_file_gives_a_result_or_a_clear_error(folder, text):
    read_in_every_role(save(folder, text))


@settings(max_examples=100)
@given(st.sampled_from(SIGNATURES), st.binary(max_size=80) | st.text().map(str.encode))
def test_so_do_any_bytes(folder, signature, content):
    read_in_every_role(save(folder, signature + content))


NAMES = ["Mill", "Old Town", 'The "Oaks"', "Quay, North", "a;b", "Łódź", "東京", "007", "x|y", "To"]


@settings(max_examples=100)
@given(
    st.sampled_from([st.sampled_from(NAMES), st.integers(-(2**62), 2**62)]).flatmap(
        lambda ids: st.dictionaries(st.tuples(ids, ids), st.floats(0, 1e30), min_size=1, max_size=6)
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.permutations(range(3)),
)
def test_a_table_comes_back_exactly(folder, trips, separator, mark, encoding, order):
    rows = [(*pair, repr(value).replace(".", mark)) for pair, value in trips.items()]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerows([row[i] for i in order] for row in [("Origin", "Dest", "Trips"), *rows])
    demand = read_demand(save(folder, text.getvalue().encode(encoding)), decimal=mark)
    assert pairs_of(demand) == [(*pair, value) for pair, value in trips.items()]
