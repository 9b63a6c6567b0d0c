"""Random nets from all elements: the result replays, and naming or base change nothing."""

import copy

import numpy as np
import pandapower as pp
import pytest
from helpers import (
    assert_inputs_equal,
    assert_replays,
    inputs_of,
)
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from pandapower import toolbox
from test_elements import CHANGES, two_level_net

import pp_discrete_opf as ppd

# These pin a voltage or an index that the others need free.
LEFT_OUT = {
    "any indices",
    "line without reactance",
    "second ext_grid",
    "reversed dcline",
    "dcline",
    "trafo3w",
}


@st.composite
def nets(draw):
    net = two_level_net()
    net.line.length_km = [draw(st.floats(1, 6)), draw(st.floats(1, 6))]
    for name in draw(
        st.lists(st.sampled_from(sorted(set(CHANGES) - LEFT_OUT)), max_size=5, unique=True)
    ):
        CHANGES[name](net)
    if net.gen.empty and draw(st.booleans()):
        pp.create_dcline(net, 0, 2, draw(st.floats(0.5, 2)), 2.0, 0.05, 1.02, 1.03, max_p_mw=3.0)
    for at in draw(st.lists(st.sampled_from([1, 2, 3]), min_size=1, max_size=3)):
        ppd.create_discrete_sgen(net, pp.create_sgen(net, at, draw(st.floats(0, 6)), sn_mva=6.0))
    if draw(st.booleans()):
        ppd.create_discrete_trafo(net, 0, positions=range(-2, 3))
    return net


def renumbered(net, seed):
    other, random = copy.deepcopy(net), np.random.default_rng(seed)
    for table in ("bus", "line", "trafo", "sgen", "load", "gen", "ext_grid", "shunt"):
        if len(other[table]):
            toolbox.reindex_elements(
                other, table, random.permutation(60)[: len(other[table])].tolist()
            )
            other[table] = other[table].sample(frac=1, random_state=seed)
    return other


@settings(
    max_examples=20,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],  # shrinking a failing net takes many minutes
    suppress_health_check=list(HealthCheck),
)
@given(nets(), st.integers(0, 99), st.sampled_from([0.1, 37.0, 500.0]))
def test_random_nets(net, seed, sn_mva):
    rebased = copy.deepcopy(net)
    rebased.sn_mva = sn_mva
    variants = [renumbered(net, seed), rebased]
    before = inputs_of(net)
    result = ppd.runopp_discrete(net, on_infeasible="best_effort")
    assert_inputs_equal(net, before)
    assert_replays(net, limits=result.status == "solved")
    for variant in variants:
        other = ppd.runopp_discrete(variant, on_infeasible="best_effort")
        assert other.status == result.status
        assert other.objective == pytest.approx(result.objective, rel=2e-4, abs=1e-5)
