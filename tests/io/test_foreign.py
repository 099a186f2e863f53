"""MATLAB, Matrix Market and NumPy files, and models made of several."""

import json

import numpy as np
import pytest
import scipy
from scipy import io, sparse

import fastgnet as fg
from fastgnet.io import Model, load_array
from tests.io.models import ARRIVALS, DOWN, LOCAL, MODELS, MU, NETWORK, P_MINUS, P_PLUS, UP, assert_same

BLOCKS = [DOWN, LOCAL, UP / 2, UP / 2]
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def mat(tmp_path):
    def write(oned_as="row", **variables):
        io.savemat(tmp_path / "model.mat", variables, oned_as=oned_as, do_compression=True)
        return tmp_path / "model.mat"

    return write


def cell(*items):
    cells = np.empty(len(items), object)
    cells[:] = items
    return cells


@pytest.mark.parametrize("oned_as", ["row", "column"])
def test_matlab_vectors_scalars_and_names(oned_as, mat):
    path = mat(oned_as, **NETWORK, arrivals_minus=0.01, names=cell("a", "bb", "c"), options={"tol": 1}, x=[])
    model = fg.load(path)
    assert_same(model, Model("gnetwork", **NETWORK, arrivals_minus=0.01, names=["a", "bb", "c"]))
    assert model.notes == ("Ignored options, x.",)


def test_matlab_stacks_sparse_matrices_and_counts(mat):
    model = fg.load(mat(mu=MU, p_plus=np.dstack([P_PLUS, P_PLUS / 2]), p_minus=sparse.csc_array(P_MINUS)))
    assert np.array_equal(model["p_plus"], [P_PLUS, P_PLUS / 2])
    assert np.array_equal(model["p_minus"].toarray(), P_MINUS)
    assert fg.load(mat(down=2, local=-3, up=1, capacity=5.0))["capacity"] == 5
    assert fg.load(mat(death_rates=2.0)).build().n_states == 2
    assert "capacity" not in fg.load(mat(down=2, local=-3, up=1, capacity=[]))


@pytest.mark.parametrize(
    "variables",
    [
        {"A": np.hstack(BLOCKS)},
        {"A": sparse.csc_array(np.hstack(BLOCKS))},
        {"A": np.dstack(BLOCKS)},
        {"A": cell(*BLOCKS)},
        {"blocks": np.hstack(BLOCKS)},
        {"anything": np.hstack(BLOCKS)},
        {f"A{i}": block for i, block in enumerate(BLOCKS)},
    ],
)
def test_blocks_in_every_matlab_layout(variables, mat):
    assert_same(fg.load(mat(**variables), family="mg1"), Model("mg1", blocks=BLOCKS))
    assert_same(fg.load(mat(**variables, family="gm1")), Model("gm1", blocks=BLOCKS))
    with pytest.raises(fg.InvalidModelError, match=r"family=mg1.*family=gm1"):
        fg.load(mat(**variables))


def test_the_boundaries_of_smcsolver(mat):
    half, column = [[0.25, 0.25]], [[0.5], [0.5]]
    qbd = fg.load(mat(A0=DOWN, A1=LOCAL, A2=UP, B0=column, B1=0.5, B2=half, mu=2))
    assert_same(qbd, MODELS["qbd"])
    assert "A0 as down" in qbd.notes[0]
    mg1 = mat(A=np.hstack([DOWN, LOCAL, UP]), B=[[0.5, 0.25, 0.25]], C0=column, G=np.eye(2))
    assert_same(fg.load(mg1, family="mg1"), MODELS["mg1"])
    gm1 = mat(A=np.hstack([UP, LOCAL, DOWN]), B=[[0.5], [0.5], [0.5]], B0=half)
    assert_same(fg.load(gm1, family="gm1"), MODELS["gm1"])
    numbered = mat(A0=UP, A1=LOCAL, A2=DOWN, B0=half, B1=0.5, B2=column)
    assert_same(fg.load(numbered, family="gm1"), MODELS["gm1"])


def test_a_product_form_is_not_taken_for_blocks(mat):
    assert fg.load(mat(A=[[0, 1, 2, 3], [1, 0, 0, 0]], b=[0, 0])).family == "productform"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400), "-v7"),
        (b"# Created by Octave", "Octave's text format"),
        (b"MATLAB 5.0 MAT-file", "not a readable MATLAB file"),
    ],
    ids=["hdf5", "octave", "cut short"],
)
def test_unreadable_matlab_files_say_why(content, message, tmp_path):
    (tmp_path / "model.mat").write_bytes(content)
    with pytest.raises(fg.InvalidModelError, match=message):
        fg.load(tmp_path / "model.mat")


