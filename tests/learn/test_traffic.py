import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV

import fastgnet as fg
from fastgnet.learn import TrafficMatrixEstimator, rrmse

# The ten flows along a line of five routers.
ROUTING = np.array([[a <= link < b for a in range(5) for b in range(a + 1, 5)] for link in range(4)], float)
_random = np.random.default_rng(0)
OD = _random.uniform(1, 9, 10) * _random.lognormal(0, 0.1, (150, 10)) * _random.uniform(0.5, 2, (150, 1))
LOADS = OD @ ROUTING.T


def fitted(routing=ROUTING, od=OD[:100], **settings):
    return TrafficMatrixEstimator(routing, random_state=0, **settings).fit(od @ routing.T, od)


def test_rrmse():
    np.testing.assert_allclose(rrmse([[3, 4], [0, 2e200]], [[3, 3], [0, 1e200]]), [0.2, 0.5])
    with pytest.raises(fg.InvalidModelError, match=r"od\[1\] is all zero"):
        rrmse([[1], [0]], [[1], [1]])
    with pytest.raises(fg.InvalidModelError, match="shape"):
        rrmse(OD, OD[0])


@pytest.mark.parametrize("topology", ["layered", "recurrent"])
def test_plain_networks_learn_from_their_own_links_only(topology):
    model = fitted(link_equations=False, topology=topology)
    assert -model.score(LOADS[100:], OD[100:]) < 0.45 * rrmse(OD[100:], 0 * OD[100:] + OD.mean(0)).mean()
    changed = model.predict(LOADS * [1, 1, 1, 1.2]) != model.predict(LOADS)
    np.testing.assert_array_equal(changed.any(0), ROUTING[3] > 0)


def test_the_default_explains_the_loads_row_by_row():
    model = fitted()
    estimate = model.predict(LOADS)
    np.testing.assert_allclose(estimate @ ROUTING.T, LOADS, rtol=1e-6)
    np.testing.assert_allclose(model.predict(LOADS[7]), estimate[7], rtol=1e-9)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(LOADS), estimate)
    assert model.predict(LOADS[:0]).shape == (0, 10)
    assert (model.predict([[0, 1e4, 0, 1], [0, 0, 0, 0]]) >= 0).all()


def test_without_networks_or_bursts_it_is_the_gaussian_conditional_mean():
    mean, covariance = OD[:100].mean(0), np.cov(OD[:100].T)
    reach = ROUTING @ (0.7 * covariance + 0.3 * np.diag(mean) * covariance.trace() / mean.sum())
    expected = mean + (LOADS - ROUTING @ mean) @ np.linalg.solve(reach @ ROUTING.T, reach)
    found = fitted(network_share=0, burstiness=0, shrinkage=0.3).predict(LOADS)
    assert expected.min() > 0
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("unit", [2.0**-700, 2.0**700])
def test_the_unit_does_not_matter(unit):
    np.testing.assert_allclose(
        fitted(od=OD[:100] * unit).predict(LOADS * unit) / unit, fitted().predict(LOADS)
    )


@pytest.mark.parametrize("samples", [1, 100])
def test_idle_and_repeated_links_and_silent_and_unrouted_flows(samples):
    routing, od = np.vstack([ROUTING, ROUTING[0], np.zeros(10)]), OD.copy()
    routing[:, 4], od[:, 2] = 0, 0
    model = TrafficMatrixEstimator(scipy.sparse.csr_array(routing), random_state=0)
    estimate = model.fit(od[:samples] @ routing.T, od[:samples]).predict(od @ routing.T)
    np.testing.assert_allclose(estimate @ routing.T, od @ routing.T, rtol=1e-5)
    assert rrmse(od, estimate).mean() < 0.4


def test_a_search_prefers_the_lower_error():
    search = GridSearchCV(
        TrafficMatrixEstimator(ROUTING, link_equations=False, random_state=0), {"alpha": [1e6, 1]}, cv=2
    )
    assert search.fit(LOADS, OD).best_params_ == {"alpha": 1}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"routing": ROUTING.T}, "transposed"),
        ({"routing": -ROUTING}, "negative"),
        ({"routing": [1, 0]}, "row for each link"),
        ({"loads": LOADS[:9]}, "9 samples"),
        ({"loads": LOADS * np.nan}, r"link_loads\[0, 0\].*NaN"),
        ({"loads": LOADS * 8}, "check their units"),
        ({"od": -OD}, "negative"),
        ({"shrinkage": 2}, "shrinkage"),
        ({"link_equations": "no"}, "link_equations"),
        ({"topology": "ring"}, "topology"),
    ],
)
def test_bad_input_leaves_no_model(changes, words):
    settings = {"routing": ROUTING, "loads": LOADS, "od": OD, **changes}
    data = settings.pop("loads"), settings.pop("od")
    model = TrafficMatrixEstimator(**settings)
    with pytest.raises(fg.InvalidModelError, match=words):
        model.fit(*data)
    with pytest.raises(NotFittedError):
        model.predict(LOADS)


@pytest.mark.parametrize(("link_equations", "baseline"), [(False, 0.294), (True, 0.212)])
def test_abilene(outside_data, link_equations, baseline):
    with np.load(outside_data / "abilene" / "traffic.npz") as stored:
        routing, od = stored["routing"], stored["od"]
    model = fitted(routing, od[:288], link_equations=link_equations)
    assert -model.score(od[288:] @ routing.T, od[288:]) < baseline


@pytest.mark.parametrize("label", [lambda at: f"x{at}", lambda at: 10 * at], ids=["text", "integer"])
def test_labels_are_matched(label):
    links, flows, times = ([label(at) for at in range(count)] for count in (4, 10, 150))
    routing = pd.DataFrame(ROUTING, links, flows).iloc[::-1, ::-1]
    loads, od = pd.DataFrame(LOADS, times, links), pd.DataFrame(OD, times, flows).iloc[::-1]
    model, plain = TrafficMatrixEstimator(routing, random_state=0).fit(loads, od), fitted(od=OD)
    expected = plain.predict(LOADS)
    np.testing.assert_allclose(model.predict(loads), expected)
    np.testing.assert_allclose(model.predict(loads.iloc[3, ::-1]), expected[3])
    assert model.score(loads, od.iloc[:, ::-1]) == pytest.approx(plain.score(LOADS, OD))
    assert model.score(loads.iloc[0], od.iloc[-1, ::-1]) == pytest.approx(plain.score(LOADS[0], OD[0]))
    assert not rrmse(od, od.iloc[::-1, ::-1]).any()
    if hasattr(model, "feature_names_in_"):
        with pytest.raises(fg.InvalidModelError, match="same order"):
            model.predict(loads.iloc[:, ::-1])
    else:
        np.testing.assert_allclose(model.predict(loads.iloc[:, ::-1]), expected)
    with pytest.raises(fg.InvalidModelError, match="'west'"):
        model.fit(loads.rename(columns={links[0]: "west"}), od)
