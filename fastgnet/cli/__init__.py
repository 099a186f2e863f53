"""The ``fastgnet`` command. Nothing heavy is imported until a subcommand runs."""

from fastgnet.cli._main import main

__all__ = ["main"]
