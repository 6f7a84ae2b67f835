"""Point files as people save them give the right numbers, or a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.io import savemat

from khcli import limits
from khcli.config.problem_file import read_spec
from khcli.errors import InputError
from khcli.problems.domains.domain import Domain
from khcli.problems.points.given import read_given
from khcli.problems.points.pointfiles import read_chunks, read_table
from khcli.problems.points.wanted import Wanted

TABLE = np.array([[0.5, -1.25, 300.0], [1e-3, 2.0, 0.125]])
CLEAN = "x,y,u\n0.5,-1.25,300\n1e-3,2,0.125\n"


def read_values(path, variables):
    table = read_table(path, Wanted(variables, ["u"], "t" if "t" in variables else None))
    return table.x, table.values[:, 0]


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
        '"T","Points:1","Points:0","Points:2"\n300,-1.25,0.5,0\n0.125,2,1e-3,0\n',
        "nodenumber, x-coordinate, y-coordinate, x-velocity\n 1, 0.5,-1.25, 300\n 2,1e-3,2,0.125",
        'note,x,y,u\n"a\n\n# 5"" b",0.5,-1.25,300\n5" pipe,1e-3,2,0.125\n',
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
        (CLEAN + "1,2,inf\n", "row 4: .* not a finite number"),
        (CLEAN + "1,nan,3\n", "row 4: .* not a finite number"),
        ("x,y,u\n1,2,NaN\n", "all its values are NaN"),
        ('n,x,y,u\n"a,1,2,3\nb,1,2,3\n', "row 2 opens a quote"),
        ("x,y\n1,2\n", "no column left for the values of u"),
        ("x,y,T,u_err\n1,2,3,4\n", "may be in 'T', 'u_err'. Say which: .*columns: {u: NAME}"),
        ("# y position T\n1 2 3\n", "has no column 'x'.*columns: {x: NAME}"),
        ("% X  Y  u @ t=0  u @ t=1\n1 2 3 4\n", "2 columns for 'u'"),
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
        ("x,y,a,b\n1,2,3,4\n", "has no column 'u', and the values may be in 'a', 'b'"),
        ("id,x,y,u\na,1,2,3\nb,1,2,3\nTotal,2,4,6\n", "row 4 is labelled 'Total'"),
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
    assert next(read_chunks(path, Wanted(["x"]))).numbers.tolist() == [[0.5], [1.25]]
    path.write_text("0,5\n1,25\n")
    with pytest.raises(InputError, match="add a header"):
        next(read_chunks(path, Wanted(["x"])))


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
        (TABLE + 1j, "real numbers"),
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
    chunks = read_chunks(path, Wanted(["x", "y"]))
    assert len(next(chunks).numbers) < 70_000
    with pytest.raises(InputError, match="row 70002"):
        list(chunks)


@pytest.fixture
def given(tmp_path):
    """Saves text or arrays, and reads them as a problem's `data` does."""

    def given(content, variables="x y", name="a.csv", fields="u", **entry):
        if isinstance(content, str):
            (tmp_path / name).write_text(content)
        elif name.endswith(".mat"):
            savemat(tmp_path / name, content)
        elif content is not None:
            np.savez(tmp_path / name, **content)
        names = variables.split()
        end = torch.full((len(names),), 10.0, dtype=torch.float64)
        domain = Domain(-end, end, len(names) - 1 if names[-1] in ("t", "tau") else None)
        return read_given({"file": name, **entry}, tmp_path, names, domain, fields.split())

    return given


def table(given):
    return torch.column_stack([given.points.x, given.points.values]).tolist()


