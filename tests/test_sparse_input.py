import numpy as np
import pytest
from scipy import sparse

from fastgnet import InvalidModelError
from fastgnet._core.sparse import as_csr

DENSE = np.array([[0, 0.5, 0.25], [0, 0, 0], [1, 0, 0]])


def raw(values, columns, starts, width=np.int32):
    matrix = sparse.csr_array((3, 3))
    matrix.data, matrix.indices, matrix.indptr = (
        np.array(values),
        np.array(columns, width),
        np.array(starts, width),
    )
    return matrix


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_every_format_gives_the_same_matrix(layout, kind):
    csr = as_csr("p", getattr(sparse, f"{layout}_{kind}")(DENSE.astype(np.float32)))
    assert (csr.starts.dtype, csr.columns.dtype, csr.values.dtype) == (np.int64, np.int32, np.float64)
    assert csr.epsilon == np.finfo(np.float32).eps
    assert np.array_equal(csr.member().toarray(), DENSE)


@pytest.mark.parametrize("width", [np.int32, np.int64])
@pytest.mark.parametrize("parts", [(0.25, 0.25), (0.75, -0.25)])
def test_repeated_unsorted_entries_add_up_and_stay_as_they_were(width, parts):
    given = raw([parts[0], 0.25, parts[1], 1], [1, 2, 1, 0], [0, 3, 3, 4], width)
    given.data.flags.writeable = False
    csr = as_csr("p", given)
    assert csr.values.flags.writeable
    assert csr.values.min() >= 0
    assert np.array_equal(csr.member().toarray(), DENSE)
    assert given.indices.tolist() == [1, 2, 1, 0]


def test_stacks():
    stack = np.array([DENSE, DENSE.T])
    for given in (stack, [sparse.coo_array(DENSE), DENSE.T]):
        csr = as_csr("p", given)
        assert csr.shape == (2, 3, 3)
        assert np.array_equal(csr.member(1).toarray(), DENSE.T)
    assert as_csr("p", np.zeros((0, 3, 3))).starts.tolist() == [0]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (raw([0.5, -1.0], [1, 0], [0, 1, 1, 2]), r"p\[2, 0\] = -1.0: it must not be negative"),
        (raw([np.nan, 1.0], [1, 0], [0, 1, 1, 2]), r"p\[0, 1\] = nan"),
        (np.array([DENSE, DENSE + np.diag([0, np.inf, 0])]), r"p\[1, 1, 1\] = inf"),
        (raw([1.0], [3], [0, 1, 1, 1]), "column is outside"),
        (raw([1.0], [-1], [0, 1, 1, 1]), "column is outside"),
        (raw([1.0], [2**32], [0, 1, 1, 1], np.int64), "column is outside"),
        (raw([1.0], [0], [0, 2, 1, 1]), "row pointers"),
        (sparse.csr_array(DENSE * 1j), "complex"),
        (sparse.csr_array((2, 3)), "square"),
        ([sparse.eye_array(2), sparse.eye_array(3)], r"p\[1\] has shape"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(InvalidModelError, match=message):
        as_csr("p", given)
