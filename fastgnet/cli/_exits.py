"""Exit codes, and the errors that lead to each."""

from __future__ import annotations

from fastgnet._core.errors import ConvergenceError, FastgnetError, UnstableError

OK, USAGE, INVALID, UNSTABLE, NOT_CONVERGED, SYSTEM = 0, 2, 3, 4, 5, 6
# As a shell reports the signals for Ctrl-C and for a closed pipe.
INTERRUPTED, CLOSED_PIPE = 130, 141

HELP = f"""\
exit codes:
  {OK}  solved                      {UNSTABLE}  no steady state exists
  {USAGE}  bad command line            {NOT_CONVERGED}  the method did not converge
  {INVALID}  bad file contents or model  {SYSTEM}  a file, memory or a package is not available
"""


class UsageError(FastgnetError):
    """The command line is wrong in a way that the parser cannot see."""


def code_for(error: BaseException) -> int:
    codes = {
        UsageError: USAGE,
        UnstableError: UNSTABLE,
        ConvergenceError: NOT_CONVERGED,
        FastgnetError: INVALID,
    }
    return next((code for kind, code in codes.items() if isinstance(error, kind)), SYSTEM)
