"""Files of Octave, MATLAB, Excel and gzip, and Matrix Market against SciPy's writer."""

import gzip
import io
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import fastgnet as fg
from fastgnet.io import load_array

P = np.array([[0.9, 0.1], [0.5, 0.5]])
OCTAVE = """\
# Created by Octave 8.4.0
# name: options
# type: scalar struct
# ndims: 2
 1 1
# length: 1
# name: mu
# type: scalar
99


# name: mu
# type: double_range
# base, limit, increment
2 3 1


# name: names
# type: cell
# rows: 1
# columns: 2
# name: <cell-element>
# type: sq_string
# elements: 1
# length: 3
web


# name: <cell-element>
# type: string
# elements: 1
# length: 2
db


# name: p_plus
# type: sparse matrix
# nnz: 1
# rows: 2
# columns: 2
1 2 0.59999999999999998


# name: arrivals_plus
# type: matrix
# rows: 1
# columns: 2
 1 0.20000000000000001
"""


def mat(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def as_dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("name", ["net.mat", "net.txt", "net"])
def test_an_octave_workspace_under_any_suffix(name, write):
    model = fg.load(write(OCTAVE, name))
    assert (model.names, model.notes) == (("web", "db"), ("Ignored options.",))
    assert_allclose(model.solve().q, [0.5, 0.8 / 3])


@pytest.mark.parametrize(
    ("text", "array"),
    [
        ("range\n# base, limit, increment\n0 0.29999999999999999 0.10000000000000001", [[0, 0.1, 0.2, 0.3]]),
        ("double_range\n# base, limit, increment\n3 1.5 -1", [[3, 2]]),
        ("diagonal matrix\n# rows: 2\n# columns: 2\n3\n4", [[3, 0], [0, 4]]),
        ("int32 matrix\n# ndims: 2\n 2 2\n 1\n 2\n 3\n 4", [[1, 3], [2, 4]]),
        ("global bool matrix\n# ndims: 2\n 1 2\n 1\n 0", [[1, 0]]),
        ("permutation matrix\n# size: 3\n# orient: r\n2\n3\n1", [[0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        ("matrix\n# rows: 2\n# columns: 2\n 1 2", None),
        ("sparse matrix\n# nnz: 1\n# rows: 2\n# columns: 2\n3 1 1", None),
        ("double_range\n# base, limit, increment\n1 1e12 1", None),
        ("complex scalar\n(1,2)", None),
    ],
)
def test_the_types_of_octave(text, array, write):
    path = write(f"# name: x\n# type: {text}\n")
    if array:
        assert load_array(path).tolist() == array
    else:
        with pytest.raises(fg.InvalidModelError, match="x is"):
            load_array(path)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("   9.0000000e-01   1.0000000e-01\n   5.0000000e-01   5.0000000e-01\n", "ascii.mat"),
        (gzip.compress(b"0.9,0.1\n0.5,0.5\n"), "p.csv.gz"),
        (gzip.compress(mat({"P": P}, format="4")), "p.mat.gz"),
        (
            mat(
                {"p_or_q": P, "options": {}, "z": 1j, "family": "poisson", "cells": np.array([[], 1], object)}
            ),
            "p.mat",
        ),
        (mat({"P": P, "n": 2, "pi": [1, 0]}), "p.mat"),
        (mat({"A": sparse.csc_array(P), "mu": 3}), "p.mat"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 12 else "",
)
def test_a_lone_matrix_serves_the_family_that_is_asked_for(content, name, write):
    path = write(content, name)
    assert_allclose(fg.load(path, family="chain").solve(), [5 / 6, 1 / 6])
    if b"p_or_q" not in path.read_bytes():
        assert_array_equal(as_dense(fg.load(path, family="jackson", arrivals=1)["routing"]), P)
    assert_array_equal(as_dense(fg.load(routing=path, customers=2)["routing"]), P)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", "u1", "?"])
@pytest.mark.parametrize("form", [np.array, sparse.csc_array])
def test_matlab_arrays_come_back(options, dtype, form, write):
    matrix = np.array([[0, 1, 2], [3, 0, 100]]).astype(dtype)
    assert_array_equal(as_dense(load_array(write(mat({"x": form(matrix)}, **options), "x.mat"))), matrix)


def test_files_that_matlab_itself_wrote_read_as_scipy_reads_them():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    paths = [
        path
        for kind in ("double", "matrix", "3dmatrix", "minus", "sparse")
        for path in folder.glob(f"test{kind}_*.mat")
    ]
    if not paths:
        pytest.skip("SciPy was installed without its test data")
    for path in paths:
        (theirs,) = (value for name, value in scipy.io.loadmat(path).items() if name[0] != "_")
        assert_array_equal(as_dense(load_array(path)), as_dense(theirs), path.name)


def test_excel_sheets_are_read_as_csv_files_are(write, monkeypatch):
    lone = write(
        workbook(Sheet1=[[], [None, None, "b", "a"], [None, "a", 0.666, 0.333], [None, "b", 0, 1]]), "p.xlsx"
    )
    assert_allclose(fg.load(lone).solve(), [0.6, 0.4])
    queues = [["Queue", "Mu", "Arrivals plus"], ["db", 3, 0.2], ["web", 2, 1]]
    book = workbook(
        about=[["Our network"]], queues=queues, p_plus=[[None, "web", "db"], ["web", 0, 0.6], ["db", 0, 0]]
    )
    model = fg.load(write(book, "net.xlsx"))
    assert (model.names, model.notes) == (("db", "web"), ("Ignored about.",))
    assert_allclose(model.solve().q, [0.8 / 3, 0.5])
    with pytest.raises(fg.InvalidModelError, match="cell C2 was never calculated"):
        fg.load(write(workbook(queues=[queues[0], ["db", 3, "=1/5"]]), "formula.xlsx"))
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ModuleNotFoundError, match=r"fastgnet\[xlsx\]"):
        fg.load(lone)


@given(st.integers(0, 10**6), st.sampled_from([("general", 0), ("symmetric", 1), ("skew-symmetric", -1)]))
def test_matrix_market_files_of_scipy_come_back(write, seed, kind):
    rng, (symmetry, sign) = np.random.default_rng(seed), kind
    matrix = rng.normal(size=(4, 4)) * (rng.random((4, 4)) < 0.5)
    matrix = matrix + sign * matrix.T if sign else matrix[:3]
    for form in (np.array, sparse.coo_array):
        scipy.io.mmwrite(path := write("", "m.mtx"), form(matrix), symmetry=symmetry, precision=17)
        assert_array_equal(as_dense(load_array(path)), matrix)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("array real symmetric\n3 3\n1\n2\n3\n", "promises 6 entries, but it has 3"),
        ("array real general\n1 1\n1\n2\n", "too long"),
        ("array real general\n2 2\n1 2\n3 4\n", "line 3"),
        ("array real general\n2 1\n1.25e-01\n2.5", "cut short"),
        ("array real symmetric\n2 20\n" + "1\n" * 40, "2 rows and 20 columns"),
        ("array pattern general\n1 1\n", "needs coordinates"),
        ("coordinate real symmetric\n2 2 2\n1 2 0.5\n2 1 0.5\n", "line 4.*one triangle"),
        ("coordinate real general\n2 2 2\n1 2 0.5\n1 2 0.5\n", "line 4.*twice"),
        ("coordinate real skew-symmetric\n2 2 1\n1 1 0.5\n", "diagonal"),
        ("coordinate real general\n3 3 1\n1 2.5 3\n", "line 3"),
        ("coordinate real general\n3 3 1\n0 2 3\n", "start at 1"),
        ("coordinate real general\n3 3 1\n1 2\n", "line 3"),
        ("coordinate pattern general\n3 3 1\n1 2 0.5\n", "line 3"),
        ("coordinate real general\n3 3\n", "rows and columns and entries"),
        ("coordinate real symetric\n3 3 0\n", "'symetric'"),
    ],
)
def test_matrix_market_files_keep_the_rules_of_the_format(text, message, write):
    with pytest.raises(fg.InvalidModelError, match=message):
        load_array(write("%%MatrixMarket matrix " + text))
    assert load_array(write("%%MatrixMarket matrix array real general\n1 1\n+1.0e+00\n")).tolist() == [[1]]
