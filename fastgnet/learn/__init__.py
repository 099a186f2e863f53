"""Random neural networks as scikit-learn estimators, and traffic-matrix estimation with them."""

try:
    import sklearn as _sklearn  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'fastgnet.learn needs scikit-learn: pip install "fastgnet[learn]"', name=error.name
    ) from None

from fastgnet.learn._estimators import RandomNeuralClassifier, RandomNeuralRegressor
from fastgnet.learn._traffic import TrafficMatrixEstimator, rrmse

__all__ = ["RandomNeuralClassifier", "RandomNeuralRegressor", "TrafficMatrixEstimator", "rrmse"]
