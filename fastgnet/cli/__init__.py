"""The ``fastgnet`` command."""
