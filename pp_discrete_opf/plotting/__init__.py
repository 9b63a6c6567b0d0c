"""Plots of a result. Each takes `ax=` and returns the axes. They need the `plot` extra."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError(
        "pp_discrete_opf.plotting needs matplotlib. Install this package with its 'plot' extra: "
        'pip install ".[plot]" in a clone.'
    ) from error

from pp_discrete_opf.plotting.capacity import plot_capacity
from pp_discrete_opf.plotting.charts import plot_history, plot_levels, plot_loadings, plot_voltages
from pp_discrete_opf.plotting.grid import plot_grid
from pp_discrete_opf.plotting.outages import plot_outages
from pp_discrete_opf.plotting.schedule import plot_schedule
from pp_discrete_opf.plotting.timeseries import plot_curtailment, plot_energy

__all__ = [
    "plot_capacity",
    "plot_curtailment",
    "plot_energy",
    "plot_grid",
    "plot_history",
    "plot_levels",
    "plot_loadings",
    "plot_outages",
    "plot_schedule",
    "plot_voltages",
]
