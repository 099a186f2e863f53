"""fastgnet's own format: exact, versioned, and safe to open."""

import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import sparse

import fastgnet as fg
from fastgnet._core.records import model_types
from fastgnet._core.sparse import holds_sparse
from fastgnet.io import Model, _limits
from fastgnet.io._atomic import atomic_write
from tests.io.models import ARRIVALS, MODELS, MU, NETWORK, P_MINUS, P_PLUS, assert_same
from tests.support import SPARSE_STACKS, needs_sparse_stacks

FROZEN = Path(__file__).parent / "v1"
both_formats = pytest.mark.parametrize("suffix", [".json", ".npz"])


def round_trip(folder, suffix, model, **values):
    fg.save(folder / f"model{suffix}", model, **values)
    return fg.load(folder / f"model{suffix}")


def load_json(folder, text):
    (folder / "model.json").write_text(text if isinstance(text, str) else json.dumps(text))
    return fg.load(folder / "model.json")


@both_formats
@pytest.mark.parametrize("name", MODELS)
def test_files_of_version_1_open_whole(name, suffix):
    """These files are a promise to users. If this fails, mend the reader and leave them as they are."""
    assert_same(fg.load(FROZEN / f"{name}{suffix}"), MODELS[name])


def test_every_key_of_every_family_is_in_a_frozen_file():
    frozen = {(model.family, key) for model in MODELS.values() for key in model}
    assert {family for family, _ in frozen} == set(model_types())
    assert {key for _, key in frozen} == {key for family in model_types().values() for key in family.kinds}


@both_formats
@pytest.mark.parametrize("name", MODELS)
def test_every_family_round_trips(name, suffix, tmp_path):
    assert_same(round_trip(tmp_path, suffix, MODELS[name]), MODELS[name])
    assert_same(pickle.loads(pickle.dumps(MODELS[name])), MODELS[name])


@both_formats
@given(
    values=arrays.arrays(
        st.sampled_from([np.float64, np.float32, np.float16]),
        arrays.array_shapes(min_dims=0, max_dims=4, min_side=0, max_side=3),
        elements={"allow_nan": False, "allow_infinity": False},
    ),
    name=st.text(st.characters(exclude_categories=["Cc", "Cs"])),
)
def test_any_bits_round_trip(values, name, suffix, tmp_path):
    model = Model("mmatrix", names=[name], description=name, off_diagonal=[[0]], row_sums=1, b=values)
    loaded = round_trip(tmp_path, suffix, model)
    assert_same(loaded, model)
    assert loaded["b"].tobytes() == values.tobytes()


@both_formats
@pytest.mark.parametrize(
    "routing",
    [
        sparse.csr_array(([0.1, 0.0, 0.2, 0.3], [2, 1, 2, 0], [0, 3, 3, 4]), shape=(3, 3)),
        sparse.csr_array((3, 3)),
        sparse.csc_matrix(np.float32(P_PLUS)),
        sparse.dia_array(P_PLUS),
        *([sparse.coo_array(np.array([P_PLUS, P_MINUS]))] if SPARSE_STACKS else []),
        [sparse.csr_array(P_PLUS), P_MINUS] * 6,
    ],
)
def test_sparse_forms_round_trip(routing, suffix, tmp_path):
    model = Model("jackson", arrivals=1.0, routing=routing)
    assert_same(round_trip(tmp_path, suffix, model), model)
    if sparse.issparse(routing):
        assert np.array_equal(model["routing"].toarray(), routing.toarray())


@both_formats
def test_rows_rounded_to_float32_stay_valid(suffix, tmp_path):
    thirds = np.full((3, 3), 1 / 3, np.float32)
    assert round_trip(tmp_path, suffix, "chain", p_or_q=thirds).solve() == pytest.approx([1 / 3] * 3)


@both_formats
def test_natural_objects_are_saved(suffix, tmp_path):
    network = fg.GNetwork(MU, P_PLUS, P_MINUS)
    loaded = round_trip(tmp_path, suffix, network, arrivals_plus=ARRIVALS)
    assert np.array_equal(loaded.solve().q, network.solve(ARRIVALS).q)
    assert np.array_equal(fg.solve(**loaded).q, network.solve(ARRIVALS).q)
    assert np.array_equal(round_trip(tmp_path, suffix, network).build().p_minus, P_MINUS)
    assert round_trip(tmp_path, suffix, fg.examples.convex(4)).family == "gnetwork"
    assert round_trip(tmp_path, suffix, fg.examples.overflow_chain(4, sparse=True)).family == "overflow"
    assert_same(round_trip(tmp_path, suffix, NETWORK), Model("gnetwork", **NETWORK))

    forms = fg.productform
    for form in (
        forms.ProductForm([[0, 1], [2, 0], [1, 1]], [0.1, 0.2, 0.3]),
        forms.BirthDeath([1, 2]),
        forms.ClosedJackson([[0, 1], [1, 0]], 3),
        forms.PartiteCSMA([2, 3]),
        forms.PartiteCSMA([2, 3], "common"),
    ):
        built = round_trip(tmp_path, suffix, form).build()
        assert type(built) is type(form)
        assert np.array_equal(built.A, form.A)
        assert np.array_equal(built.b, form.b)


