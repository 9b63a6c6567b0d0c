"""A small random grid with every kind of element, made with pandapower alone."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object

_EMPTY = pp.create_empty_network()
CABLE = "NA2XS2Y 1x185 RM/25 12/20 kV"
OVERHEAD_LINE = "184-AL1/30-ST1A 20.0"
STATION_TRAFO = "25 MVA 110/20 kV"
WIDE_BAND = {"min_vm_pu": 0.9, "max_vm_pu": 1.1}


class Dice:
    """Random numbers, and the names of the features that have come up."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.features = set()

    def feature(self, name, share):
        is_drawn = self.chance(share)
        if is_drawn:
            self.features.add(name)
        return is_drawn

    def chance(self, share):
        return bool(self.rng.random() < share)

    def between(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def one_of(self, choices):
        return choices[self.rng.integers(len(choices))]

    def some_of(self, choices, count):
        return [choices[at] for at in self.rng.permutation(len(choices))[:count]]


class Grid:
    """A 20 kV ring with a chord, two farms and two loads below a 110 kV bus, and drawn extras."""

    def __init__(self, dice, power_flow_options):
        self.dice, self.options = dice, power_flow_options
        self.net = copy.deepcopy(_EMPTY)  # many times quicker than creating one
        self.net.sn_mva = dice.one_of([1.0, 1.0, 100.0])
        self.band = {"min_vm_pu": dice.between(0.94, 0.97), "max_vm_pu": dice.between(1.04, 1.07)}
        self.telling_outages = []  # those that put a drawn extra to the test
        self._add_ring()
        self._add_slack()
        self._add_units()
        self._add_small_elements()
        extras = [
            ("gen", 0.65 if self.options.get("enforce_q_lims") else 0.3, self._add_gen),
            ("trafo3w", 0.18, self._add_trafo3w),
            ("dcline", 0.1, self._add_dcline),
            ("substation", 0.08, self._add_substation),
            ("coupler", 0.12, self._add_coupler),
            ("stub", 0.15, self._add_stub),
        ]
        for name, share, add in extras:
            if len(self.net.bus) < 9 and dice.feature(name, share):
                add()
        if self.options.get("consider_line_temperature"):
            self.net.line["temperature_degree_celsius"] = dice.between(40, 80)
            self.net.line["alpha"] = 0.004

    def feeder_bus(self):
        return self.dice.one_of(self.ring_buses[1:])

    def _add_ring(self):
        dice, net = self.dice, self.net
        # Indices are neither sorted nor consecutive, so that a position taken for one shows.
        self.hv_bus = pp.create_bus(net, 110.0, index=20, **WIDE_BAND)
        self.ring_buses = buses = dice.some_of(range(12), 4)
        pp.create_buses(net, 4, 20.0, index=buses, **self.band)
        *self.ring_lines, self.chord = lines = dice.some_of(range(12), 5)
        pp.create_lines(
            net,
            [*buses, buses[0]],
            [*buses[1:], buses[0], buses[2]],
            [dice.between(2, 7) for _ in lines],
            dice.one_of([CABLE, CABLE, OVERHEAD_LINE]),
            index=lines,
            max_loading_percent=[dice.between(60, 100) for _ in lines],
        )
        if dice.feature("parallel line", 0.2):
            line = dice.one_of(self.ring_lines)
            net.line.loc[line, ["parallel", "df"]] = dice.one_of([2, 2, 3]), 0.6
            self.telling_outages.append(("line", line))
        if dice.feature("open line end", 0.15):
            pp.create_switch(net, buses[2], self.chord, "l", closed=False)

        circuits = 2 if dice.feature("parallel trafo", 0.15) else 1
        self.station_trafos = [
            self._add_station_trafo(self.hv_bus, buses[0], parallel=circuits)
            for _ in range(2 if dice.feature("two trafos", 0.5) else 1)
        ]
        if circuits > 1 or len(self.station_trafos) > 1:
            self.telling_outages.append(("trafo", self.station_trafos[0]))

    def _add_station_trafo(self, hv_bus, lv_bus, **columns):
        columns["max_loading_percent"] = self.dice.between(60, 100)
        return pp.create_transformer(self.net, hv_bus, lv_bus, STATION_TRAFO, **columns)

    def _add_slack(self):
        dice, net = self.dice, self.net
        self.slack_vm_pu = vm_pu = dice.between(1.0, 1.03)
        limits = {}
        if dice.feature("slack limits", 0.15):
            limits = {"min_p_mw": -dice.between(4, 12), "max_p_mw": 30.0}
            limits |= {"min_q_mvar": -8.0, "max_q_mvar": dice.between(3, 8)}
        if dice.feature("slack gen", 0.1):
            role = {"slack": True, "slack_weight": 1.0, "controllable": False}
            pp.create_gen(net, self.hv_bus, 0.0, vm_pu, **role, **limits)
        else:
            is_controllable = dice.feature("controllable ext_grid", 0.1)
            pp.create_ext_grid(net, self.hv_bus, vm_pu, controllable=is_controllable, **limits)

        # runpp shares the slack only within one island, and a second ext_grid can make two.
        if self.options.get("distributed_slack"):
            bus = pp.create_bus(net, 110.0, **WIDE_BAND)
            pp.create_line(net, self.hv_bus, bus, 40.0, "149-AL1/24-ST1A 110.0")
            gen = pp.create_gen(net, bus, 5.0, vm_pu, slack_weight=0.5, controllable=False)
            self.telling_outages.append(("gen", gen))
        elif not limits and dice.feature("second ext_grid", 0.15):
            bus = pp.create_bus(net, 110.0, **WIDE_BAND)
            self._add_station_trafo(bus, self.ring_buses[-1])
            ext_grid = pp.create_ext_grid(net, bus, vm_pu, controllable=False)
            self.telling_outages.append(("ext_grid", ext_grid))

    def _add_units(self):
        dice, net = self.dice, self.net
        self.farms = dice.some_of(range(6), 2)
        ratings_mva = np.array([dice.between(6, 14) for _ in self.farms])
        p_mw = ratings_mva * dice.between(0.7, 1.0)
        pp.create_sgens(
            net,
            [self.feeder_bus() for _ in self.farms],
            p_mw,
            q_mvar=-0.15 * p_mw if dice.feature("farm with Q", 0.2) else 0.0,
            sn_mva=ratings_mva,
            scaling=0.8 if dice.feature("scaling", 0.2) else 1.0,
            index=self.farms,
        )
        self.loads = list(
            pp.create_loads(
                net,
                dice.some_of(self.ring_buses[1:], 2),
                [dice.between(0.5, 4), dice.between(0.5, 2)],
                dice.between(0, 1),
            )
        )
        if dice.feature("heavy load", 0.12):
            net.load.loc[self.loads[0], ["p_mw", "q_mvar"]] = dice.between(15, 30), 4.0
        if dice.feature("zip load", 0.6 if "voltage_depend_loads" in self.options else 0.12):
            net.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0, 30.0
        if self.options.get("enforce_p_lims"):
            pp.create_sgen(net, self.feeder_bus(), 3.0, min_p_mw=0.0, max_p_mw=1.0)

    def _add_small_elements(self):
        dice, net = self.dice, self.net
        if dice.feature("ward", 0.1):
            pp.create_ward(net, self.feeder_bus(), dice.one_of([0.4, -0.8]), 0.1, 0.3, -0.2)
        # runpp raises an IndexError for an xward beside a distributed slack.
        if dice.feature("xward", 0 if self.options.get("distributed_slack") else 0.1):
            pp.create_xward(net, self.feeder_bus(), 0.4, 0.1, 0.3, -0.2, 1.0, 20.0, 1.02)
        if dice.feature("motor", 0.1):
            pp.create_motor(net, self.feeder_bus(), 0.6, 0.9, efficiency_percent=95.0)
        if dice.feature("asymmetric", 0.1):
            pp.create_asymmetric_load(net, self.feeder_bus(), 0.3, 0.1, 0.2, 0.05)
            pp.create_asymmetric_sgen(net, self.feeder_bus(), 0.1, 0.2, 0.1)
        if dice.feature("shunt", 0.2):
            shunt = pp.create_shunt(net, self.feeder_bus(), dice.between(-1, 1.5), max_step=2)
            self.telling_outages.append(("shunt", shunt))
        if dice.feature("storage", 0.15):
            energy = {"min_e_mwh": 0.0, "max_e_mwh": 1000.0, "soc_percent": 50.0}
            storage = pp.create_storage(net, self.feeder_bus(), dice.between(-2, 2), **energy)
            self.telling_outages.append(("storage", storage))
        if dice.feature("impedance", 0.1):
            rft_pu, xft_pu, sn_mva = 0.05, 0.06, 8.0
            impedance = pp.create_impedance(
                net, self.ring_buses[0], self.feeder_bus(), rft_pu, xft_pu, sn_mva
            )
            net.impedance["max_loading_percent"] = dice.one_of([0.0, 40.0, 100.0])
            self.telling_outages.append(("impedance", impedance))

    def _add_spur(self):
        """A bus behind enough reactance for a source to hold its voltage with a few Mvar."""
        dice, net = self.dice, self.net
        bus = pp.create_bus(net, 20.0, **self.band)
        for _ in range(dice.one_of([1, 2, 2])):
            line = pp.create_line(
                net, self.feeder_bus(), bus, dice.between(12, 25), OVERHEAD_LINE, df=0.8
            )
            net.line.loc[line, "max_loading_percent"] = 100.0
        self.telling_outages.append(("line", line))
        return bus

    def _q_range_mvar(self, is_controllable):
        """Narrow only where the source can give way; else nearly every net is infeasible."""
        can_give_way = is_controllable or self.options.get("enforce_q_lims")
        return self.dice.between(0.3, 3) if can_give_way else self.dice.between(4, 12)

    def _add_gen(self):
        dice, net = self.dice, self.net
        bus = self._add_spur()
        if dice.chance(0.7):
            pp.create_load(net, bus, dice.between(2, 7), dice.between(0.5, 2.5))
        is_controllable = dice.feature("controllable gen", 0.55)
        vm_pu = self.slack_vm_pu + dice.between(-0.015, 0.02)
        if not is_controllable and dice.feature("setpoint beyond band", 0.15):
            net.bus.loc[bus, "max_vm_pu"] = vm_pu - 0.005
        q_mvar = self._q_range_mvar(is_controllable)
        columns = {"min_p_mw": dice.one_of([0.0, 1.0]), "max_p_mw": 4.0}
        columns |= {"min_q_mvar": -q_mvar, "max_q_mvar": q_mvar, "controllable": is_controllable}
        is_clipped = self.options.get("enforce_p_lims") and not is_controllable
        p_mw = 5.0 if is_clipped else dice.one_of([1.0, 2.0, 4.0])
        gen = pp.create_gen(net, bus, p_mw, vm_pu, **columns)
        self.telling_outages.append(("gen", gen))
        if dice.feature("two gens on a bus", 0.15):
            pp.create_gen(net, bus, 1.0, vm_pu, **columns | {"max_q_mvar": q_mvar / 2})
        elif dice.feature("capability curve", 0.3):
            self._add_capability_curve(gen, q_mvar)
        if dice.feature("gen's own band", 0.5):
            net.gen.loc[gen, ["min_vm_pu", "max_vm_pu"]] = vm_pu - 0.01, vm_pu + 0.01

    def _add_capability_curve(self, gen, q_mvar):
        net = self.net
        net["q_capability_curve_table"] = pd.DataFrame(
            {
                "id_q_capability_curve": 0,
                "p_mw": [0.0, 5.0],
                "q_min_mvar": [-2 * q_mvar, -q_mvar / 4],
                "q_max_mvar": [2 * q_mvar, q_mvar / 4],
            }
        )
        net.gen.loc[gen, "id_q_capability_characteristic"] = 0
        net.gen.loc[gen, "curve_style"] = "straightLineYValues"
        net.gen.loc[gen, "reactive_capability_curve"] = True
        create_q_capability_characteristics_object(net)

    def _add_trafo3w(self):
        dice, net = self.dice, self.net
        tertiary_bus = pp.create_bus(net, 10.0, **WIDE_BAND)
        trafo3w = pp.create_transformer3w(
            net,
            self.hv_bus,
            self.ring_buses[0],
            tertiary_bus,
            "63/25/38 MVA 110/20/10 kV",
            max_loading_percent=dice.between(12, 40),
        )
        net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = 150.0  # as the station's trafos
        pp.create_load(net, tertiary_bus, 3.0, 1.0)
        if dice.feature("dead winding", 0.3):
            net.bus.loc[tertiary_bus, "in_service"] = False
        else:
            self.telling_outages.append(("bus", tertiary_bus))
        self.telling_outages.append(("trafo3w", trafo3w))

    def _add_dcline(self):
        dice, net = self.dice, self.net
        is_controllable = dice.feature("controllable dcline", 0.4)
        p_mw = 0.0 if dice.feature("idle dcline", 0.35) else dice.one_of([1.5, -1.5])
        q_mvar = self._q_range_mvar(is_controllable)
        far_bus = pp.create_bus(net, 20.0, **self.band)
        pp.create_line(net, self.ring_buses[0], far_bus, 20.0, OVERHEAD_LINE)
        limits = {"max_p_mw": 3.0, "min_q_from_mvar": -q_mvar, "max_q_from_mvar": q_mvar}
        limits |= {"min_q_to_mvar": -10.0, "max_q_to_mvar": 10.0}
        vm_pu = self.slack_vm_pu
        dcline = pp.create_dcline(
            net, self._add_spur(), far_bus, p_mw, 1.0, 0.1, vm_pu + 0.01, vm_pu, **limits
        )
        net.dcline["controllable"] = is_controllable
        self.telling_outages.append(("dcline", dcline))

    def _add_substation(self):
        """A busbar with nothing but transformers on either side."""
        net = self.net
        busbar, lv_bus = (pp.create_bus(net, vn_kv, **WIDE_BAND) for vn_kv in (20.0, 0.4))
        self._add_station_trafo(self.hv_bus, busbar)
        pp.create_transformer(net, busbar, lv_bus, "0.4 MVA 20/0.4 kV", max_loading_percent=100.0)
        pp.create_load(net, lv_bus, 0.1)
        self.telling_outages.append(("bus", busbar))

    def _add_coupler(self):
        dice, net = self.dice, self.net
        busbar = pp.create_bus(net, 20.0, **self.band)
        has_impedance = "switch_rx_ratio" in self.options or dice.chance(0.4)
        z_ohm = 0.2 if dice.feature("coupler with z_ohm", has_impedance) else 0.0
        pp.create_switch(net, net.sgen.bus[self.farms[0]], busbar, "b", z_ohm=z_ohm)
        self.telling_outages.append(("bus", dice.one_of([busbar, net.sgen.bus[self.farms[0]]])))
        net.sgen.loc[self.farms[0], "bus"] = busbar
        pp.create_line(net, busbar, self.ring_buses[0], 9.0, CABLE, max_loading_percent=80.0)

    def _add_stub(self):
        """One line feeds units of either sign, so that its outage loses load and generation."""
        dice, net = self.dice, self.net
        bus = pp.create_bus(net, 20.0, **self.band)
        line = pp.create_line(net, self.feeder_bus(), bus, 2.0, CABLE, max_loading_percent=100.0)
        pp.create_loads(net, [bus, bus], [0.7, dice.one_of([0.2, -0.4])])
        pp.create_sgen(net, bus, dice.one_of([0.5, -0.03]))
        self.telling_outages.append(("line", line))
