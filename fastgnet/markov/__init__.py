"""What `qbd`, `mg1`, `gm1` and `mmatrix` share."""

__all__: list[str] = []
