"""Sources that let their voltage go at a Q limit, as with `runpp`'s `enforce_q_lims`."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix

from pp_discrete_opf.arrays import Bools, Floats, Ints
from pp_discrete_opf.grid.case import Case
from pp_discrete_opf.grid.units import Unit

_DIFFERENCE_STEP_PU = 1e-7  # far above rounding, and rarely across a curve's corner


class SaturableNodes:
    """One entry per such node of a circuit. Its sources reach their limits together.

    Attributes:
        cases, units: The case of each, and its first source, which gives what the others do not.
        vm, q, setpoints: The variables of its voltage, that source's Q, and the voltage's setpoint.
    """

    def __init__(
        self,
        units: Sequence[Unit],
        cases: Sequence[Case],
        nodes: Sequence[Ints],
        p: Ints,
        q: Ints,
        first_variable: int,
    ) -> None:
        groups = [
            (at, node, case.sources[node])
            for at, case in enumerate(cases)
            for node in case.saturable
        ]
        self.cases = np.array([at for at, _, _ in groups], int)
        self.units = np.array([members[0] for _, _, members in groups], int)
        self.vm = np.array([nodes[at][node] for at, node, _ in groups], int)
        self.q, self.setpoints = q[self.cases, self.units], first_variable + np.arange(len(groups))
        self._units, self._base_mva = units, cases[0].network.base_mva
        sizes = [len(members) for _, _, members in groups]
        self._group_of = np.repeat(np.arange(len(groups)), sizes)
        self._members = np.array([at for _, _, members in groups for at in members], int)
        places = (self.cases[self._group_of], self._members)
        self._member_p, self._member_q = p[places], q[places]
        # Totals count in the sign of the first source; a dcline counts what it takes.
        feeds_in = np.array([unit.feeds_in for unit in units])
        self._is_alike = feeds_in[self._members] == feeds_in[self.units[self._group_of]]
        entries = (
            np.where(self._is_alike, 1.0, -1.0),
            (self._group_of, np.arange(len(self._members))),
        )
        self._sums = csr_matrix(entries, (len(groups), len(self._members))) if groups else None

    def __len__(self) -> int:
        return len(self.vm)

    def _limits_pu(self, p_pu: Floats) -> Floats:
        """Per member, what it gives where its node's total is lowest, and where that is highest."""
        limits_mvar = np.empty((2, *p_pu.shape))
        for at in np.unique(self._members).tolist():
            curve, rows = self._units[at].saturation, self._members == at
            assert curve is not None
            limits_mvar[:, rows] = curve.at_each(p_pu[rows] * self._base_mva)
        return np.where(self._is_alike[:, None], limits_mvar, limits_mvar[::-1]) / self._base_mva

    def clip(self, z: Floats, is_open: Bools) -> Bools:
        """Bring the Q of the open nodes within its limits, in place, and tell where it was not."""
        assert self._sums is not None
        low, high = (self._sums @ side for side in self._limits_pu(z[self._member_p]))
        total = self._sums @ z[self._member_q]
        change = np.where(is_open, np.clip(total, low, high) - total, 0.0)
        z[self.q] += change
        return change != 0

    def curve_slopes(self, z: Floats, is_saturated: Bools) -> csr_matrix:
        """dQ/dP by the circuit's variables: at a limit, Q moves along the capability curve."""
        assert self._sums is not None
        p_pu = z[self._member_p, None] + _DIFFERENCE_STEP_PU * np.array([0.0, 1.0, -1.0])
        limits_pu = self._limits_pu(p_pu)
        low, high = (self._sums @ side[:, 0] for side in limits_pu)
        total = self._sums @ z[self._member_q]
        is_high = (abs(total - high) < abs(total - low))[self._group_of]
        rows = np.flatnonzero(is_saturated[self._group_of])
        reached_pu = limits_pu[is_high[rows].astype(int), rows]
        slopes = (reached_pu[:, 1] - reached_pu[:, 2]) / (2 * _DIFFERENCE_STEP_PU)
        slopes *= np.where(self._is_alike[rows], 1.0, -1.0)
        places = (self.q[self._group_of[rows]], self._member_p[rows])
        return csr_matrix((slopes, places), (len(z), len(z)))