@pytest.mark.parametrize(
    ("header", "variables", "reading", "warning"),
    [
        ("id,X (mm),y,T", "x y", "x from 'X (mm)', y from 'y', u from 'T'; not used: 'id'", None),
        ("id,x,Time (s),T", "x tau", "tau from 'Time (s)', u from 'T'", None),
        ("id,x,y,z", "x y", "u from 'z'", "may be a coordinate"),
        ("id,x,y,u_err", "x y", "u from 'u_err'", "may be their error"),
        ("id,x,T,q", "x t", "t from 'T'", "may be a temperature"),
        ("id,x-velocity,y,u", "x y", "x from 'x-velocity'", "by its first word"),
    ],
)
def test_each_choice_is_told_and_a_doubtful_one_warns(given, header, variables, reading, warning):
    found = given(f"{header}\n7,1,2,3\n", variables)
    assert table(found) == [[1, 2, 3]]
    assert reading in found.readings[0]
    assert [warning in text for text in found.warnings] == [True] * bool(warning)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("Run 7\nerr,Temp,b,a (mm)\n9,3,2,1\n", {"x": "a (mm)", "y": "b", "u": "temp"}),
        ("y,x,u,T\n1,2,9,3\n", {"x": "y", "y": "x", "u": "T"}),
        ("# y position T\n2 1 3\n", {"x": "position"}),
        ("x,y,z\n1,2,3\n", {"u": "z"}),
        ("x,y,T,T\n1,2,9,3\n", {"u": 4}),
        ("a,b,c,d\n9,3,2,1\n", {"x": 4, "y": 3, "u": 2}),
        ("9 3 2 1\n", {"x": 4, "y": 3, "u": 2}),
        ("% X  Y  u @ t=0  u @ t=1\n1 2 9 3\n", {"u": "u @ t=1"}),
    ],
)
def test_columns_settle_it(given, content, columns):
    found = given(content, columns=columns)
    assert table(found) == [[1, 2, 3]] and not found.warnings


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"columns": {"u": "Temp"}}, "has no column 'Temp'; its columns are 'x', 'y', 'u'"),
        ({"columns": {"x": "east"}}, "has no column 'east'"),
        ({"columns": {"u": 4}}, "has no column '4'"),
        ({"columns": {"u": 0}}, "number from 1"),
        ({"columns": {"Temp": "u"}}, "'Temp' is not one of x, y, u"),
        ({"columns": {"x": "x", "y": 1}}, "given for both x and y"),
        ({"columns": ["x", "y"]}, "expected a map"),
        ({"colums": {}}, "did you mean 'columns'"),
        ({"u": "T"}, "put it under `columns`"),
        ({"sheet": "A"}, "no .xlsx"),
        ({"axes": ["y", "x"]}, "takes no `axes`"),
        ({"file": None}, "expected the path"),
    ],
)
def test_a_mistaken_entry_is_named(given, entry, message):
    with pytest.raises(InputError, match=message):
        given(CLEAN, **entry)


def test_named_columns_are_not_ignored_for_want_of_a_header(given):
    with pytest.raises(InputError, match="has no header with the names"):
        given("1,2,3\n", columns={"u": "T"})


@pytest.mark.parametrize("variables", ["x t", "x tau"])
@pytest.mark.parametrize(
    ("header", "gap"),
    [
        ("X          T (K) @ t=0.5     T (K) @ t=1", "   "),
        ("X T (K) @ t=0.5 T (K) @ t=1", " "),
        ("X  T (K) @ k=2, t=0.5  T (K) @ k=2, t=1", " "),
        ("X,T @ t=5E-1,T @ t=1", ","),
    ],
)
def test_a_column_for_each_time(given, header, gap, variables):
    rows = "1 NaN 4\n2 5 6\n".replace(" ", gap)
    found = given(f"% Model: rod.mph\n% {header}\n{rows}", variables)
    assert table(found) == [[1, 1, 4], [2, 0.5, 5], [2, 1, 6]]
    assert "from the '@' in the header" in found.readings[0]
    assert found.warnings == ["1 of 4 points have NaN values, and are left out"]


def test_a_series_as_a_spreadsheet_saves_it(given):
    for content in ('"% X","u @ t=1","u @ t=2"\n3,4,5\n', "u (1) @ t=1,u (1) @ t=2,X\n4,5,3\n"):
        assert table(given(content, "x t")) == [[3, 1, 4], [3, 2, 5]]
    with pytest.raises(InputError, match="row 2: the cell of 'u' is empty"):
        given("% X,u @ t=1,u @ t=2\n3,4,\n", "x t")


def test_a_single_time_in_the_header(given):
    assert table(given("% X  Y  T (K) @ t=3\n1 2 4\n", "x y t")) == [[1, 2, 3, 4]]


