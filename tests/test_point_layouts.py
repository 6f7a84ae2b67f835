"""Point files as other programs lay them out: stacked arrays, complex values, slices and masks."""

import struct
import zlib

import numpy as np
import openpyxl
import pytest
import scipy.sparse
from scipy.io import savemat

from khcli import limits
from khcli.errors import InputError
from khcli.problems.points import pointfiles
from khcli.problems.points.deviations import deviation_names, read_weighted
from khcli.problems.points.pointfiles import read_chunks, read_table
from khcli.problems.points.wanted import Wanted

X = np.array([[0.1, 0.2], [0.3, 0.45], [0.5, 0.6], [0.7, 0.15], [0.9, 0.8]])
U, V = X @ [1, 10], X @ [3, -1]
W = U + 1j * V
BOTH = np.column_stack([U, V])
COMPLEX = "u_re u_im"


@pytest.fixture
def read(tmp_path):
    """Saves text or arrays. Gives the rows that are read, with `said` and `warnings`."""

    def read(content, variables="x y", fields="u", suffix=None, **columns):
        path = tmp_path / f"a{suffix or ('.csv' if isinstance(content, str) else '.npz')}"
        if isinstance(content, str):
            path.write_text(content, encoding="utf-8")
        elif content is not None:
            savemat(path, content) if suffix == ".mat" else np.savez(path, **content)
        names = variables.split()
        wanted = Wanted(names, fields.split(), "t" if "t" in names else None, columns)
        if fields:
            x, values, readings, read.warnings = read_table(path, wanted)
            rows = np.column_stack([x, values])
        else:
            chunks = list(read_chunks(path, wanted))
            rows = np.concatenate([chunk.numbers for chunk in chunks])
            readings, read.warnings = chunks[-1].columns[-2:]
        read.said = "; ".join(readings)
        return rows

    return read


def same(rows, *columns):
    np.testing.assert_allclose(rows, np.column_stack(columns), rtol=1e-12)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("arrays", "columns"),
    [
        ({"X": X, "y": U}, {"u": "y"}),
        ({"y": U, "x": X, "nu": 0.1}, {"u": "y"}),
        ({"X_test": X, "y_ref": U[:, None]}, {"u": "y_ref"}),
        ({"X_test": X, "y_ref": U[:, None]}, {"x": "X_test", "u": "y_ref"}),
        ({"probes": X, "T": U}, {}),
        ({"probes": X, "T": U}, {"x": "probes", "y": "probes"}),
        ({"probes": X.T, "T": U}, {}),
        ({"yx": X[:, ::-1], "u": U}, {}),
        ({"P": X[:, ::-1], "S": BOTH}, {"x": "P[2]", "y": "P[1]", "u": "S[1]"}),
        ({"X_train": X[:3] / 2, "X_test": X, "u": U}, {}),
        ({"X_train": X / 2, "X_test": X, "u": U}, {"x": "X_test"}),
        ({"nodes": X, "edges": np.ones((7, 2), int), "u": U}, {}),
    ],
)
def test_points_in_one_array_of_any_name(read, arrays, columns, suffix):
    same(read(arrays, suffix=suffix, **columns), X, U)
    assert "[1]'" in read.said and not read.warnings
    columns = {name: column for name, column in columns.items() if name != "u"}
    same(read(arrays, fields="", suffix=suffix, **columns), X)


def test_arrays_that_only_look_stacked(read):
    x, y = np.meshgrid([0.1, 0.2], [0.3, 0.4, 0.5])
    same(read({"x": x, "y": y}, fields=""), x.ravel(), y.ravel())
    same(read({"x": x + y, "y": y, "u": x}), (x + y).ravel(), y.ravel(), x.ravel())
    with pytest.raises(InputError, match="has no column 'y'"):
        read({"x": U, "height": [1, 2], "sol": X})
    same(read({"table": np.column_stack([X, U]), "nu": 0.1, "note": "a test"}), X, U)


