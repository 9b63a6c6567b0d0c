"""Start voltages so near the solution that a recycled `runpp` only has to check them."""

from __future__ import annotations

import numpy as np
from pandapower import pandapowerNet
from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc
from pandapower.pypower.dSbus_dV import dSbus_dV
from pandapower.pypower.idx_bus import PD, QD
from scipy.sparse import bmat
from scipy.sparse.linalg import splu

from pp_discrete_opf.arrays import Complexes

_MOST_STEPS = 40


class HeadStart:
    """Newton's method on one fixed Jacobian, whose steps cost a fraction of `runpp`'s."""

    def __init__(self, solved: pandapowerNet) -> None:
        inner = solved._ppc["internal"]
        self._admittance, self._voltage_pu = inner["Ybus"], inner["V"]
        self._free_vm, self._free_va = inner["pq"], np.r_[inner["pv"], inner["pq"]]
        self._generation_pu = inner["Sbus"] + self._demand_pu(solved)
        self._tolerance_pu = 0.5 * solved._options["tolerance_mva"]  # runpp reads it as per unit
        by_vm, by_va = (each.tocsr() for each in dSbus_dV(self._admittance, self._voltage_pu))
        rows = bmat([[by_va[:, self._free_va], by_vm[:, self._free_vm]]], format="csr")
        jacobian = bmat([[rows[self._free_va].real], [rows[self._free_vm].imag]], format="csc")
        try:
            self._factors = splu(jacobian)
        except RuntimeError:  # singular
            self._factors = None

    def voltages(self, net: pandapowerNet) -> Complexes | None:
        """For the bus powers now in the net's tables, or None if the steps do not converge."""
        if self._factors is None:
            return None
        _calc_pq_elements_and_add_on_ppc(net, net._ppc)
        fed_pu = self._generation_pu - self._demand_pu(net)
        vm, va, last_size = abs(self._voltage_pu), np.angle(self._voltage_pu), np.inf
        for _ in range(_MOST_STEPS):
            voltage_pu = vm * np.exp(1j * va)
            gap = voltage_pu * np.conj(self._admittance @ voltage_pu) - fed_pu
            mismatch = np.r_[gap[self._free_va].real, gap[self._free_vm].imag]
            if abs(mismatch).max() < self._tolerance_pu:
                return voltage_pu
            step = self._factors.solve(mismatch)
            size = abs(step).max()
            if not size < last_size:
                return None
            va[self._free_va] -= step[: len(self._free_va)]
            vm[self._free_vm] -= step[len(self._free_va) :]
            last_size = size
        return None

    def _demand_pu(self, net: pandapowerNet) -> Complexes:
        bus = net._ppc["bus"][: len(self._voltage_pu)]
        return (bus[:, PD] + 1j * bus[:, QD]) / net._ppc["baseMVA"]
