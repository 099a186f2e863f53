"""Helpers that tests of several families share."""

from numba.core.caching import NullCache

from fastgnet_kernels.compile import kernel


def uncached(function):
    """Compile a test's own kernel. The cache follows the kernel sources, so it would miss an edit here."""
    compiled = kernel(function)
    compiled._cache = NullCache()
    return compiled
