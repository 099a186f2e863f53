"""Traffic equations of fluid networks whose nodes turn away what they cannot serve.

The method follows S. Fleuren, H. M. Jansen, E. Lefeber and Y. Nazarathy, "Traffic equations for
fluid networks with overflows".
"""

from fastgnet.overflow._result import Flows
from fastgnet.overflow._solve import jackson, solve

__all__ = ["Flows", "jackson", "solve"]
