import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn import datasets
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import fastgnet as fg
from fastgnet._core import progress as _progress
from fastgnet.learn import RandomNeuralClassifier, RandomNeuralRegressor

IRIS = datasets.load_iris(return_X_y=True)
X = np.random.default_rng(0).uniform(-1, 1, (240, 2))
SADDLE = X[:, 0] * X[:, 1]
SETTINGS = {
    "layered": {},
    "deep": {"hidden_layer_sizes": (9, 5)},
    "recurrent": {"topology": "recurrent", "hidden_layer_sizes": 7},
    "complete": {"topology": ~np.eye(11, dtype=bool)},
    "gelenbe": {"method": "gelenbe"},
    "recurrent gelenbe": {"method": "gelenbe", "topology": "recurrent", "hidden_layer_sizes": 4, "tol": 0.02},
}


@pytest.mark.parametrize("kind", [RandomNeuralRegressor, RandomNeuralClassifier])
@pytest.mark.parametrize(
    "name", ["layered", *(pytest.param(name, marks=pytest.mark.slow) for name in ("recurrent", "gelenbe"))]
)
def test_scikit_learns_checks(kind, name):
    check_estimator(kind(**SETTINGS[name]), on_skip=None)


@pytest.mark.parametrize(
    "name", [*list(SETTINGS)[:-1], pytest.param("recurrent gelenbe", marks=pytest.mark.slow)]
)
def test_a_classifier_learns_and_is_the_gnetwork_that_it_reports(name):
    features, labels = IRIS[0], np.array(["a", "b", "c"])[IRIS[1]]
    model = RandomNeuralClassifier(random_state=0, **SETTINGS[name]).fit(features[::2], labels[::2])
    assert model.converged_
    assert model.score(features[1::2], labels[1::2]) > 0.9
    logs = model.predict_log_proba(features)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_log_proba(features), logs)
    network, plus, minus = model.to_gnetwork(features)
    assert network.is_feedforward or name not in ("layered", "deep", "gelenbe")
    q = network.solve(plus, minus).q
    np.testing.assert_allclose(1000 * np.diff(q[:, -3:]), np.diff(logs), atol=1e-7)
    # Training may prune every cycle, so they are looked for after its first steps.
    with pytest.warns(ConvergenceWarning):
        network = model.set_params(max_iter=2).fit(features, labels).to_gnetwork(features)[0]
    assert network.is_feedforward == (name in ("layered", "deep", "gelenbe"))


@pytest.mark.parametrize("name", ["layered", "deep", "recurrent"])
def test_a_regressor_learns_what_no_line_can(name):
    model = RandomNeuralRegressor(random_state=0, tol=0.01, **SETTINGS[name]).fit(X[:160], SADDLE[:160])
    assert model.score(X[160:], SADDLE[160:]) > 0.95


@pytest.mark.parametrize("seed", range(5))
def test_the_penalty_does_not_flatten_a_small_clean_sample(seed):
    x = X[:36, :1]
    assert RandomNeuralRegressor(random_state=seed).fit(x, x[:, 0] ** 2).score(x, x[:, 0] ** 2) > 0.98


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (-1, 1e9), (1e307, 0)])
def test_any_scale_or_sign(scale, shift):
    features = np.c_[X, np.ones(len(X))] * scale + shift
    targets = np.c_[SADDLE, -X[:, 0], np.ones(len(X))]
    with np.errstate(over="ignore", invalid="ignore"):  # scikit-learn sums the input to check it
        model = RandomNeuralRegressor(random_state=0, tol=0.01).fit(features, targets * scale + shift)
        errors = (model.predict(features) - shift) / scale - targets
    assert errors.std(0).max() < 0.05
    assert not errors[:, 2].any()


def test_predictions_go_on_a_little_beyond_the_training_range_and_stay_finite():
    model = RandomNeuralRegressor((), random_state=0).fit(X, X[:, 0])
    np.testing.assert_allclose(model.predict([[-1.4, 0], [3, 0]]), [-1.4, 3], rtol=0.02)
    assert np.isfinite(model.predict([[1e300, -1e300]])).all()
    assert model.predict(X[:0]).shape == (0,)


