"""The discrete tables: creation, typed input, files, and pandapower's toolbox."""

import copy
import subprocess
import sys

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from helpers import (
    assert_inputs_equal,
    inputs_of,
    line_net,
    raises_input_error,
    solve,
)
from pandapower import toolbox

import pp_discrete_opf as ppd


def levels(net):
    model = ppd.build_model(net)
    return dict(zip(model.devices, model.levels, strict=True))


def plain_net():
    net = line_net()
    pp.create_sgens(net, [1, 2, 2], 9.0, sn_mva=10.0, name=["a", "b", "c"])
    return net


def by_hand(**columns):
    net = plain_net()
    net["discrete_sgen"] = pd.DataFrame([{"sgen": 1} | columns])
    return net


def all_kinds():
    net = ppd.networks.four_bus_feeder()
    pp.create_shunt(net, 2, q_mvar=0.5, step=0, max_step=3)
    ppd.create_discrete_trafo(net, 0, positions=[-1, 0, 1], group=1, cost_per_step=0.01)
    ppd.create_discrete_shunt(net, 0)
    ppd.create_discrete_load(net, 0, steps_mw=[1.0], name="<dimmer>")
    return net


def test_create_fills_the_table():
    net = plain_net()
    assert ppd.create_discrete_sgen(net, 2, name="x", index=5) == 5
    assert ppd.create_discrete_sgens(
        net, [0, 1], steps_mw=[[2, 1], (3,)], in_service=[True, False]
    ).tolist() == [6, 7]
    assert net.discrete_sgen.drop(columns="id_discrete").to_dict("list") == {
        "name": ["x", None, None],
        "sgen": [2, 0, 1],
        "steps_percent": [[0, 30, 60, 100], None, None],
        "steps_mw": [None, [1, 2], [3]],
        "in_service": [True, True, False],
    }


@pytest.mark.parametrize("labelled", [dict, pd.Series])
def test_a_dict_or_series_is_read_by_element(labelled):
    net = plain_net()
    ppd.create_discrete_sgens(net, [1, 0], steps_mw=labelled({0: [1], 1: [4]}), name=net.sgen.name)
    assert net.discrete_sgen[["name", "steps_mw"]].to_numpy().tolist() == [["b", [4]], ["a", [1]]]


def test_one_list_of_steps_holds_for_all_even_if_the_lengths_match():
    net = plain_net()
    ppd.create_discrete_sgens(net, net.sgen.index, steps_percent=np.array([0, 50, 100]))
    assert net.discrete_sgen.steps_percent.tolist() == [[0, 50, 100]] * 3


@pytest.mark.parametrize(
    ("sgens", "arguments", "words"),
    [
        ([1, 9], {}, ["row 2", "'sgen'", "no sgen 9"]),
        ([1, 1], {}, ["row 2", "already has steps in row 1"]),
        ([0], {}, ["already has steps in row 0"]),
        ([1.5], {}, ["not an index"]),
        ([True, False], {}, ["mask of 2 values"]),
        ([1], {"steps_percent": []}, ["'steps_percent'", "empty"]),
        ([1], {"steps_percent": ""}, ["'steps_percent'", "empty"]),
        ([1], {"steps_mw": [-1, 2]}, ["'steps_mw'", "negative"]),
        ([1], {"steps_mw": [np.nan, 2]}, ["NaN"]),
        ([1], {"steps_mw": np.nan}, ["NaN"]),
        ([1], {"steps_percent": [0, 130]}, ["more than 100"]),
        ([1], {"steps_mw": [1], "steps_percent": [50]}, ["only one"]),
        ([1], {"steps_mw": range(10**12)}, ["at most 1000"]),
        ([2], {}, ["sn_mva", "steps_mw"]),
        ([1], {"steps_mw": {0: [1]}}, ["under each element's index", "for 1"]),
        ([1], {"steps_mw": pd.Series([0, 2])}, ["a list of steps"]),
        ([1], {"steps_mw": "0;1 000"}, ["thousands"]),
        ([1], {"steps_mw": "[0, 1,5, 3]"}, ["comma"]),
        ([1], {"index": [0]}, ["free index"]),
        ([1], {"name": ["a", "b"]}, ["2 values for 1"]),
    ],
)
def test_create_refuses_bad_input_and_changes_nothing(sgens, arguments, words):
    net = plain_net()
    net.sgen.loc[2, "sn_mva"] = np.nan
    ppd.create_discrete_sgen(net, 0)
    before = inputs_of(net)
    with raises_input_error("discrete_sgen", *words):
        ppd.create_discrete_sgens(net, sgens, **arguments)
    assert_inputs_equal(net, before)