@pytest.mark.parametrize("batch", [(), *(pytest.param(b, marks=needs_sparse_stacks) for b in [(2,), (2, 3)])])
def test_a_sparse_network_is_saved_as_sparse(batch, tmp_path):
    stack = np.random.default_rng(0).random((*batch, 1, 1)) * P_PLUS
    network = fg.GNetwork(MU, sparse.coo_array(stack), 0)
    loaded = round_trip(tmp_path, ".json", network, arrivals_plus=ARRIVALS)
    assert holds_sparse(loaded["p_plus"])
    assert np.array_equal(loaded.solve().q, network.solve(ARRIVALS).q)


def test_a_model_keeps_no_view_of_its_input():
    mu, routing = MU.copy(), sparse.csr_array(P_PLUS)
    model = Model("gnetwork", mu=mu, p_plus=routing)
    mu[:] = routing.data[:] = routing.indices[:] = 0
    assert np.array_equal(model["mu"], MU)
    assert np.array_equal(model["p_plus"].toarray(), P_PLUS)


@pytest.mark.parametrize(
    ("model", "values", "message"),
    [
        ("gnetwrok", {}, "Did you mean 'gnetwork'"),
        ("gnetwork", {"mu": 1, "p_plsu": 1}, "Did you mean 'p_plus'"),
        ("gnetwork", {"mu": 1}, "has neither"),
        ("gnetwork", {"mu": 1, "p_plus": 0, "w_minus": 0}, "some of both"),
        ("qbd", {"down": 1}, "also needs local and up"),
        (NETWORK, {"mu": [1, np.nan, 1]}, r"mu\[1\] = nan"),
        (NETWORK, {"p_plus": sparse.csr_array([[0, np.inf]] * 2)}, r"p_plus\[0, 1\] = inf"),
        (NETWORK, {"mu": 1j}, "complex"),
        (NETWORK, {"names": ["a", "b"]}, "2 names"),
        (NETWORK, {"names": "abc"}, "must be a list"),
        (NETWORK, {"names": ["a", "b", "\x1b[2J"]}, "control character"),
        (MODELS["qbd"], {"capacity": 2.5}, "must be an integer"),
        (P_PLUS, {}, "cannot be saved"),
    ],
)
def test_save_refuses_what_is_no_model(model, values, message, tmp_path):
    with pytest.raises(fg.InvalidModelError, match=message):
        fg.save(tmp_path / "model.json", model, **values)
    assert not list(tmp_path.iterdir())


@both_formats
def test_save_refuses_what_load_would(suffix, tmp_path, monkeypatch):
    fg.save(tmp_path / f"model{suffix}", NETWORK)
    monkeypatch.setattr(_limits, "TEXT_BYTES", 200)
    monkeypatch.setattr(_limits, "ARRAY_BYTES", 200)
    for attempt in (fg.load, lambda path: fg.save(path, MODELS["qbd"])):
        with pytest.raises(fg.InvalidModelError, match="the limit is 200"):
            attempt(tmp_path / f"model{suffix}")
    monkeypatch.undo()
    assert fg.load(tmp_path / f"model{suffix}").family == "gnetwork"
    assert len(list(tmp_path.iterdir())) == 1


def test_writes_are_atomic_and_keep_links_and_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link"
    target.write_text("old")
    target.chmod(0o600)
    link.symlink_to(target)

    def interrupted():
        with atomic_write(link) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (target.read_text(), sorted(os.listdir(tmp_path))) == ("old", ["link", "target"])
    with atomic_write(link) as file:
        file.write(b"new")
    assert (target.read_text(), link.is_symlink(), target.stat().st_mode & 0o777) == ("new", True, 0o600)
    with pytest.raises(FileNotFoundError, match=r"model\.json"):
        fg.save(tmp_path / "absent" / "model.json", NETWORK)


