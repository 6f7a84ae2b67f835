"""Point files as people save them give the right numbers, or a message that names the cause."""

import numpy as np
import pytest

from khcli.errors import InputError
from khcli.problems.points.pointfiles import read_chunks, read_values

TABLE = np.array([[0.5, -1.25, 300.0], [1e-3, 2.0, 0.125]])
CLEAN = "x,y,u\n0.5,-1.25,300\n1e-3,2,0.125\n"


@pytest.fixture
def read(tmp_path):
    def read(content, variables=("x", "y")):
        path = tmp_path / "points.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return np.column_stack(read_values(path, variables))

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n,,,\r\n\r\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace("-", "−").replace("e", "D"),
        CLEAN.replace("x,y,u\n", ""),
        CLEAN.replace("x,y,u\n", "Probe data\n").replace(",", ";").replace(".", ","),
        CLEAN.replace("x,y,u", "Run 7, x and y in metres\n2024\n\nX (m),Y [m],Temperature (K)"),
        CLEAN.replace("x,y,u", "x_mm,y/mm,T in °C").encode("cp1252"),
        CLEAN.replace("x,y,u", "x,y,u\nm,m,K"),
        CLEAN.replace("300\n", "300 # peak\n% half way\n"),
        CLEAN.replace("x,y,u", "# x y u"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        '"x","y","u"\n"0,5","-1,25","300"\n"0,001","2","0,125"\n',
        "% Model: a.mph\n% Nodes: 2\n% Y   X   T (K) @ t=1\n-1.25  0.5  300\n2  1e-3  0.125\n",
        ',U,note,y,x\n0,300,"a, b",-1.25,0.5\n1,0.125,,2,1e-3\n',
        "id,y,x,T\n1,-1.25,0.5,300\n2,2,1e-3,0.125",
    ],
)
def test_text_saved_in_many_ways(read, content):
    assert np.array_equal(read(content), TABLE)


@pytest.mark.parametrize(
    ("header", "variables"),
    [("x,t,T", "x t"), ("X,Time (s),T", "x t"), ("x[1],x_2,u", "x1 x2"), ("R,r,u", "R r")],
)
def test_names_that_are_easily_confused(read, header, variables):
    assert np.array_equal(read(CLEAN.replace("x,y,u", header), variables.split()), TABLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no points"),
        ("x,y,u\n", "has no points"),
        (CLEAN + "\n1,,3\n", "row 5: the cell of 'y' is empty"),
        (CLEAN + "1,2\n", "row 4: the cell of 'u' is empty"),
        (CLEAN + "1,abc,3\n", "row 4: the cell of 'y' is 'abc'"),
        (CLEAN + "#N/A,2,3\n", "row 4: the cell of 'x' is '#N/A'"),
        (CLEAN + "1,2,nan\n", "row 4: .* not a finite number"),
        (CLEAN.replace("0.5", "n/a"), "row 2: the cell of 'x' is 'n/a'"),
        (CLEAN.replace("0.5,-1.25,300", "nan,nan,nan"), "row 2: the cell of 'x' is 'nan'"),
        (CLEAN.replace("x,y,u\n0.5", "oops"), "row 1: the cell of 'x' is 'oops'"),
        ("1,,3\n1,,3\n1,2,3\n", "row 1: the cell of 'y' is empty"),
        ("x y u\n1 2 3\n1 3\n", "row 3 .* empty"),
        ("x,y,u\n0,5,1,5,2,5\n", "row 2 has 6 cells, not 3; with decimal commas"),
        ("x;y;u\n0,5;1.234;2\n", "use one mark"),
        ('x,y,u\n1,2,"1,234"\n', "decimals or thousands"),
        (CLEAN.replace("x,y", "x,z"), "has no column 'y'"),
        ("x,y,x,u\n1,2,3,4\n", "2 columns for 'x'"),
        ("x,y,a,b\n1,2,3,4\n", "name the column of values 'u'"),
        ("1 2 3 4 5\n", "row 1 has 5 columns"),
        (b"PK\x03\x04\0\0", "spreadsheet"),
        pytest.param("1," * 100_000, "limit", id="endless"),
    ],
)
def test_what_cannot_be_read_is_named(read, content, message):
    with pytest.raises(InputError, match=rf"points\.csv: .*{message}"):
        read(content)


def test_one_column_with_decimal_commas_needs_a_header(tmp_path):
    path = tmp_path / "line.txt"
    path.write_text("x\n0,5\n1,25\n")
    assert next(read_chunks(path, ["x"])).numbers.tolist() == [[0.5], [1.25]]
    path.write_text("0,5\n1,25\n")
    with pytest.raises(InputError, match="add a header"):
        next(read_chunks(path, ["x"]))


@pytest.mark.parametrize(
    "arrays",
    [
        TABLE,
        np.rec.fromarrays(TABLE.T[::-1], names="u,Y,x"),
        {"table": TABLE},
        {"u": TABLE[:, 2], "y": TABLE[:, 1], "X": TABLE[:, 0]},
        {"x": TABLE[:, :2], "u": TABLE[:, 2:]},
        {"points": TABLE[:, :2], "values": TABLE[:, 2]},
        dict(zip("xyu", TABLE.T.reshape(3, 1, 2), strict=True)),
    ],
)
def test_numpy_files(tmp_path, arrays):
    path = tmp_path / ("a.npz" if isinstance(arrays, dict) else "a.npy")
    np.savez(path, **arrays) if isinstance(arrays, dict) else np.save(path, arrays)
    assert np.array_equal(np.column_stack(read_values(path, ["x", "y"])), TABLE)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (TABLE.T, r"expected shape \(N, 3\)"),
        (np.where(TABLE == 2, np.nan, TABLE), "row 2: 'y' is nan"),
        (TABLE.astype(complex), "real numbers"),
        (TABLE.astype(object), "plain numbers"),
    ],
)
def test_unusable_arrays(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_values(tmp_path / "a.npy", ["x", "y"])


def test_a_long_file_is_read_a_chunk_at_a_time(tmp_path):
    path = tmp_path / "long.csv"
    path.write_text("x,y\n" + "1,2\n" * 70_000 + "1,oops\n")
    chunks = read_chunks(path, ["x", "y"])
    assert len(next(chunks).numbers) < 70_000
    with pytest.raises(InputError, match="row 70002"):
        list(chunks)
