"""Terminals of a circuit whose Q follows their P and voltage."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pp_discrete_opf.arrays import Floats, Ints
from pp_discrete_opf.grid.units import Unit

_DIFFERENCE_STEP = 1e-7  # in per unit: far above rounding, and rarely across a curve's corner


class ControlledTerminals:
    """`nodes`, `p` and `q` are their variables' numbers in the circuit."""

    def __init__(
        self, units: Sequence[Unit], unit_nodes: Ints, p: Ints, q: Ints, base_mva: float
    ) -> None:
        is_controlled = (unit_nodes >= 0) & [unit.q_control is not None for unit in units]
        self.nodes, self.p, self.q = unit_nodes[is_controlled], p[is_controlled], q[is_controlled]
        self.cases, self.units = np.nonzero(is_controlled)
        self._rated_pu = np.array([unit.rated_mva for unit in units])[self.units, None] / base_mva
        # Controllers with the same curves are asked together.
        self._groups = [
            (
                control,
                np.flatnonzero([units[at].q_control is control for at in self.units.tolist()]),
            )
            for control in dict.fromkeys(unit.q_control for unit in units)
            if control is not None
        ]

    def __len__(self) -> int:
        return len(self.nodes)

    def q_pu(self, p_pu: Floats, vm_pu: Floats) -> Floats:
        """A row per terminal and a column per point. A diverged point gives NaN."""
        shares, found = np.nan_to_num(p_pu / self._rated_pu), np.empty_like(p_pu)
        for control, terminals in self._groups:
            found[terminals] = control(shares[terminals], vm_pu[terminals])
        return found * self._rated_pu

    def slopes(self, z: Floats) -> tuple[Floats, Floats]:
        """dQ/dP and dQ/d|V| at one point, by central differences."""
        step = _DIFFERENCE_STEP * np.array([1.0, -1.0, 0.0, 0.0])
        q_pu = self.q_pu(z[self.p, None] + step, z[self.nodes, None] + step[::-1])
        by_p, by_vm = q_pu[:, 0] - q_pu[:, 1], q_pu[:, 3] - q_pu[:, 2]
        return by_p / (2 * _DIFFERENCE_STEP), by_vm / (2 * _DIFFERENCE_STEP)