def test_several_fields(given):
    nan = np.nan
    found = given("p,x,u\n5,1,6\n,2,7\nnan,3,\n", "x", fields="u v p")
    np.testing.assert_array_equal(table(found), [[1, 6, nan, 5], [2, 7, nan, nan]])
    assert "no column for v" in found.readings[0]
    found = given("% x  u @ t=0  v @ t=0  u @ t=1  v @ t=1\n1 2 3 4 5\n", "x t", fields="v u")
    assert table(found) == [[1, 0, 3, 2], [1, 1, 5, 4]]
    found = given({"x": [1, 2], "psi": [3 + 4j, 5j]}, "x", "a.npz", fields="psi_re psi_im")
    assert table(found) == [[1, 3, 4], [2, 0, 5]]
    assert given("x,u,T\n1,2,3\n", "x", fields="T").points.values.tolist() == [3]
    with pytest.raises(InputError, match="has no column 'u' or 'v'"):
        given("x,speed\n1,2\n", "x", fields="u v")


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_values_on_a_grid(given, name):
    x, t = np.array([1.0, 2, 3]), np.array([5.0, 7])
    expected = [[a, b, a - 2 * b] for a in x for b in t]
    values = x[:, None] - 2 * t
    for arrays in (
        {"x": x, "t": t, "usol": values, "nu": 0.01, "note": "a test"},
        {"x": x[:, None], "time": t[None], "T": values.T},
        dict(zip("xtu", np.broadcast_arrays(x[:, None], t, values), strict=True)),
    ):
        found = given(arrays, "x t", name)
        assert sorted(table(found)) == expected and not found.warnings
    assert table(given({"x": x, "t": 5, "u": values[:, 0]}, "x t", name)) == expected[::2]

    square = {"x": x[:2], "t": t, "u": values[:2]}
    found = given(square, "x t", name)
    assert table(found) == expected[:4] and "axes of equal length" in found.warnings[0]
    found = given(square | {"u": values[:2].T}, "x t", name, axes=["t", "x"])
    assert sorted(table(found)) == expected[:4] and not found.warnings
    with pytest.raises(InputError, match="do not fit"):
        given({"x": x, "t": t, "u": values}, "x t", name, axes=["t", "x"])
    with pytest.raises(InputError, match="one shape or form a grid"):
        given({"x": x, "t": t, "u": np.ones((3, 4))}, "x t", name)


def test_matlab_files(given, tmp_path):
    columns = dict(zip("xyT", TABLE.T, strict=True))
    for content in (
        {"A": TABLE},
        columns,
        {"probes": columns},
        {"x": TABLE[:, :2], "u": TABLE[:, 2]},
    ):
        assert table(given(content, name="a.mat")) == TABLE.tolist()
    with pytest.raises(InputError, match="-v7"):
        given("MATLAB 7.3 MAT-file", name="a.mat")
    for name in ("a.mat", "a.xlsx"):
        with pytest.raises(InputError, match="or is damaged"):
            given(CLEAN, name=name)


def test_workbooks(given, tmp_path):
    frame = pd.DataFrame({"label": ["a;b", 'c\n"d'], "X (m)": TABLE[:, 0], "y": TABLE[:, 1]})
    frame["T"] = TABLE[:, 2]
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame().to_excel(book, sheet_name="Empty")
        frame.to_excel(book, sheet_name="Run 1", index=False, startrow=2, startcol=1)
    assert table(given(None, name="a.xlsx")) == TABLE.tolist()
    with pd.ExcelWriter(tmp_path / "a.xlsx", mode="a") as book:
        frame.assign(y=[1, None]).to_excel(book, sheet_name="Run 2", startrow=2)
    assert table(given(None, name="a.xlsx", sheet="Run 1")) == TABLE.tolist()
    for sheet, message in [
        (None, "sheet: NAME"),
        ("Run 3", "has no sheet"),
        ("Run 2", "row 5: the cell of 'y' is empty"),
    ]:
        with pytest.raises(InputError, match=message):
            given(None, name="a.xlsx", sheet=sheet)


def test_a_file_past_the_limit_is_refused_before_its_numbers_are_read(given, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 4)
    assert len(given("Title\nx,y,u\n" + "1,2,3\n\n# note\n,,\n" * 4).points) == 4
    for content, name in [
        ("x,t,u\n1,2,3\n1,oops,3\n" + "1,2,3\n" * 3, "a.csv"),
        ("x,u @ t=0,u @ t=1\n1,2,3\n1,oops,3\n1,2,3\n", "a.csv"),
        ({"x": [1, 2, np.inf], "t": [1, 2], "u": np.ones((3, 2))}, "a.npz"),
    ]:
        with pytest.raises(InputError, match="more than the limit of 4 rows"):
            given(content, "x t", name)


def test_paths_start_at_the_problem_file(tmp_path):
    (tmp_path / "p.yaml").write_text(
        "data: {file: a.csv, columns: {x: Points:0, u: T (K)}}\nreference: b.csv\n"
        "define: {k: {file: sub\\k.csv}, c: a.csv}\n"
    )
    spec = read_spec(tmp_path / "p.yaml")
    columns = {"x": "Points:0", "u": "T (K)"}
    assert spec["data"] == {"file": str(tmp_path / "a.csv"), "columns": columns}
    assert spec["reference"] == str(tmp_path / "b.csv")
    assert spec["define"] == {"k": {"file": str(tmp_path / "sub" / "k.csv")}, "c": "a.csv"}
