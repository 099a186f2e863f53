"""Print the table of docs/learning.md: ``python learning_scores.py [DATA_SET ...]``."""

import sys
import time
import warnings

import numpy as np
from sklearn import datasets
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fastgnet.learn import RandomNeuralClassifier, RandomNeuralRegressor

CLASSIFICATION = ("iris", "wine", "breast_cancer", "digits")
REGRESSION = ("diabetes", "linnerud", "friedman1")


def load(name):
    if name == "friedman1":
        return datasets.make_friedman1(500, noise=1.0, random_state=0)
    return getattr(datasets, f"load_{name}")(return_X_y=True)


def models(classes):
    """The perceptrons get standardised features and targets. Ours get the data as they are."""

    def perceptron(**settings):
        if classes:
            return make_pipeline(StandardScaler(), MLPClassifier(random_state=0, **settings))
        scaled = make_pipeline(StandardScaler(), MLPRegressor(random_state=0, **settings))
        return TransformedTargetRegressor(scaled, transformer=StandardScaler())

    ours = RandomNeuralClassifier if classes else RandomNeuralRegressor
    return {
        "Default": ours(random_state=0),
        "Recurrent": ours(topology="recurrent", random_state=0),
        "Gelenbe's rule": ours(method="gelenbe", random_state=0),
        "MLP, default": perceptron(),
        "MLP, 20 units, L-BFGS": perceptron(hidden_layer_sizes=20, solver="lbfgs", alpha=1.0, max_iter=1000),
    }


def cell(model, features, targets, folds):
    scores, seconds = [], []
    for seen, held in folds.split(features, targets):
        start = time.process_time()
        fitted = clone(model).fit(features[seen], targets[seen])
        seconds.append(time.process_time() - start)
        scores.append(fitted.score(features[held], targets[held]))
    return f"{np.mean(scores):.3f} ({np.median(seconds):.2f} s)"


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(f"| Data set | {' | '.join(models(True))} |\n|{'---|' * (1 + len(models(True)))}")
    for name in sys.argv[1:] or CLASSIFICATION + REGRESSION:
        classes = name in CLASSIFICATION
        folds = (StratifiedKFold if classes else KFold)(5, shuffle=True, random_state=0)
        cells = [cell(model, *load(name), folds) for model in models(classes).values()]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