def test_a_stack_beside_vectors_or_on_a_grid(read):
    same(read({"X": X, "t": V, "u": U}, "x y t"), X, V, U)
    same(read({"X": X, "t": V, "u": U}, "t x y"), V, X, U)
    same(read({"probes": X[:, :1], "u": U}, "x"), X[:, 0], U)
    grid = np.mgrid[:3, :4]
    for points in (grid, np.moveaxis(grid, 0, -1)):
        same(read({"grid": points, "u": grid[0]}), grid.reshape(2, -1).T, grid[0].ravel())
    rows = read({"x": [0, 1, 2], "y": range(4), "sol": grid[::-1]}, fields="u v")
    same(rows, *grid.reshape(2, -1), *grid[::-1].reshape(2, -1))


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_fields_in_one_array(read, suffix):
    t = X[:, 0]
    for values, columns in [
        (BOTH, {}),
        (BOTH.T, {}),
        (BOTH, {"a": "y"}),
        (BOTH, {"b": "y[2]", "a": "y[1]"}),
    ]:
        same(read({"t": t[:, None], "y": values}, "t", "a b", suffix, **columns), t, U, V)
        assert "a from 'y[1]', b from 'y[2]'" in read.said and not read.warnings
    same(read({"X": X, "Y": BOTH}, "x y", "u v", suffix), X, U, V)
    same(read({"X": X, "U": BOTH, "p": t}, "x y", "u v p", suffix), X, U, V, t)
    same(read({"X": X, "u": U, "normals": BOTH}, "x y", "u v p", suffix)[:, :3], X, U)
    assert "no column for v, p" in read.said
    read({"t": t[:2], "y": BOTH[:2]}, "t", "a b", suffix)
    assert "is square" in read.warnings[0]


@pytest.mark.parametrize(
    ("arrays", "fields", "cause"),
    [
        ({"A": X, "B": X, "u": U}, "u", "points may be in 'A', 'B'.*columns: {x: NAME}"),
        ({"X": X, "A": BOTH, "B": BOTH}, "u v", "values may be in 'A', 'B'.*columns: {u: NAME}"),
        ({"X": X, "sol": BOTH}, "u", r"one column of an array as 'sol\[1\]'"),
        ({"X": X, "u": W}, "u", "'u' must hold real numbers"),
    ],
)
def test_an_open_choice_of_arrays_is_named(read, arrays, fields, cause):
    with pytest.raises(InputError, match=cause):
        read(arrays, fields=fields)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_complex_arrays(read, suffix):
    for arrays, columns in [
        ({"X": X, "u": W}, {}),
        ({"X": X, "w": W}, {}),
        ({"X": X, "w": W, "other": U}, {"u": "w"}),
        ({"X": X, "w": W, "other": U}, {"u_re": "w", "u_im": "w"}),
        ({"X": X, "w": BOTH}, {}),
        ({"table": np.column_stack([X, W])}, {}),
    ]:
        same(read(arrays, fields=COMPLEX, suffix=suffix, **columns), X, U, V)
        assert not read.warnings
    two = {"X": X, "sol": np.column_stack([W, 2 * W])}
    same(read(two, fields="a_re a_im b_re b_im", suffix=suffix), X, BOTH, 2 * BOTH)
    grid = {"x": [1, 2, 3], "t": [5, 7], "w": np.outer([1, 2, 3], [5j, 7j]) + 1}
    rows = read(grid, "x t", COMPLEX, suffix, u="w")
    same(rows[:, 2:], np.ones(6), rows[:, 0] * rows[:, 1])


