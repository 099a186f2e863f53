"""A disk cache for machine code that cannot go stale.

Numba's own cache watches only the file that defines a function, and shares one index file between
processes. Here a file's name is a hash of everything that went into it, so it is right or absent.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, compiler, config, serialize

_SOURCES = Path(__file__).parent
_SUFFIX = ".kernel"
_DIGEST_BYTES = 32


def _hash_sources() -> str:
    digest = hashlib.sha256()
    for path in sorted(_SOURCES.rglob("*.py")):
        digest.update(path.relative_to(_SOURCES).as_posix().encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()[:16]


# Taken at import: a later edit on disk must not label the code that this process already loaded.
SOURCE_HASH = _hash_sources()
_OWN_FOLDER = _SOURCES / "__pycache__"


def folders() -> list[Path]:
    """Where kernels are looked for; the first that can be written to receives new ones."""
    if os.environ.get("FASTGNET_NO_CACHE", "0") not in ("", "0"):
        return []
    if config.CACHE_DIR:
        return [Path(config.CACHE_DIR) / "fastgnet"]
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return [_OWN_FOLDER, home / "fastgnet"] if home.is_absolute() else [_OWN_FOLDER]


@functools.cache
def _remove_outdated() -> None:
    """Other folders may serve other installs, so only this install's own is cleaned."""
    for path in _OWN_FOLDER.glob("*" + _SUFFIX):
        if not path.name.startswith(SOURCE_HASH):
            path.unlink(missing_ok=True)


def _write_atomically(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix("." + uuid.uuid4().hex)
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


class KernelCache(caching.NullCache):
    """Stores each compiled signature of one function in a file of its own."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"

    def _file_name(self, signature: Any, codegen: Any) -> str:
        toolchain = (sys.version, numba.__version__, llvmlite.__version__, codegen.magic_tuple())
        settings = (config.BOUNDSCHECK, int(config.OPT), config.DEBUGINFO_DEFAULT)
        key = hashlib.sha256(repr((self._name, signature, toolchain, settings)).encode()).hexdigest()
        return f"{SOURCE_HASH}-{self._name.rpartition('.')[2]}-{key[:24]}{_SUFFIX}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Kernels need no Numba runtime, so the slow loading of its compiler tables is skipped.
        name = self._file_name(sig, target_context.codegen())
        for folder in folders():
            with contextlib.suppress(OSError):
                content = (folder / name).read_bytes()
                checksum, payload = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:
            raise TypeError(f"{self._name} holds an address of this process, so it cannot be cached")
        payload = serialize.dumps(cres._reduce())
        name = self._file_name(sig, cres.codegen)
        for folder in folders():
            with contextlib.suppress(OSError):
                _write_atomically(folder / name, hashlib.sha256(payload).digest() + payload)
                if folder == _OWN_FOLDER:
                    _remove_outdated()
                return
