"""The layers of docs/architecture.md, and the record of what is public."""

import ast
import importlib
import inspect
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
RECORD = Path(__file__).with_name("public_names.txt")
LAYERS = [
    "fastgnet.__main__",
    "fastgnet.cli",
    "fastgnet._scaling",
    "fastgnet.io fastgnet.plot fastgnet.dask",
    "fastgnet.learn fastgnet.torch fastgnet.queues fastgnet.jit fastgnet.examples",
    "fastgnet.gnetwork fastgnet.qbd fastgnet.mg1 fastgnet.gm1 fastgnet.overflow fastgnet.productform",
    "fastgnet._markov",
    "fastgnet.mmatrix",
    "fastgnet._core",
    "fastgnet_kernels.learn",
    "fastgnet_kernels.gnetwork fastgnet_kernels.markov fastgnet_kernels.overflow "
    "fastgnet_kernels.productform fastgnet_kernels.queues fastgnet_kernels.mmatrix",
    "fastgnet_kernels.linalg",
    "fastgnet_kernels.vector fastgnet_kernels.structs fastgnet_kernels.workers fastgnet_kernels.interrupt",
    "fastgnet_kernels.stamp",
    "fastgnet_kernels.memory fastgnet_kernels.primitives fastgnet_kernels.status fastgnet_kernels.codes",
    "fastgnet_kernels.compile fastgnet_kernels.cache fastgnet_kernels.store fastgnet_kernels.sources",
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer.split()}
SOURCES = {
    ".".join(path.relative_to(base).with_suffix("").parts): path
    for base, package in ((ROOT, "fastgnet"), (ROOT / "kernels", "fastgnet_kernels"))
    for path in (base / package).rglob("*.py")
}
# Their attributes are public, but not their constructors.
MADE_BY_SOLVERS = {
    *(
        "SteadyState",
        "SteadyStates",
        "Gradients",
        "Factorization",
        "Flows",
        "Fit",
        "Simulation",
        "Conditioning",
    ),
    *("QBDSolution", "MG1Solution", "GM1Solution", "LevelDistribution", "QueueSolution"),
}
PUBLIC_MODULES = sorted(
    name.removesuffix(".__init__")
    for name in SOURCES
    if name.startswith("fastgnet.") and "._" not in name.removesuffix(".__init__")
)


def part(module):
    return ".".join(module.split(".")[:2])


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down():
    upward = [
        (module, imported)
        for module, path in SOURCES.items()
        if not part(module).endswith(".__init__")
        for imported in imports(path)
        if DEPTH.get(part(imported), len(LAYERS)) < DEPTH[part(module)]
        or (module.startswith("fastgnet_kernels") and imported.split(".")[0] == "fastgnet")
    ]
    assert upward == []


def test_only_the_decorator_compiles():
    jitting = {"numba.njit", "numba.jit", "numba.vectorize", "numba.guvectorize", "numba.prange"}
    assert [module for module, path in SOURCES.items() if jitting & set(imports(path))] == []


@pytest.mark.parametrize("name", PUBLIC_MODULES)
def test_a_public_module_lists_and_documents_all_that_it_defines(name):
    module = importlib.import_module(name)
    defined = {
        key
        for key, value in vars(module).items()
        if getattr(value, "__module__", None) == name and key[0] != "_"
    }
    assert defined <= set(module.__all__)
    assert [key for key in module.__all__ if not getattr(module, key).__doc__] == []


def described(name, value):
    try:
        parameters = inspect.signature(value).parameters.values()
    except (TypeError, ValueError):
        return name
    words = [
        ("*" * (p.kind == p.KEYWORD_ONLY)) + p.name + "=" * (p.default is not p.empty) for p in parameters
    ]
    return f"{name}({', '.join(word for word in words if word != 'self')})"


def public_names():
    for name in PUBLIC_MODULES:
        module = importlib.import_module(name)
        for key in sorted(module.__all__):
            value = getattr(module, key)
            yield described(f"{name}.{key}", None if key in MADE_BY_SOLVERS else value)
            own = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("fastgnet")]
            members = {member for base in own for member in (*vars(base), *inspect.get_annotations(base))}
            for member in sorted(
                member for member in members if member[0] != "_" and not member.endswith("_request")
            ):
                yield described(f"{name}.{key}.{member}", getattr(value, member, None))


def test_the_record_of_public_names_is_complete():
    """Lines may grow or be added, but never go. ``python -m tests.test_structure`` rewrites them."""
    assert list(public_names()) == RECORD.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    RECORD.write_text("".join(line + "\n" for line in public_names()), encoding="utf-8")