@pytest.mark.parametrize(
    "text",
    [
        "% Model: a.mph\n% x     y     u (Pa) @ freq=100\n1  2  1.5+2.5i\n3 4 1.0-3E-2i\n",
        "x,y,p\n1,2,(1.5+2.5j)\n3,4,(1-0.03j)\n",
        "x;y;u\n1;2;1,5+2,5i\n3;4;1-0,03i\n",
        "x,y,u\n1,2,1.5 + 2.5i\n3,4,1 − 0.03i\n",
        "1 2 15e-1+25e-1i\n3 4 1+-3e-2j\n",
        " (1.0e+00+0.0e+00j)  (2+0j)  (1.5+2.5j)\n (3+0j)  (4+0j)  (1-3e-02j)\n",
        "% x  y  imag(u) (Pa)  real(u) (Pa)\n1 2 2.5 1.5\n3 4 -0.03 1\n",
        "i,x,y,u_real,u_imag\n1,1,2,1.5,2.5\n2,3,4,1,-0.03\n",
    ],
)
def test_complex_text(read, text):
    assert read(text, fields=COMPLEX).tolist() == [[1, 2, 1.5, 2.5], [3, 4, 1, -0.03]]
    assert not read.warnings
    assert read(text, fields="").tolist() == [[1, 2], [3, 4]]


def test_complex_cells_with_a_part_left_out(read, tmp_path):
    rows = read("x,u\n1,2\n2,-3i\n3,1+i\n4,NaN\n5,NaN+NaNi\n", "x", COMPLEX)
    assert rows.tolist() == [[1, 2, 0], [2, 0, -3], [3, 1, 1]] and "2 of 5" in read.warnings[0]
    series = read("% x  u @ t=0  u @ t=1\n1 2+3i 4-5i\n", "x t", COMPLEX)
    assert series.tolist() == [[1, 0, 2, 3], [1, 1, 4, -5]]
    read("x,u\n1,2\n", "x", COMPLEX)
    assert "only real numbers" in read.warnings[0]
    assert np.isnan(read("x,u\n1,2\n", "x", COMPLEX, u_re="u")[0, 2]) and not read.warnings
    with pytest.raises(InputError, match=r"row 2: .* must be real.*complex: true"):
        read("x,u\n1,2+3i\n", "x")
    (tmp_path / "a.csv").write_text("x,u,sigma\n1,2+3i,0.5\n")
    fields = COMPLEX.split()
    wanted = Wanted(["x"], [*fields, *deviation_names(fields)])
    table, deviations = read_weighted(tmp_path / "a.csv", wanted, fields)
    assert table.values.tolist() == [[2, 3]] and deviations.tolist() == [[0.5, 0.5]]


@pytest.mark.parametrize("fields", ["u", ""])
@pytest.mark.parametrize(
    "header", ["Points:0,Points:1,Points:2", "x-coordinate,y-coordinate,z-coordinate", "X,Y,Z (m)"]
)
def test_a_slice_along_other_axes_warns(read, monkeypatch, header, fields):
    monkeypatch.setattr(pointfiles, "CHUNK", 4)  # a row at a time
    text = f"u,{header}\n300,0.1,1e-17,0.3\n310,0.2,0,0.7\n"
    read(text, fields=fields)
    assert "at every point" in read.warnings[0] and "columns: {y: NAME}" in read.warnings[0]
    assert read(text, fields=fields, y=4)[:, 1].tolist() == [0.3, 0.7] and not read.warnings
    read(text, fields=fields, y=3)
    assert not read.warnings
    read(f"u,{header}\n300,0.1,0,0.5\n310,0.2,0,0.5\n", fields=fields)  # a line in the plane
    assert not read.warnings


def test_other_coordinates_that_are_not_used(read):
    read("u,Points:0,Points:1,Points:2\n1,0.5,0.1,0\n2,0.5,0.2,0\n", "x")
    assert "x is 0.5 at every point" in read.warnings[0]
    read({"x": U, "y": 0 * U, "z": V, "u": U})
    assert "y is 0 at every point" in read.warnings[0]
    read("x,y,z,u\n1,2,3,4\n2,3,4,5\n")
    assert "'z' varies and is not used" in read.warnings[0]
    read("x,y,z\n1,2,3\n2,3,4\n", fields="")
    assert not read.warnings


