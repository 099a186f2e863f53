"""Test problems."""

__all__: list[str] = []
