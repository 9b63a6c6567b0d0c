"""A few random nets against pandapower alone; `benchmarks/random_nets.py` runs thousands."""

import pandapower as pp
import pytest
from random_nets import verdicts
from random_nets.agreement import drawn_comparisons, findings
from random_nets.draw import draw
from random_nets.judge import Judge

# Each has shown a fault through the feature named. A change to the draws may move them.
FAULT_SEEDS = {
    9: "storage outage",
    10: "parallel line",
    11: "taps apart",
    50: "continuous farm",  # checked after runopp
    56: "gen that may stop",
    85: "two gens on a bus",
    103: "enforce_q_lims",
    149: "enforce_q_lims",
    180: "controller's own rating",
    198: "trafo3w taps",
    249: "dead winding",
    254: "idle dcline",
    298: "priorities",
    361: "gen that may stop",
    371: "controlled sgen with Q limits",
    640: "setpoint beyond band",
    1226: "gen's own band",
    1920: "controlled sgen with Q limits",
    5061: "setpoint beyond band",
    5177: "setpoint beyond band",
}
# With these, every feature is drawn at least once.
FURTHER_SEEDS = [54, 205, 243, 279, 693]
# Cheap enough for every seed here, though not for thousands.
EXTRA_COMPARISONS = ["check after our run", "run without outages"]


@pytest.mark.parametrize("seed", [*FAULT_SEEDS, *FURTHER_SEEDS])
def test_calls_agree_with_pandapower_and_each_other(seed):
    drawn = draw(seed)
    assert seed in FURTHER_SEEDS or FAULT_SEEDS[seed] in drawn.features
    found = findings(drawn, drawn_comparisons(seed) + EXTRA_COMPARISONS)
    faults = [f"{kind}: {text}" for kind, text in found if kind in verdicts.FAULTS]
    assert not faults, "\n".join(faults)


def test_a_seed_always_draws_the_same():
    first, second = draw(11), draw(11)
    assert (first.features, first.options) == (second.features, second.options)
    assert first.net.line.equals(second.net.line)


def test_the_judge_rejects_an_overload_that_is_called_solved():
    drawn = draw(9)
    overload = {("sgen", drawn.net.sgen.index[0], "p_mw"): 40.0}
    state = Judge(drawn.net, drawn.power_flow_options).state(overload)
    assert state.results
    [finding] = verdicts.limits_kept(state, "intact", "solved")
    assert finding.kind == verdicts.FALSE_SECURE


def test_the_judge_cuts_off_what_lies_behind_a_dead_busbar():
    net = pp.create_empty_network()
    hv_bus, busbar, lv_bus = (pp.create_bus(net, vn_kv) for vn_kv in (110.0, 20.0, 0.4))
    pp.create_ext_grid(net, hv_bus)
    pp.create_transformer(net, hv_bus, busbar, "25 MVA 110/20 kV")
    pp.create_transformer(net, busbar, lv_bus, "0.4 MVA 20/0.4 kV")
    pp.create_loads(net, [lv_bus, lv_bus], [0.1, -0.04])
    judge, failed = Judge(net, {}), [("bus", busbar)]
    assert judge.state({}, failed).supplied_buses == {hv_bus}
    assert judge.state({}, failed).results
    assert judge.lost_power_mw({}, failed) == pytest.approx((0.1, 0.04))
