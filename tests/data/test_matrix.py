import numpy as np
import openpyxl
import pytest

from doe_rl import UserError
from doe_rl.data.matrix import read_matrix

MATRIX = [[2.5, -0.5], [-0.5, 1.0]]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"2.5,-0.5\n-0.5,1\n", MATRIX),
        (b"# covariance\n2.5e0 -5e-1\n\n-0.5   1\n", MATRIX),
        ("Kovarianz\r\n;a;b\r\n;2,5;-0,5;\r\n;-0,5;1;\r\n".encode("utf-16"), MATRIX),
        (b"variance\n0,5\n2\n0,25\n", [[0.5], [2.0], [0.25]]),
        (b"2,1\n1,2\n", [[2, 1], [1, 2]]),
        (b"1,4\n2,4\n3,9\n", [[1, 4], [2, 4], [3, 9]]),
    ],
)
def test_text_is_read_as_saved(tmp_path, content, expected):
    (path := tmp_path / "matrix.csv").write_bytes(content)
    np.testing.assert_array_equal(read_matrix(path), expected)


def test_workbooks_and_arrays_are_read(tmp_path):
    book = openpyxl.Workbook()
    for row in MATRIX:
        book.active.append(row)
    book.save(tmp_path / "matrix.xlsx")
    np.save(tmp_path / "matrix.npy", MATRIX)
    for name in ("matrix.xlsx", "matrix.npy"):
        np.testing.assert_array_equal(read_matrix(tmp_path / name), MATRIX)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.csv", "1.5,2\n3\n", "line 2 has 1 values"),
        ("a.csv", "1.5\nn/a\n2.5\n", "line 2: 'n/a' is not a finite number"),
        ("a.csv", "NaN,0,0\n0,1,0\n0,0,1\n", "line 1: 'NaN'"),
        ("a.csv", "1.5%\n2.5%\n", "plain numbers"),
        ("a.csv", "1,234;0\n0;1,234\n", "decimal mark or a thousands separator"),
        ("a.csv", "", "no row of numbers"),
        ("a.npy", "1.5\n", "not an array"),
    ],
)
def test_no_cell_is_guessed_or_skipped(tmp_path, name, text, message):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(UserError, match=message):
        read_matrix(path)