def test_a_newer_version_is_refused_before_its_keys_are_judged(tmp_path):
    newer = {"format": "fastgnet", "version": 2, "family": "future", "a/b/c/d/e": 1}
    np.savez(tmp_path / "model.npz", **newer)
    (tmp_path / "model.json").write_text(json.dumps(newer))
    for name in ("model.npz", "model.json"):
        with pytest.raises(fg.InvalidModelError, match=r"version 2 of the format.*upgrade"):
            fg.load(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_handwritten_json_needs_only_the_values(encoding, tmp_path):
    (tmp_path / "net.txt").write_text('\r\n{"Mu": 2, "P plus": [[0.5]], "names": ["é"]}', encoding)
    assert_same(fg.load(tmp_path / "net.txt"), Model("gnetwork", mu=2, p_plus=[[0.5]], names=["é"]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"mu": 1, "p_plus": [[0]], "arivals_minus": 1}', "Did you mean 'arrivals_minus'"),
        ('{"mu": 1, "p_plus": [[0]], "nmaes": ["a"]}', "Did you mean 'names'"),
        ('{"mu": 1, "p_plus": [[0]], "colour": 1}', "'colour' is not a key"),
        ('{"mu": 1, "mu": 2}', "given twice"),
        ('{"mu": 1, "MU": 2}', "letter case"),
        ('{"mu": [1,\n]}', "line 2.*no comma after"),
        ('{"mu": [1, true]}', r"mu\[1\] = True is not a number"),
        ('{"mu": ["1"]}', "without quotes"),
        ('{"mu": [[1, 2], [3]]}', r"mu\[1\] has length 1"),
        ('{"mu": 1e999, "p_plus": [[0]]}', "must be finite"),
        ('{"mu": 1%s}' % ("0" * 400), "too large"),
        ('{"mu": 1%s}' % ("0" * 9000), "thousands of digits"),
        ('{"version": 1%s}' % ("0" * 400), "upgrade"),
        ('{"mu": %s}' % ("[" * 33 + "]" * 33), "nesting of mu is 33"),
        ('{"mu": ' + "[" * 200_000, "nesting"),
        ('{"mu": {"shape": [2], "values": [1]}}', "fills the shape"),
        ('{"mu": {"shape": [0, 2000000000, 2000000000, 2000000000], "values": []}}', "limit"),
        ('{"p_or_q": {"shape": [2, 2], "indices": [[1], [2]], "values": [1]}}', "indices start at 0"),
        ('{"p_or_q": {"shape": [2000000000, 2], "indices": [[], []], "values": []}}', "longest axis"),
        ('{"blocks": [0.6, 0, 0.4]}', "family=mg1 or family=gm1"),
        ('{"format": "other"}', "format = 'other'"),
        ('{"title": 1}', "no key of any model"),
        ("null", "no model"),
        ("", "empty"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_json_names_the_file_and_the_cause(text, message, tmp_path):
    with pytest.raises(fg.InvalidModelError, match=f"model.json: .*{message}"):
        load_json(tmp_path, text)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 4) | st.floats() | st.sampled_from(["", "float32", "qbd"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["shape", "values", "indices", "dtype", ""]), inner)
    ),
    max_leaves=8,
)


@pytest.mark.parametrize("name", ["gnetwork_sparse", "overflow", "mg1", "map_map_1"])
@given(data=st.data())
def test_any_value_anywhere_opens_or_is_refused_clearly(name, data, tmp_path):
    tree = json.loads((FROZEN / f"{name}.json").read_text("utf-8"))
    tree[data.draw(st.sampled_from([*tree, "names", "description"]))] = data.draw(JSON)
    try:
        model = load_json(tmp_path, tree)
    except fg.InvalidModelError:
        return
    assert_same(round_trip(tmp_path, ".npz", model), model)
    assert_same(round_trip(tmp_path, ".json", model), model)


def test_a_plain_npz_may_hold_other_things(tmp_path):
    extras = {"q": MU, "notes": np.array([{"a": 1}]), "link_names": ["a", "b", "c"]}
    np.savez_compressed(tmp_path / "plain.npz", **NETWORK, **extras)
    model = fg.load(tmp_path / "plain.npz")
    assert_same(model, Model("gnetwork", names=["a", "b", "c"], **NETWORK))
    assert model.notes == ("Ignored q, notes.",)
    np.savez(tmp_path / "plain.npz", **NETWORK, arrival_minus=0.5)
    with pytest.raises(fg.InvalidModelError, match="Did you mean 'arrivals_minus'"):
        fg.load(tmp_path / "plain.npz")


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.savez(tmp_path / "model.npz", p_plus=P_PLUS, mu=np.array([Trap()]))
    np.save(tmp_path / "model.npy", np.array([Trap()]))
    (tmp_path / "model.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("model.npz", "model.npy", "model.pkl"):
        with pytest.raises(fg.InvalidModelError, match="pickle"):
            fg.load(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_header_cannot_claim_more_than_the_file_holds(tmp_path):
    with zipfile.ZipFile(tmp_path / "model.npz", "w") as archive, archive.open("mu.npy", "w") as entry:
        np.lib.format.write_array_header_1_0(
            entry, {"descr": "<f8", "fortran_order": False, "shape": (2**40,)}
        )
    with pytest.raises(fg.InvalidModelError, match="damaged"):
        fg.load(tmp_path / "model.npz")


@both_formats
def test_a_file_that_is_cut_short_is_refused(suffix, tmp_path):
    whole = (FROZEN / f"gnetwork{suffix}").read_bytes()
    for length in range(0, len(whole) - 1, 37):
        (tmp_path / f"model{suffix}").write_bytes(whole[:length])
        with pytest.raises(fg.InvalidModelError):
            fg.load(tmp_path / f"model{suffix}")