@pytest.mark.parametrize(
    "steps",
    [
        *([0, 30, 60], (60, 0, 30, 30), np.array([0.0, 30, 60]), {0, 30, 60}, ["0", "30", "60"]),
        *(
            "[0, 30, 60]",
            "0;30;60",
            "0/30/60 %",
            "0 %; 30%; 60 %",
            "0,30,60",
            "0, 30, 60",
            "[0,30,60]",
        ),
        *("(0.0, 30.0, 60.0)", "[ 0 30 60]", " 60 | 30 | 0 ", "0;30;60;", "0\u00a030\u00a060"),
        "[np.float64(0.0), np.float64(30.0), np.int64(60)]",
    ],
    ids=repr,
)
def test_steps_read_the_same_however_they_are_typed(steps):
    assert levels(by_hand(steps_percent=steps)) == {("sgen", 1): (0, 3, 6, 9)}


@pytest.mark.parametrize(
    "steps", ["0,3", "0,3;0,6", "0,3 0,6", "0,3, 0,6", "1,000,000", "[0,3; 0,6]"]
)
def test_an_ambiguous_comma_is_refused(steps):
    with raises_input_error("row 0", "'steps_mw'", "comma"):
        ppd.runopp_discrete(by_hand(steps_mw=steps))


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"steps_mw": "0/30 %"}, ["unit"]),
        ({"steps_mw": "300 kW"}, ["unit"]),
        ({"steps_percent": "0-30-60"}, ["not a number"]),
        ({"steps_percent": pd.Timestamp("2030-06-01")}, ["not a number"]),
        ({"steps_percent": [0], "in_service": "maybe"}, ["'in_service'"]),
        ({"steps_percent": [0], "In Service": "1998"}, ["'in_service'"]),
        ({"steps_percent": [0], "sgen": np.nan}, ["not an index"]),
        ({"step_percent": [0]}, ["'steps_percent'"]),
        ({"levels": [0]}, ["no column 'steps_percent' or 'steps_mw'"]),
    ],
)
def test_a_bad_table_written_by_hand_is_refused(columns, words):
    with raises_input_error("discrete_sgen", *words):
        ppd.runopp_discrete(by_hand(**columns))


@pytest.mark.parametrize(
    ("flag", "active"),
    [
        ("TRUE", True),
        (1, True),
        (1.0, True),
        (None, True),
        (" false", False),
        (0, False),
        ("0", False),
    ],
)
def test_flags_and_float_indices(flag, active):
    net = by_hand(sgen=1.0, steps_mw=5, in_service=flag, comment="mine")
    assert levels(net) == ({("sgen", 1): (5, 9)} if active else {})


def test_fractions_given_as_percent_get_a_warning():
    with pytest.warns(ppd.DiscreteOPFWarning, match="multiply them by 100"):
        ppd.create_discrete_sgen(plain_net(), 0, steps_percent=(0, 0.3, 0.6))


def test_a_net_past_the_size_limit_is_refused_at_once():
    net = by_hand(steps_mw=1)
    net["discrete_sgen"] = net.discrete_sgen.loc[[0] * 20_001]
    with raises_input_error("20001", "at most 20000"):
        ppd.runopp_discrete(net)


