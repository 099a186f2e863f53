import importlib
import sys

import pytest


@pytest.mark.parametrize(("extra", "package"), [("learn", "sklearn"), ("torch", "torch"), ("jax", "jax")])
def test_a_missing_package_names_its_extra(monkeypatch, extra, package):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"fastgnet.{extra}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=rf"fastgnet\[{extra}\]"):
        importlib.import_module(f"fastgnet.{extra}")
