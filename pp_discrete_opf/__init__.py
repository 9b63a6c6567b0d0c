"""AC optimal power flow for pandapower with devices that move in steps."""

import logging

from pp_discrete_opf import networks
from pp_discrete_opf.errors import (
    DiscreteOPFWarning,
    InfeasibleError,
    InputError,
    NumericalError,
    TimeLimitError,
)
from pp_discrete_opf.results.apply import apply_setpoints
from pp_discrete_opf.results.result import DiscreteOPFResult
from pp_discrete_opf.run import build_model, runopp_discrete
from pp_discrete_opf.studies.check import check_limits
from pp_discrete_opf.studies.hosting.driver import run_hosting_capacity
from pp_discrete_opf.studies.hosting.result import HostingCapacityResult
from pp_discrete_opf.studies.schedule.driver import run_schedule_discrete
from pp_discrete_opf.studies.schedule.folder import load_schedule_discrete
from pp_discrete_opf.studies.schedule.result import ScheduleResult
from pp_discrete_opf.studies.timeseries.driver import run_timeseries_discrete
from pp_discrete_opf.studies.timeseries.folder import load_timeseries_discrete
from pp_discrete_opf.studies.timeseries.result import TimeSeriesResult
from pp_discrete_opf.tables.create import (
    create_discrete_gen,
    create_discrete_gens,
    create_discrete_load,
    create_discrete_loads,
    create_discrete_sgen,
    create_discrete_sgens,
    create_discrete_shunt,
    create_discrete_shunts,
    create_discrete_trafo,
    create_discrete_trafos,
)
from pp_discrete_opf.tables.create_switch import create_discrete_switch, create_discrete_switches
from pp_discrete_opf.tables.files import from_pickle, let_sqlite_store_steps
from pp_discrete_opf.tables.sync import sync_discrete_tables

__version__ = "0.2.0"

__all__ = [
    "DiscreteOPFResult",
    "DiscreteOPFWarning",
    "HostingCapacityResult",
    "InfeasibleError",
    "InputError",
    "NumericalError",
    "ScheduleResult",
    "TimeLimitError",
    "TimeSeriesResult",
    "apply_setpoints",
    "build_model",
    "check_limits",
    "create_discrete_gen",
    "create_discrete_gens",
    "create_discrete_load",
    "create_discrete_loads",
    "create_discrete_sgen",
    "create_discrete_sgens",
    "create_discrete_shunt",
    "create_discrete_shunts",
    "create_discrete_switch",
    "create_discrete_switches",
    "create_discrete_trafo",
    "create_discrete_trafos",
    "from_pickle",
    "load_schedule_discrete",
    "load_timeseries_discrete",
    "networks",
    "run_hosting_capacity",
    "run_schedule_discrete",
    "run_timeseries_discrete",
    "runopp_discrete",
    "sync_discrete_tables",
]

logging.getLogger(__name__).addHandler(logging.NullHandler())
let_sqlite_store_steps()