def test_the_json_opens_without_this_package(tmp_path):
    net = all_kinds()
    solve(net)
    pp.to_json(net, tmp_path / "net.json")
    script = (
        "import sys; sys.modules['pp_discrete_opf'] = None; import pandapower as pp;"
        "net = pp.from_json('net.json'); pp.runpp(net); print(net.discrete_sgen.steps_percent[0])"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == "[0.0, 30.0, 60.0, 100.0]"


def marked_net():
    net = plain_net()
    ppd.create_discrete_sgens(net, [0, 2], steps_mw=[[1], [2]])
    return net


def first_steps(net):
    return {net.sgen.name[element]: own[0] for (_, element), own in levels(net).items()}


def test_steps_follow_their_unit_through_renumbering():
    net = marked_net()
    toolbox.reindex_elements(net, "sgen", [2, 0, 1])
    assert first_steps(net) == {"a": 1, "c": 2}
    toolbox.drop_elements(net, "sgen", [0])
    toolbox.create_continuous_elements_index(net)
    assert first_steps(net) == {"a": 1, "c": 2}
    ppd.sync_discrete_tables(net)
    assert net.sgen.name[net.discrete_sgen.sgen].tolist() == ["a", "c"]


def test_all_kinds_follow_renumbering():
    net = all_kinds()
    expected = solve(net).objective
    toolbox.create_continuous_elements_index(net, start=10)
    assert solve(net).objective == pytest.approx(expected)
    assert net.res_discrete_trafo.trafo.tolist() == net.res_discrete_shunt.shunt.tolist() == [10]


def test_a_unit_that_inherits_a_dropped_index_gets_no_steps():
    net = marked_net()
    toolbox.drop_elements(net, "sgen", [2])
    assert pp.create_sgen(net, 1, 9.0, sn_mva=10.0, name="heir") == 2
    with raises_input_error("discrete_sgen, row 1", "no longer in the net", "sync_discrete_tables"):
        ppd.runopp_discrete(net)
    ppd.sync_discrete_tables(net)
    assert first_steps(net) == {"a": 1}


def test_an_edited_index_is_asked_about():
    net = marked_net()
    net.discrete_sgen.loc[0, "sgen"] = 1
    with pytest.raises(ppd.InputError, match="made for another sgen"):
        ppd.runopp_discrete(net)
    ppd.sync_discrete_tables(net)
    assert first_steps(net) == {"b": 1, "c": 2}


def test_sync_ties_a_row_written_by_hand_to_its_unit():
    net = by_hand(steps_mw=4)
    ppd.sync_discrete_tables(net)
    toolbox.reindex_elements(net, "sgen", [1, 2, 0])
    assert first_steps(net) == {"b": 4}


def test_a_subnet_says_that_its_steps_are_gone():
    net = marked_net()
    subnet = toolbox.select_subnet(net, [0, 1])
    with raises_input_error("net.sgen, rows 0", "select_subnet"):
        ppd.runopp_discrete(subnet)
    subnet["discrete_sgen"] = net.discrete_sgen
    ppd.sync_discrete_tables(subnet)
    assert first_steps(subnet) == {"a": 1}


def test_a_dropped_row_leaves_a_warning_until_sync():
    net = marked_net()
    net.discrete_sgen = net.discrete_sgen.drop(0)
    with pytest.warns(ppd.DiscreteOPFWarning, match="without a row"):
        assert first_steps(net) == {"c": 2}
    ppd.sync_discrete_tables(net)
    assert first_steps(net) == {"c": 2}


def test_steps_follow_through_merge_nets_and_copies_are_named():
    net, other = marked_net(), plain_net()
    other.sgen.name = ["d", "e", "f"]
    ppd.create_discrete_sgen(other, 0, steps_mw=[3])
    options = {"validate": False, "std_prio_on_net1": True}
    assert first_steps(toolbox.merge_nets(net, other, **options)) == {"a": 1, "c": 2, "d": 3}
    with raises_input_error("sgens [0, 3] are copies"):
        ppd.runopp_discrete(toolbox.merge_nets(net, copy.deepcopy(net), **options))
