"""The load and generation that each outage cuts off."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_matrix, vstack

from pp_discrete_opf.arrays import Floats
from pp_discrete_opf.scenario.wiring import Wiring
from pp_discrete_opf.security.outages import Outage

# By table, the sign that makes its result's P a demand.
_SIGNS = {
    **dict.fromkeys(("load", "storage", "motor", "ward", "xward", "asymmetric_load"), 1.0),
    **dict.fromkeys(("sgen", "gen", "asymmetric_sgen"), -1.0),
}


class LostSupply(NamedTuple):
    """Per outage."""

    outages: Sequence[Outage]
    load_mw: Floats
    generation_mw: Floats


def lost_supply_text(outages: Sequence[str], load_mw: ArrayLike, generation_mw: ArrayLike) -> str:
    """Empty if nothing is lost."""
    parts = []
    for kind, lost_mw in (("load", np.asarray(load_mw)), ("generation", np.asarray(generation_mw))):
        if count := np.count_nonzero(lost_mw):
            worst = outages[int(lost_mw.argmax())]
            parts.append(
                f"{kind} in {count} of {len(outages)} outages, and {worst} cuts off the most "
                f"{kind}, {lost_mw.max():.4g} MW"
            )
    return "; ".join(parts)


class CutOff:
    """Which units each outage takes, or leaves without a path to a slack.

    Attributes:
        keys, points: Per unit, its table and index, and its point in the wiring.
    """

    def __init__(self, wiring: Wiring, outages: Sequence[Outage]) -> None:
        net, size, self._outages = wiring.net, wiring.batch_size, outages
        self._tables = [table for table in _SIGNS if len(net[table])]
        self.keys = [(table, at) for table in self._tables for at in net[table].index.tolist()]
        place_of = {key: at for at, key in enumerate(self.keys)}
        buses = [bus for table in self._tables for bus in net[table].bus]
        self.points = wiring.network.bus_nodes[net.bus.index.get_indexer(buses)]
        self.has_slack, blocks = np.zeros(len(outages), bool), [csr_matrix((0, len(self.keys)))]
        for first in range(0, len(outages), size):
            batch = outages[first : first + size]
            layouts = wiring.layouts([outage.scenario() for outage in batch])
            self.has_slack[first : first + size] = layouts.has_slack
            is_lost = layouts.nodes[:, self.points] < 0
            for row, outage in zip(is_lost, batch, strict=True):
                row[[place_of[key] for key in outage.members if key in place_of]] = True
            blocks.append(csr_matrix(is_lost))
        self._is_lost = vstack(blocks, format="csr")

    def units_of(self, at: int) -> list[int]:
        return self._is_lost[at].indices.tolist()

    def demand_mw(self, results: Mapping[str, pd.DataFrame]) -> Floats:
        """Per unit, what it takes in these result tables of the intact grid."""
        taken_mw = [
            _SIGNS[table] * results[f"res_{table}"].p_mw.to_numpy(dtype=float)
            for table in self._tables
        ]
        return np.nan_to_num(np.concatenate([[], *taken_mw]))

    def lost_supply(self, results: Mapping[str, pd.DataFrame]) -> LostSupply:
        demand_mw = self.demand_mw(results)
        return LostSupply(
            self._outages, self._is_lost @ demand_mw.clip(0), self._is_lost @ (-demand_mw).clip(0)
        )
