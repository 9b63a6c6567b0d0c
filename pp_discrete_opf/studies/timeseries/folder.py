"""The output folder: a manifest, and one Parquet file per finished chunk."""

from __future__ import annotations

import json
import math
import os
import secrets
from dataclasses import asdict, dataclass
from pathlib import Path

import pandas as pd

from pp_discrete_opf.errors import InputError, listing, warn
from pp_discrete_opf.studies.timeseries.fingerprint import differing_parts
from pp_discrete_opf.studies.timeseries.result import TimeSeriesResult, assemble
from pp_discrete_opf.studies.timeseries.stored_index import restored_index, with_stored_index

FORMAT_VERSION = 1
_UNFINISHED = ".unfinished"
_MANIFEST_NAMES = {"manifest.json", "schedule.json"}
_WARNINGS = "warnings"


@dataclass(frozen=True)
class Manifest:
    fingerprint: dict[str, str]
    n_steps: int
    chunk_size: int
    step_minutes: float
    names: dict[str, str]
    format_version: int = FORMAT_VERSION

    @property
    def n_chunks(self) -> int:
        return math.ceil(self.n_steps / self.chunk_size)


class Folder:
    manifest_name, format_version = "manifest.json", FORMAT_VERSION

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()

    def claim(self, manifest: Manifest) -> Manifest:
        """Start a run here, or return the manifest of the same run begun earlier."""
        if not self.path.is_file() and not self._entries():
            self._start(manifest)
        if self.path.is_file() or self._entries() & _MANIFEST_NAMES != {self.manifest_name}:
            raise InputError(
                f"output_dir '{self.path}' is used for something else. Choose an empty folder."
            )
        stored = self.manifest()
        if differing := differing_parts(stored.fingerprint, manifest.fingerprint):
            raise InputError(
                f"output_dir '{self.path}' holds a run that differs in: {listing(differing)}. "
                "Choose another folder, or delete this one to start again."
            )
        return stored

    def _entries(self) -> set[str]:
        return {entry.name for entry in self.path.glob("[!.]*")}

    def _start(self, manifest: Manifest) -> None:
        """Of runs that start together, only the first one's manifest stays."""
        self.path.mkdir(parents=True, exist_ok=True)
        path = self.path / self.manifest_name
        unfinished = self._unfinished(json.dumps(asdict(manifest), indent=1).encode())
        try:
            try:
                os.link(unfinished, path)  # unlike a rename, it never overwrites
            except OSError:  # taken, or a file system without links
                path.touch(exist_ok=False)
                unfinished.replace(path)
        except FileExistsError:
            return
        finally:
            unfinished.unlink(missing_ok=True)
        if self._entries() >= _MANIFEST_NAMES:  # a study of the other kind came in between
            path.unlink()

    def manifest(self) -> Manifest:
        path = self.path / self.manifest_name
        try:
            stored = json.loads(path.read_bytes())
            if stored["format_version"] <= self.format_version:
                return Manifest(**stored)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"'{path}' cannot be read ({error}). Give the output_dir of an earlier run."
            ) from error
        raise InputError(
            f"'{path}' has format version {stored['format_version']}, and this release reads up "
            f"to {self.format_version}. Upgrade pp_discrete_opf."
        )

    def chunks(self, manifest: Manifest) -> tuple[dict[int, pd.DataFrame], list[str]]:
        """Those that are done, and the warnings that were given while they were solved."""
        chunks = {}
        for number in range(manifest.n_chunks):
            path = self.path / _chunk_name(number)
            try:
                chunks[number] = pd.read_parquet(path)
                expected = min(manifest.chunk_size, manifest.n_steps - number * manifest.chunk_size)
                if len(chunks[number]) != expected:
                    raise ValueError(f"it holds {len(chunks[number])} steps, not {expected}")
            except FileNotFoundError:
                continue
            except (OSError, ValueError) as error:
                raise InputError(
                    f"'{path}' is damaged ({error}). Delete it, and run again to recompute it."
                ) from error
        return chunks, [
            text for chunk in chunks.values() for text in chunk.attrs.pop(_WARNINGS, ())
        ]

    def stored(self) -> tuple[list[pd.DataFrame], pd.Index, float, dict[str, str]]:
        """What a result is assembled from."""
        manifest = self.manifest()
        chunks = list(self.chunks(manifest)[0].values())
        done = sum(map(len, chunks))
        if done < manifest.n_steps:
            message = (
                f"'{self.path}' holds {done} of {manifest.n_steps} steps. Run again to finish."
            )
            if not done:
                raise InputError(message)
            warn(message)
        return chunks, restored_index(chunks), manifest.step_minutes, manifest.names

    def save(self, number: int, chunk: pd.DataFrame, index: pd.Index, warnings: list[str]) -> None:
        """`index` is that of the whole run."""
        stored = with_stored_index(chunk, index)
        stored.attrs[_WARNINGS] = warnings
        self._write(_chunk_name(number), stored.to_parquet(index=True))

    def _write(self, name: str, content: bytes) -> None:
        """A file is there whole or not at all, even if the process is killed."""
        self._unfinished(content).replace(self.path / name)

    def _unfinished(self, content: bytes) -> Path:
        unfinished = self.path / f".{secrets.token_hex(4)}{_UNFINISHED}"
        with unfinished.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        return unfinished


def _chunk_name(number: int) -> str:
    return f"chunk_{number:06d}.parquet"


def load_timeseries_discrete(output_dir: str | os.PathLike[str]) -> TimeSeriesResult:
    """Read the results that `run_timeseries_discrete` stored, without the net or the profiles.

    Args:
        output_dir: The folder of the run. If the run is unfinished, a warning says so and the
            result holds the steps that are done.

    Raises:
        InputError: The folder holds no results, is damaged, or comes from a newer release.
    """
    return assemble(*Folder(output_dir).stored())
