"""The solvers as PyTorch operators: ``pip install "fastgnet[torch]"``.

They work under autograd in both modes and to any order, `torch.func`, `torch.compile` and `torch.export`.
The arithmetic is float64 on the CPU. A result has the device and the promoted dtype of the tensors given.
"""

try:
    import torch as _torch  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'fastgnet.torch needs PyTorch: pip install "fastgnet[torch]"', name=error.name
    ) from None

from fastgnet.torch._functions import qbd, stationary, steady_state
from fastgnet.torch._layer import GNetworkLayer

__all__ = ["GNetworkLayer", "qbd", "stationary", "steady_state"]
