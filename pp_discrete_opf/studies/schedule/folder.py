"""A schedule's output folder: that of a time series, and the state that each window hands on."""

from __future__ import annotations

import json
import os
from dataclasses import asdict, fields
from typing import Any

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.studies.schedule.ramps import Ramped
from pp_discrete_opf.studies.schedule.result import ScheduleResult, assemble_schedule
from pp_discrete_opf.studies.schedule.state import CouplingState
from pp_discrete_opf.studies.schedule.wear import Wear
from pp_discrete_opf.studies.timeseries.folder import Folder


class ScheduleFolder(Folder):
    manifest_name, format_version = "schedule.json", 1

    def save_state(self, number: int, state: CouplingState) -> None:
        """For the window of this number."""
        self._write(_state_name(number), json.dumps({"carry": asdict(state)}).encode())

    def state(self, number: int) -> CouplingState | None:
        """That of release 0.2 lacks the devices and ramps that it did not follow."""
        path = self.path / _state_name(number)
        try:
            stored = json.loads(path.read_bytes())["carry"]
            stored_mwh, wear, ramped_mw = (_tuples(stored[f.name]) for f in fields(CouplingState))
            ramped_mw = tuple(values and Ramped(*values) for values in ramped_mw)
            return CouplingState(stored_mwh, tuple(Wear(*values) for values in wear), ramped_mw)
        except FileNotFoundError:
            return None
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise InputError(
                f"'{path}' is damaged ({error}). Delete it, and run again to recompute it."
            ) from error


def _state_name(number: int) -> str:
    return f"state_{number:06d}.json"


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def load_schedule_discrete(output_dir: str | os.PathLike[str]) -> ScheduleResult:
    """Read the results that `run_schedule_discrete` stored, without the net or the profiles.

    Args:
        output_dir: The folder of the run. If the run is unfinished, a warning says so and the
            result holds the steps that are done.

    Raises:
        InputError: The folder holds no schedule, is damaged, or comes from a newer release.
    """
    return assemble_schedule(*ScheduleFolder(output_dir).stored())
