"""A schedule's output folder: that of a time series, and the state that each window hands on."""

from __future__ import annotations

import json
import os
from dataclasses import asdict
from typing import Any

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.studies.schedule.result import ScheduleResult, assemble_schedule
from pp_discrete_opf.studies.schedule.state import CouplingState
from pp_discrete_opf.studies.schedule.wear import Wear
from pp_discrete_opf.studies.timeseries.folder import Folder


class ScheduleFolder(Folder):
    manifest_name, format_version = "schedule.json", 1

    def save_state(self, number: int, state: CouplingState) -> None:
        """For the window of this number. Release 0.2 needs the key `planned` to read it."""
        self._write(
            _state_name(number), json.dumps({"carry": asdict(state), "planned": []}).encode()
        )

    def state(self, number: int, start: CouplingState) -> CouplingState | None:
        """Devices and ramps that an earlier release did not follow are as at the `start`."""
        path = self.path / _state_name(number)
        try:
            stored = {
                name: _tuples(value)
                for name, value in json.loads(path.read_bytes())["carry"].items()
            }
            wear, ramped_mw = list(start.wear), stored["ramped_mw"]
            for at, fields in enumerate(stored["wear"][: len(wear)]):
                wear[at] = Wear(*fields) if len(fields[0]) == len(wear[at].positions) else wear[at]
            return CouplingState(
                stored["stored_mwh"], tuple(wear), ramped_mw + start.ramped_mw[len(ramped_mw) :]
            )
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
