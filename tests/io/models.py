"""One small valid model of each family. The files in v1/ were written from these: add, but never change."""

import numpy as np
from scipy import sparse

from fastgnet.io import Model

NAMES = ["web", "base de données", "=cache"]
P_PLUS = np.array([[0, 0.5, 0.25], [0, 0, 0.1], [1 / 3, 0, 0]])
P_MINUS = np.array([[0, 0, 0.125], [0.2, 0, 0], [0, 0.3, 0]])
MU, ARRIVALS = np.array([2.0, 3.0, 1.5]), np.array([0.5, 0.1, 0.0])
NETWORK = {"mu": MU, "p_plus": P_PLUS, "p_minus": P_MINUS, "arrivals_plus": ARRIVALS}
DOWN, LOCAL, UP = np.array([[[0.3, 0.2], [0.1, 0.4]], [[0.1, 0.2], [0.2, 0.1]], [[0.1, 0.1], [0.15, 0.05]]])
GENERATOR = [[-1.0, 1.0], [3.0, -3.0]]

MODELS = {
    "gnetwork": Model("gnetwork", names=NAMES, description="Three\nqueues", arrivals_minus=0.01, **NETWORK),
    "gnetwork_weights": Model(
        "gnetwork", mu=MU, w_plus=MU[:, None] * P_PLUS, w_minus=MU[:, None] * P_MINUS, arrivals_plus=ARRIVALS
    ),
    "gnetwork_batch": Model(
        "gnetwork", mu=MU, p_plus=np.float32([P_PLUS, P_PLUS / 2]), arrivals_plus=[[ARRIVALS], [2 * ARRIVALS]]
    ),
    "gnetwork_empty": Model("gnetwork", mu=MU, p_plus=np.empty((0, 3, 3)), arrivals_plus=ARRIVALS),
    "gnetwork_sparse": Model(
        "gnetwork", **NETWORK | {"p_plus": sparse.csr_array(P_PLUS), "p_minus": sparse.coo_matrix(P_MINUS)}
    ),
    "signals": Model(
        "signals",
        names=NAMES,
        **NETWORK,
        arrivals_minus=0.25,
        trigger=sparse.csr_array(P_MINUS.T),
        batch=[[0.5, 0.25], [1, 0], [0, 1]],
        catastrophe=[0.25, 0, 0],
        resets=[False, True, False],
    ),
    "multiclass": Model(
        "multiclass",
        names=NAMES,
        mu=np.outer(MU, [1, 1]),
        p_plus=np.einsum("ij,cd->icjd", P_PLUS, UP),
        p_minus=np.einsum("ij,cm->icjm", P_MINUS, [[1], [0.5]]),
        arrivals_plus=np.outer(ARRIVALS, [1, 0.5]),
        arrivals_minus=0.25,
        kill=[[[1, 1]], [[0.5, 1]], [[0, 1]]],
        discipline=["fifo", "ps", "lifo"],
    ),
    "overflow": Model(
        "overflow",
        arrivals=[3.0, 0.1, 0.0],
        mu=MU,
        routing=[sparse.csr_array(P_PLUS), sparse.csr_array(P_PLUS / 2)],
        overflow=P_MINUS,
    ),
    "jackson": Model("jackson", arrivals=ARRIVALS, routing=P_PLUS),
    "chain": Model("chain", names=["on", "off"], p_or_q=GENERATOR),
    "mmatrix": Model("mmatrix", off_diagonal=P_PLUS, row_sums=MU, b=ARRIVALS),
    "qbd": Model(
        "qbd", down=DOWN, local=LOCAL, up=UP, local0=[[0.5]], up0=[[0.25, 0.25]], down1=[[0.5], [0.5]]
    ),
    "qbd_finite": Model("qbd", down=2.0, local=-3.0, up=1.0, capacity=5),
    "mg1": Model("mg1", blocks=[DOWN, LOCAL, UP], boundary=[[[0.5]], [[0.25, 0.25]]], down1=[[0.5], [0.5]]),
    "gm1": Model("gm1", blocks=[UP, LOCAL, DOWN], boundary=[[[0.5]], [[0.5], [0.5]]], up0=[[0.25, 0.25]]),
    "map_map_1": Model(
        "map_map_1", arrivals=[[[-2, 1], [3, -5]], [[1, 0], [0, 2]]], service=2.5, capacity=9, idle="running"
    ),
    "map_ph_c": Model(
        "map_ph_c",
        arrivals=2.0,
        service=[[[-3, 3], [0, -3]], [[0, 0], [3, 0]]],
        servers=2,
        capacity=9,
        patience=1.5,
    ),
    "map_g_1": Model("map_g_1", arrivals=[-1.0, 0.75, 0.25], service=[0.25, 0.5, 0.75]),
    "level_dependent": Model(
        "level_dependent", levels=[[0, -2, 2], [1, -3, 2]], growth=[1, -1, 0], capacity=30
    ),
    "modulated_queue": Model("modulated_queue", generator=GENERATOR, arrival_rates=[1, 2], service_rates=2.5),
    "productform": Model(
        "productform", A=[[0, 0], [1, 0], [0, 1]], b=[0, 0.1, -0.0], target=1.0, transform=[1, 1], offset=0.1
    ),
    "birth_death": Model("birth_death", death_rates=[1.0, 2.0], target=[0.5, 0.2]),
    "closed_jackson": Model("closed_jackson", routing=[[0, 1], [1, 0]], customers=4, target=[-1.0, -3.0]),
    "partite_csma": Model("partite_csma", sizes=[2, 3], scheme="common", target=1.5),
}


def assert_same_value(found, wanted):
    assert type(found) is type(wanted)
    if isinstance(wanted, list):
        for pair in zip(found, wanted, strict=True):
            assert_same_value(*pair)
    elif sparse.issparse(wanted):
        assert found.shape == wanted.shape
        assert np.array_equal(found.tocoo().coords, wanted.tocoo().coords)
        assert_same_value(found.data, wanted.data)
    elif isinstance(wanted, str | int | tuple):
        assert found == wanted
    else:
        assert (found.shape, found.dtype, found.tobytes()) == (wanted.shape, wanted.dtype, wanted.tobytes())


def assert_same(found, wanted):
    """Equal to the last bit."""
    assert (found.family, found.names, found.description) == (wanted.family, wanted.names, wanted.description)
    assert list(found) == list(wanted)
    for key in wanted:
        assert_same_value(found[key], wanted[key])
