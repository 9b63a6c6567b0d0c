"""One state of the grid that the setpoints must hold in: intact, or after an outage."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pp_discrete_opf.arrays import Bools, Floats, Ints
from pp_discrete_opf.grid.limits import FlowLimits, VoltageLimits
from pp_discrete_opf.grid.network import Network
from pp_discrete_opf.grid.units import Unit


@dataclass(frozen=True, eq=False)
class Case:
    """A network, where the units sit in it, and the limits that hold there."""

    network: Network
    unit_nodes: Ints  # -1 for a unit that is lost
    voltage_limits: VoltageLimits
    flow_limits: FlowLimits
    # Whose setpoint each unit and regulator follows: its own, a curative copy's, or -1 if lost.
    unit_setpoints: Ints
    regulator_setpoints: Ints
    intact_nodes: Ints  # per node, the one of the intact grid that its voltage starts from
    sources: Mapping[int, Sequence[int]]  # by node, the units that hold its voltage
    saturable: tuple[int, ...]  # the nodes whose sources let the voltage go at their Q limits
    slack_weights: Floats | None = None  # per unit, if the slack is distributed
    label: str = ""  # the outage, such as "line 3"
    is_temporary: bool = False  # whether it is the state before any curative action
    elastic_weight: float = 0.0  # above 0, its limits may be exceeded at this price

    def holders(self, units: Sequence[Unit]) -> tuple[dict[int, int], dict[int, int]]:
        """Per node, the first slack there, which balances P, and the first source, for Q."""
        slacks = {
            node: at
            for node, sources in self.sources.items()
            for at in reversed(sources)
            if units[at].is_slack
        }
        if self.slack_weights is not None:  # runpp then keeps one angle, and lets the others go
            slacks = dict(sorted(slacks.items())[:1])
        return slacks, {node: sources[0] for node, sources in self.sources.items()}

    def slack_shares(self) -> Floats:
        """Per unit, its share of the imbalance; all 0 unless the slack is distributed."""
        if self.slack_weights is None:
            return np.zeros(len(self.unit_nodes))
        weights = self.slack_weights * (self.unit_nodes >= 0)
        return weights / (weights.sum() or 1.0)

    def zip_shares(self) -> Floats:
        """runpp reports a voltage source's power as if the loads at its own node were constant."""
        shares = self.network.zip_shares.copy()
        shares[list(self.sources), 2:] = 0.0
        if self.slack_weights is None:
            shares[self.network.is_reference] = 0.0
        return shares

    @property
    def has_free_voltage(self) -> Bools:
        """Per node, whether its band can hold: a source that is not controllable overrules it."""
        is_free = np.isnan(self.voltage_limits.fixed_pu)
        is_free[list(self.saturable)] = True
        return self.network.is_supplied & is_free

    @property
    def overruled(self) -> list[int]:
        """The saturable nodes whose setpoint is beyond their band, and wins while it is held."""
        band = self.voltage_limits
        is_beyond = (band.fixed_pu < band.min_pu) | (band.fixed_pu > band.max_pu)
        return [node for node in self.saturable if is_beyond[node]]


def sources_by_node(sources: Sequence[int], unit_nodes: Ints) -> dict[int, list[int]]:
    by_node = defaultdict(list)
    for at, node in zip(sources, unit_nodes[list(sources)].tolist(), strict=True):
        if node >= 0:
            by_node[node].append(at)
    return dict(by_node)


def saturable_nodes(
    units: Sequence[Unit], sources: Mapping[int, Sequence[int]], fixed_pu: Floats | None = None
) -> tuple[int, ...]:
    """Those whose sources all have Q limits that `runpp` enforces.

    With `fixed_pu`, only those whose setpoint is given. One that is free to be chosen gains
    nothing beyond the limits, which are then constraints.
    """
    return tuple(
        node
        for node, members in sources.items()
        if all(units[at].saturation for at in members)
        and (fixed_pu is None or not np.isnan(fixed_pu[node]))
    )
