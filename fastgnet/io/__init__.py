"""Model files: one versioned format in JSON and NPZ, and readers for MATLAB, Matrix Market and CSV."""

from fastgnet.io._load import load, load_array
from fastgnet.io._model import Model
from fastgnet.io._save import save

__all__ = ["Model", "load", "load_array", "save"]
