"""Send work to joblib's workers, whatever its backend and whatever else the net holds."""

from __future__ import annotations

import copy
import dataclasses
import itertools
import pickle
from collections.abc import Iterator
from typing import Any

import joblib
import pandas as pd

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.studies.timeseries.fingerprint import INPUT_TABLES
from pp_discrete_opf.studies.timeseries.worker import Job

_TASKS_PER_WORKER_AND_ROUND = 4  # evens out slow tasks, and a killed run loses just one round


def results_of(tasks: Iterator[Any], n_jobs: int) -> Iterator[Any]:
    """Each task's result as soon as the backend can hand it over, in any order."""
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
    except ValueError:
        # The multiprocessing backend returns only lists. Short rounds keep the run resumable.
        size = _TASKS_PER_WORKER_AND_ROUND * joblib.effective_n_jobs(n_jobs)
        with joblib.Parallel(n_jobs, batch_size=1) as parallel:
            while batch := list(itertools.islice(tasks, size)):
                yield from parallel(batch)
    else:
        yield from parallel(tasks)


def pickled(job: Job) -> bytes:
    """The job without what users keep in a net for themselves and that cannot be pickled."""
    content = _try_to_pickle(job)
    if content is not None:
        return content
    net = copy.copy(job.net)
    for name, value in job.net.items():
        if _try_to_pickle(value) is not None:
            continue
        if name in INPUT_TABLES or name == "user_pf_options":
            columns = value if isinstance(value, pd.DataFrame | dict) else ()
            culprits = [column for column in columns if _try_to_pickle(value[column]) is None]
            raise InputError(
                f"net.{name}, {culprits}: this cannot be pickled, which a time series needs in "
                "order to send the net to its workers. Keep it outside the net."
            )
        del net[name]
    content = _try_to_pickle(dataclasses.replace(job, net=net))
    if content is None:
        raise InputError(
            "solver or solver_options cannot be pickled, which a time series needs in order to "
            "send them to its workers. Give the solver's name, and plain values as options."
        )
    return content


def _try_to_pickle(value: object) -> bytes | None:
    try:
        # The wrapper also carries lambdas and local classes, and is gone after loading.
        return pickle.dumps(joblib.wrap_non_picklable_objects(value, keep_wrapper=False))
    except (pickle.PickleError, TypeError, AttributeError, ValueError, RuntimeError):
        return None