@pytest.mark.parametrize("family", [None, "qbd"])
@pytest.mark.parametrize("shape", [(), (4,), (0, 2), (2, 0, 0), (2, 3)])
def test_a_lone_array_that_is_no_model_is_refused(shape, family, tmp_path):
    np.save(tmp_path / "array.npy", np.ones(shape))
    with pytest.raises(fg.InvalidModelError):
        fg.load(tmp_path / "array.npy", family=family)


def test_a_struct_is_explained(mat):
    with pytest.raises(fg.InvalidModelError, match="-struct"):
        fg.load(mat(net=NETWORK))


def test_a_model_from_one_file_for_each_array(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    io.mmwrite("plus.mtx", sparse.coo_array(P_PLUS))
    io.mmwrite("mu.mtx", MU[:, None])
    sparse.save_npz("minus.npz", sparse.csr_array(P_MINUS))
    np.save("arrivals.npy", ARRIVALS)
    model = fg.load(
        p_plus="plus.mtx", p_minus="minus.npz", mu="mu.mtx", arrivals_plus=tmp_path / "arrivals.npy"
    )
    assert_same(model, MODELS["gnetwork_sparse"])
    assert np.array_equal(load_array("plus.mtx").toarray(), P_PLUS)


def test_files_may_not_contradict_each_other(tmp_path):
    for name in ("qbd", "mg1"):
        fg.save(tmp_path / f"{name}.json", MODELS[name])
    with pytest.raises(fg.InvalidModelError, match="more than one file gives"):
        fg.load(tmp_path / "qbd.json", tmp_path / "qbd.json")
    np.savez(tmp_path / "a.npz", mu=[1, 2], names=["x", "y"])
    np.savez(tmp_path / "b.npz", p_plus=np.eye(2), names=["y", "x"])
    with pytest.raises(fg.InvalidModelError, match="another order"):
        fg.load(tmp_path / "a.npz", tmp_path / "b.npz")
    with pytest.raises(fg.InvalidModelError, match="different families"):
        fg.load(tmp_path / "qbd.json", tmp_path / "mg1.json")
    with pytest.raises(fg.InvalidModelError, match="family mg1, not gm1"):
        fg.load(tmp_path / "mg1.json", family="gm1")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 1\n1 1 0,5\n", "line 3: '1 1 0,5'"),
        (BANNER + "2 2 1\n1 1 0.5.5\n", "line 3"),
        (BANNER + "2 2 1\n3 1 0.5\n", "line 3.*outside the matrix"),
        (BANNER + "2 2 2\n1 1 0.5\n", "promises 2 entries, but it has 1"),
        (BANNER + "2 2 99999999999\n1 1 0.5\n", "too short"),
        (BANNER + "99999999999 2 0\n", "longest axis"),
        (BANNER.replace("real", "integer") + "1 1 1\n1 1 1.5\n", "says integer"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 2\n", "complex"),
        (BANNER.replace("coordinate", "array") + "100000 100000\n1\n", "too short"),
    ],
    ids=lambda value: value[-14:],
)
def test_bad_matrix_market_files_are_refused(text, message, tmp_path):
    (tmp_path / "matrix.mtx").write_text(text)
    with pytest.raises(fg.InvalidModelError, match=message):
        fg.load(tmp_path / "matrix.mtx")


@pytest.mark.filterwarnings("error")
def test_sparse_files_are_read_without_a_warning(mat, tmp_path):
    io.mmwrite(tmp_path / "plus.mtx", sparse.coo_array(P_PLUS))
    for path in (tmp_path / "plus.mtx", mat(p=sparse.csc_array(P_PLUS))):
        assert np.array_equal(load_array(path).toarray(), P_PLUS)


def test_a_sparse_stack_names_the_scipy_that_it_needs(tmp_path, monkeypatch):
    stack = {"shape": [2, 3, 3], "indices": [[1], [0], [2]], "values": [0.5]}
    model = {"format": "fastgnet", "version": 1, "family": "gnetwork", "mu": 1.0, "p_plus": stack}
    (tmp_path / "stack.json").write_text(json.dumps(model))
    monkeypatch.setattr(scipy, "__version__", "1.13.1")
    with pytest.raises(fg.InvalidModelError, match=r"stack\.json.*p_plus .* 3 axes.* SciPy 1\.15"):
        fg.load(tmp_path / "stack.json")


@pytest.mark.parametrize("stray", ["batch", "kill", "trigger"])
def test_a_stray_number_in_a_workspace_does_not_choose_the_family(stray, tmp_path):
    path = tmp_path / "workspace.npz"
    np.savez(path, mu=[2.0, 4.0], p_plus=[[0, 0.5], [0, 0]], arrivals_plus=[1.0, 0.5], **{stray: 32})
    model = fg.load(path)
    assert (model.family, f"Ignored {stray}." in model.notes) == ("gnetwork", True)
    np.testing.assert_allclose(model.solve().q, [0.5, 0.25])