@pytest.mark.parametrize("method", ["lbfgs", "gelenbe"])
def test_a_perfect_fit_ends(method):
    model = RandomNeuralRegressor(method=method, random_state=0).fit(X[:9], np.full(9, 3.0))
    assert model.converged_
    assert (model.predict(X) == 3).all()


def test_pipelines_and_searches():
    pipeline = make_pipeline(StandardScaler(), RandomNeuralClassifier(random_state=0))
    search = GridSearchCV(pipeline, {"randomneuralclassifier__alpha": [1e5, 1.0]}, cv=3).fit(*IRIS)
    assert search.best_index_ == 1
    assert (
        cross_val_score(
            RandomNeuralRegressor(random_state=0), *datasets.load_diabetes(return_X_y=True)
        ).mean()
        > 0.4
    )


@pytest.mark.parametrize("method", ["lbfgs", "gelenbe"])
def test_an_unfinished_fit_says_so(method):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = RandomNeuralRegressor(method=method, max_iter=3).fit(X, SADDLE)
    assert (model.n_iter_, model.converged_, len(model.loss_curve_)) == (3, False, 3)


@pytest.mark.parametrize("rate", [1e6, 1e100])
@pytest.mark.parametrize("kind", [RandomNeuralRegressor, RandomNeuralClassifier])
def test_divergence_is_an_error_and_leaves_no_model(kind, rate):
    model = kind(method="gelenbe", random_state=0).fit(*IRIS)
    with pytest.raises(fg.ConvergenceError, match="learning_rate"):
        model.set_params(learning_rate=rate).fit(*IRIS)
    with pytest.raises(NotFittedError):
        model.predict(IRIS[0])


@pytest.mark.parametrize(
    ("progress", "terminal", "quiet_seconds", "shown"),
    [
        (True, False, 9e9, True),
        (None, True, -1, True),
        (None, True, 9e9, False),
        (None, False, -1, False),
        (False, True, -1, False),
    ],
)
def test_the_progress_bar(capsys, monkeypatch, progress, terminal, quiet_seconds, shown):
    monkeypatch.setattr(_progress, "_DELAY_SECONDS", quiet_seconds)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    RandomNeuralClassifier(progress=progress, random_state=0).fit(*IRIS)
    assert ("training" in capsys.readouterr().err) == shown


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ({"method": "lbgfs"}, "Did you mean 'lbfgs'"),
        ({"topology": "recurent"}, "Did you mean 'recurrent'"),
        ({"topology": np.ones((2, 2))}, "2 for inputs and 1 for"),
        ({"topology": np.full((4, 4), 0.5)}, "only 0 and 1"),
        ({"topology": np.tri(4, k=-1)}, "transposed"),
        ({"hidden_layer_sizes": (3, 0)}, "hidden_layer_sizes = 0"),
        ({"alpha": np.nan}, "alpha"),
        ({"learning_rate": 0}, "learning_rate"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"progress": "yes"}, "progress"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_bad_settings(setting, words):
    with pytest.raises(fg.InvalidModelError, match=words):
        RandomNeuralRegressor(**setting).fit(X, SADDLE)


def test_bad_data():
    with pytest.raises(fg.InvalidModelError, match="NaN"):
        RandomNeuralRegressor().fit(X * np.nan, SADDLE)
    with pytest.raises(fg.InvalidModelError, match="continuous"):
        RandomNeuralClassifier().fit(X, SADDLE)


def test_columns_with_integer_labels_are_matched():
    features, targets = pd.DataFrame(X, columns=[7, 3]), pd.DataFrame(X * [1, -2], columns=[1, 2])
    model = RandomNeuralRegressor((), random_state=0).fit(features, targets)
    np.testing.assert_array_equal(model.predict(features[[3, 7]]), model.predict(X))
    assert model.score(features, targets[[2, 1]]) > 0.99
    with pytest.raises(fg.InvalidModelError, match="4 is in the columns of X"):
        model.predict(features.rename(columns={3: 4}))
