"""CSV as people and spreadsheets save it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import fastgnet as fg
from fastgnet.io import Model, load_array
from tests.io.models import assert_same

CLEAN = """\
from,to,p_plus,p_minus,mu,arrivals_plus
web,,,,1200.5,0.5
café db,,,,3.25,0.1
cache,,,,1.5,
web,café db,0.5,,,
web,cache,0.25,0.125,,
café db,web,0,0.2,,
"""
WANTED = Model(
    "gnetwork",
    names=["web", "café db", "cache"],
    mu=[1200.5, 3.25, 1.5],
    p_plus=[[0, 0.5, 0.25], [0, 0, 0], [0, 0, 0]],
    p_minus=[[0, 0, 0.125], [0.2, 0, 0], [0, 0, 0]],
    arrivals_plus=[0.5, 0.1, 0],
)
EDGES = "from,to,p_plus,p_minus\ncafé db,web,0,0.2\nweb,cache,0.25,0.125\nweb,café db,0.5,0\n"
QUEUES = "queue,mu,arrivals_plus\nweb,1200.5,0.5\ncafé db,3.25,0.1\ncache,1.5,0\n"


def european(text):
    return text.replace(",", ";").replace(".", ",")


STYLES = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-le"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": european,
    "declared separator": lambda text: "sep=;\n" + european(text),
    "thousands": lambda text: european(text).replace("1200,5", "1.200,5"),
    "quoted decimal commas": lambda text: "\n".join(
        ",".join(f'"{cell}"' for cell in line.split(";")) for line in european(text).splitlines()
    ),
    "title": lambda text: "Our network, March 2024\n\n" + european(text),
    "empty rows": lambda text: text.replace("\n", "\n,,,\n\n"),
    "comments": lambda text: "# rates in 1/s\n" + text + "# end\n",
    "spaces": lambda text: text.replace(",", " , "),
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "percent": lambda text: text.replace("0.125", "12.5%"),
    "full width": lambda text: text.replace("0.25", "０．２５"),
    "fenced": lambda text: f"```csv\n{text}```\n",
}


@pytest.mark.parametrize("style", STYLES)
def test_every_style_gives_the_same_table(style, write):
    assert_same(fg.load(write(STYLES[style](CLEAN))), WANTED)
    assert_same(fg.load(write(STYLES[style](EDGES), "edges.csv"), write(STYLES[style](QUEUES))), WANTED)


@pytest.mark.filterwarnings("ignore:.*as a title")
@pytest.mark.parametrize("style", STYLES)
def test_every_style_gives_the_same_matrix_and_vector(style, write):
    rows = [[1200.5, 0.25], [0.125, -3.0]]
    for text in (
        "1200.5,0.25\n0.125,-3\n",
        ",a,b\na,1200.5,0.25\nb,0.125,-3\n",
        "x,y\n1200.5,0.25\n0.125,-3\n",
    ):
        assert load_array(write(STYLES[style](text))).tolist() == rows
    column = write(STYLES[style]("mu\n1200.5\n0.25\n"))
    decimal = "," if style in ("decimal commas", "title", "thousands") else None
    assert fg.load(mu=column, p_plus=np.eye(2), decimal=decimal)["mu"].tolist() == [1200.5, 0.25]


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=4, max_size=4))
def test_numbers_are_read_exactly(write, numbers):
    matrix = np.reshape(numbers, (2, 2))
    for delimiter in ", \t":
        np.savetxt(path := write(""), matrix, delimiter=delimiter)
        assert load_array(path).tobytes() == matrix.tobytes()


def test_letter_case_and_headings_are_free(write):
    text = CLEAN.replace("from,to,p_plus,p_minus,mu", "Source,TARGET,P plus,p-minus,Mu (1/s)")
    assert_same(fg.load(write(text.replace("web,cache", "WEB,Cache").replace("db,web", "DB,Web"))), WANTED)


def test_labelled_files_are_matched_by_name(write):
    p_plus = write("name,cache,web,café db\nweb,0.25,0,0.5\ncafé db,0,0,0\ncache,0,0,0\n", "plus.csv")
    p_minus = write("from,to,weight\ncafé db,web,0.2\nweb,cache,0.125\n", "minus.csv")
    mu = write("cache,1.5\nweb,1200.5\ncafé db,3.25\n", "mu.csv")
    samples = write("café db,web\n0.1,0.5\n0.2,1.5\n", "arrivals.csv")
    model = fg.load(p_plus=p_plus, p_minus=p_minus, mu=mu, arrivals_plus=samples)
    assert_same(model, WANTED.replace(arrivals_plus=[[0.5, 0.1, 0], [1.5, 0.2, 0]]))


def test_a_table_replaces_a_vector_of_a_saved_model(write, tmp_path):
    fg.save(tmp_path / "net.json", WANTED)
    model = fg.load(tmp_path / "net.json", mu=write("queue,mu\ncache,1\nweb,2\ncafé db,3\n"))
    assert_same(model, WANTED.replace(mu=[2, 3, 1]))
    with pytest.raises(fg.InvalidModelError, match=r"'cash' \(line 2\) is not among the names.*'cache'"):
        fg.load(tmp_path / "net.json", arrivals_plus=write("queue,arrivals_plus\ncash,1\n"))


def test_edges_without_an_order_need_labelled_vectors(write):
    with pytest.raises(fg.InvalidModelError, match="mu does not name its queues"):
        fg.load(write(EDGES), mu=[1, 2, 3])
    model = fg.load(write("from,to,p_plus\n10,2,0.5\n2,1,0.25\n"), mu=[1, 2, 3])
    assert model.names == ("1", "2", "10")
    assert model["p_plus"].tolist() == [[0, 0, 0], [0.25, 0, 0], [0, 0.5, 0]]


def test_a_long_edge_list_stays_sparse(write):
    text = "from,to,routing\n" + "".join(f"n{i},n{i + 1},0.5\n" for i in range(300))
    model = fg.load(write(text), arrivals=1.0)
    assert (model.family, sparse.issparse(model["routing"])) == ("jackson", True)
    assert model.solve().rates[:3] == pytest.approx([1, 1.5, 1.75])


@pytest.mark.parametrize(
    "text",
    [
        "from,to,rate\n0,1,1\n1,0,3\n",
        "from,to,probability\n0,1,0.25\n0,0,0.75\n1,0,0.75\n1,1,0.25\n",
        "state,0,1\n0,-1,1\n1,3,-3\n",
        ",0,1\n0,-1,1\n1,3,-3\n",
    ],
)
def test_one_matrix_is_a_markov_chain(text, write):
    model = fg.load(write(text))
    assert model.names == ("0", "1")
    assert model.solve() == pytest.approx([0.75, 0.25])


def test_a_column_of_text_is_ignored_with_a_note(write):
    text = "queue,mu,owner\nweb,2,Sales\n"
    assert fg.load(write(text), p_plus=[[0.5]]).notes == ("Ignored the column 'owner'.",)


def test_the_options_settle_what_is_ambiguous(write):
    path = write("queue;mu\ncafé;1.250\n".encode("cp1252"))
    for decimal, mu in ((".", 1.25), (",", 1250)):
        assert fg.load(path, p_plus=[[0]], encoding="cp1252", decimal=decimal)["mu"].tolist() == [mu]
    with pytest.raises(fg.InvalidModelError, match="line 1: '2,5' may be one number or two"):
        fg.load(mu=write("2,5\n3,5\n"), p_plus=np.eye(2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.encode("cp1252"), "line 3: the byte 0xe9.*encoding="),
        ("queue;mu\na;1,250\n", "line 2: '1,250' may be 1.25 or 1250"),
        ("0,5;0.5\n1;0\n", "line 1: '0.5' is not a number with a decimal comma"),
        (CLEAN.replace("p_minus", "p_minsu"), "line 1: the column 'p_minsu'.*Did you mean 'p_minus'"),
        (CLEAN.replace("p_minus", "cancel"), "line 1: the column 'cancel' is not known"),
        (CLEAN.replace("p_minus", "P_PLUS"), "line 1.*repeats"),
        (CLEAN.replace("3.25", "n/a"), "line 3: 'n/a' is not a number"),
        (CLEAN.replace("3.25", "10²"), "line 3: '10²' is not a number"),
        (CLEAN.replace("3.25,0.1", "3,25,0.1"), "line 3 has 7 cells.*decimal comma"),
        (CLEAN.replace("web,cache", "web,cahce"), r"'cahce' \(line 6\) has no mu. Did you mean 'cache'"),
        (CLEAN + "Web,cache,0.1\n", "line 8: the p_plus from 'web' to 'cache' is already on line 6"),
        (CLEAN + "web,,,,7\n", "line 8: 'web' already has another mu, on line 2"),
        (CLEAN + "web,,0.1\n", "line 8 has a p_plus, but no queue"),
        (CLEAN + "Total,,,,1205.25\n", "line 8.*totals"),
        (EDGES, "also needs mu"),
        ("a,b,0.5\nb,a,0.5\n", "line 1.*needs a header"),
        ("0.5,oops\n0.5,0.5\n", "line 1: 'oops' is not a number"),
        ("0.5,,0.5\n0.5,0.5,0\n", "line 1: a cell is empty"),
        ("0.5,0.5\n1\n", "line 2 has 1 of the 2 cells"),
        (",a,b\na,0,1\nc,1,0\n", "'c', 'b' on only one of its axes"),
        ("1,2,3\n4,5,6\n", "give it a key"),
        ("no numbers here\n", "no row of numbers"),
    ],
    ids=lambda value: value[-24:] if isinstance(value, str) else "bytes",
)
def test_what_is_wrong_or_ambiguous_is_named(text, message, write):
    with pytest.raises(fg.InvalidModelError, match=f"model.csv: .*{message}"):
        fg.load(write(text))


@given(
    st.lists(st.sampled_from([*',,,;\t\n\n\n"', "0", "1.5", "a", "b", "from", "to", "mu", "rate", "p_plus"]))
)
def test_any_text_opens_or_is_refused_clearly(write, words):
    try:
        model = fg.load(write("".join(words)))
    except fg.InvalidModelError:
        return
    assert model.family in ("chain", "gnetwork")
