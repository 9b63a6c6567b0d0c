"""The exceptions and the warning that this package raises."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path

import pandas as pd
from pandapower.auxiliary import OPFNotConverged

_PACKAGE_FOLDER = str(Path(__file__).parent)


class InputError(ValueError):
    """The net, a table or an option cannot be used. The message names the place and the fix."""


class UnknownOptionError(InputError, TypeError):
    """A misspelt keyword: bad input, and also the TypeError that Python would raise."""


class InfeasibleError(OPFNotConverged):
    """No setpoints were found that keep all limits.

    Attributes:
        violations: The limits violated at the least-violating setpoints, in the format of
            `check_limits`. Empty if not even a power flow has a solution.
        continuous_feasible: True if the limits could be kept were all devices continuous,
            so that only the steps are in the way.
    """

    def __init__(
        self,
        message: str,
        violations: pd.DataFrame | None = None,
        continuous_feasible: bool = False,
    ) -> None:
        super().__init__(message)
        self.violations = pd.DataFrame() if violations is None else violations
        self.continuous_feasible = continuous_feasible


class NumericalError(OPFNotConverged):
    """The solver broke down, or `runpp` did not confirm its answer. A solution may exist."""


class TimeLimitError(OPFNotConverged):
    """`time_limit` ran out before any solution was confirmed.

    Attributes:
        violations: What the latest setpoints still violated, in the format of `check_limits`.
    """

    def __init__(self, message: str, violations: pd.DataFrame | None = None) -> None:
        super().__init__(message)
        self.violations = pd.DataFrame() if violations is None else violations


class DiscreteOPFWarning(UserWarning):
    """The run goes on, but the input probably does not say what was meant."""


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DiscreteOPFWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join items for a message, cutting a long list short."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(word: object, known: Iterable[str], cutoff: float = 0.6) -> str:
    """A 'did you mean' sentence, or nothing if no known word is close."""
    close = difflib.get_close_matches(str(word), list(known), n=1, cutoff=cutoff)
    return f" Did you mean {close[0]!r}?" if close else ""
