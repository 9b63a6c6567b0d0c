"""Any iterable works like a list, and an absurd one is refused at once."""

import itertools

import matplotlib.pyplot as plt
import pandas as pd
import pytest
from helpers import raises_input_error

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting

feeder = ppd.networks.four_bus_feeder
WIND = {"sgen.p_mw": pd.DataFrame({0: [1.0, 7.5]})}


@pytest.mark.parametrize("form", [list, iter])
@pytest.mark.parametrize("sgens", [[1, 2], [False, True, True]], ids=["indices", "mask"])
def test_create_takes_iterators_and_plain_masks(sgens, form):
    net = feeder()
    del net.discrete_sgen["in_service"]
    net.discrete_sgen["In Service"] = ["yes", "no"]
    steps = form([form([1]), form([2, 3])])
    ppd.create_discrete_sgens(net, form(sgens), None, steps, form("ab"), index=form([7, 9]))
    created = net.discrete_sgen.loc[[7, 9], ["sgen", "steps_mw", "name"]]
    assert created.to_numpy().tolist() == [[1, [1], "a"], [2, [2, 3], "b"]]


@pytest.mark.parametrize("study", [ppd.run_timeseries_discrete, ppd.run_schedule_discrete])
def test_a_study_takes_iterators(study):
    profiles = {"sgen.p_mw": {0: iter([1.0, 7.5])}}
    result = study(feeder(), profiles, iter([1]), log_variables=iter(["res_bus.vm_pu"]))
    assert result.summary.objective.to_dict() == pytest.approx({1: 2.7})
    assert list(result.logged) == [("res_bus", "vm_pu")]
    if study is ppd.run_schedule_discrete:
        figure, axes = plt.subplots(3)
        assert plotting.plot_schedule(result, ax=iter(axes))[0] is axes[0]
        plt.close(figure)


@pytest.mark.parametrize(
    "absurd", [lambda: range(10**30), itertools.count], ids=["huge", "endless"]
)
@pytest.mark.parametrize(
    "call",
    [
        lambda net, values: ppd.create_discrete_loads(net, values),
        lambda net, values: ppd.create_discrete_loads(net, [0], index=values),
        lambda net, values: ppd.run_timeseries_discrete(net, WIND, values),
        lambda net, values: ppd.run_schedule_discrete(net, WIND, log_variables=values),
        lambda net, values: ppd.run_timeseries_discrete(net, {"sgen.p_mw": {0: values}}),
        lambda net, values: ppd.networks.simbench_profiles(time_steps=values),
        lambda net, values: ppd.networks.simbench_case(sgen_types=values),
    ],
)
def test_an_absurd_size_is_refused(call, absurd, net):
    with raises_input_error("more than"):
        call(net, absurd())


@pytest.fixture(scope="module")
def net():
    return feeder()