def test_masked_rows_are_skipped_and_counted(read, monkeypatch):
    monkeypatch.setattr(pointfiles, "CHUNK", 6)
    header = '"T","vtkValidPointMask","arc_length","Points:0","Points:1","Points:2"\n'
    text = header + "0,0,0,0.1,0.1,0\n300,1,0.1,0.2,0.1,0\n0,0,0.2,0.3,0.1,0\n"
    assert read(text).tolist() == [[0.2, 0.1, 300]]
    assert read.warnings == ["2 of 3 points have vtkValidPointMask 0, and are left out"]
    assert len(read(text, fields="")) == 3 and not read.warnings
    same(read({"X": X, "u": U, "vtkValidPointMask": U > 3}), X[U > 3], U[U > 3])
    with pytest.raises(InputError, match="no points with vtkValidPointMask 1"):
        read(header + "0,0,0,0.1,0.1,0\n")
    assert len(read("x,y,u,mask\n1,2,3,0\n2,3,4,1\n")) == 2 and "not applied" in read.warnings[0]


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matlab_object(name, kind):
    """A string, a table or a datetime, as MATLAB stores one."""
    flags, shape = (element(6, struct.pack("<II", 13, 0)), element(5, struct.pack("<ii", 1, 1)))
    handle = element(14, flags + shape + element(1, b"") + element(6, bytes(4)))
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    return element(14, element(6, struct.pack("<II", 17, 0)) + texts + handle)


@pytest.mark.parametrize("compressed", [False, True])
def test_what_else_a_matlab_file_holds_is_no_reason_to_refuse(read, tmp_path, compressed):
    arrays = {"x": X[:, 0], "y": X[:, 1], "u": U}
    stiffness = scipy.sparse.identity(100_000, format="csc")
    for content in (arrays, {"probes": arrays, "nu": 0.1}, {"A": np.column_stack([X, U])}):
        savemat(tmp_path / "a.mat", {"K": stiffness, **content}, do_compression=compressed)
        with open(tmp_path / "a.mat", "ab") as file:
            for name, kind in (("note", "string"), ("T", "table"), ("time", "datetime")):
                data = matlab_object(name, kind)
                packed = zlib.compress(data)
                file.write(struct.pack("<II", 15, len(packed)) + packed if compressed else data)
        same(read(None, suffix=".mat"), X, U)
        assert "not read, being no plain arrays: 'K', 'note', 'T', 'time'" in read.said
    with pytest.raises(InputError, match=r"expected shape.*not read.*'time'"):
        read(None, "x y t", suffix=".mat")


def test_old_matlab_files_and_pickles_beside_the_arrays(read, tmp_path):
    savemat(tmp_path / "a.mat", {"X": X, "u": U}, format="4")
    same(read(None, suffix=".mat"), X, U)
    same(read({"X": X, "u": U, "settings": {"k": 1}}), X, U)
    assert "not read, being no plain arrays: 'settings'" in read.said


@pytest.mark.parametrize(
    "wrap", [lambda a: a, lambda a: {"s": {"a": a}}, lambda a: np.array([a, 1], object)]
)
def test_structs_and_cells_count_toward_the_size_limit(read, tmp_path, monkeypatch, wrap):
    monkeypatch.setattr(limits, "ARCHIVE_BYTES", 50_000)
    savemat(tmp_path / "a.mat", {"data": wrap(np.zeros(10_000))}, do_compression=True)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(None, suffix=".mat")


@pytest.mark.parametrize("column", range(4))
@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#NAME?", "#¡VALOR!"])
def test_a_spreadsheets_error_is_refused_in_a_workbook_as_in_text(read, tmp_path, error, column):
    rows = [["x", "y", "u", "v"], [1, 2, 3, 4], [5, 6, 7, 8], [1, 3, 5, 7]]
    rows[2][column] = error
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    texts = ["\n".join(gap.join(map(str, row)) for row in rows) for gap in ",\t"]
    for content, suffix in [(None, ".xlsx"), *((text, ".csv") for text in texts)]:
        with pytest.raises(InputError) as raised:
            read(content, fields="u v", suffix=suffix)
        assert f"row 3: the cell of '{rows[0][column]}' is '{error}'" in str(raised.value)
