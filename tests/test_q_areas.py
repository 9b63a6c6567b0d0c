"""An area of pandapower's `DERController` gives its Q, or a clear error."""

import numpy as np
import pytest
from helpers import raises_input_error, runpp
from pandapower.control.controller import DERController as der

import pp_discrete_opf as ppd

AREAS = {
    "pointed": lambda: der.QVAreaPOLYGON((0, 0.3, 0, -0.3), (0.9, 1.0, 1.1, 1.0)),
    "notched": lambda: der.PQAreaPOLYGON(
        (0, 1, 1, 0, 0, 0.2, 0), (-0.3, -0.3, 0.3, 0.3, 0.1, 0, -0.1)
    ),
    "corner in an edge": lambda: der.PQVAreaPOLYGON(
        (0, 1, 1, 1), (0, -0.3, 0, 0.3), (-0.2, -0.2, 0.2, 0.2, 0), (0.9, 1.1, 1.1, 0.9, 0.9)
    ),
    "4110": der.PQVArea4110,
    "4130": der.PQVArea4130V1,
}


def controlled_feeder(area, q_pu=-0.35):
    net = ppd.networks.four_bus_feeder()
    der.DERController(net, [0, 1], q_model=der.QModelConstQ(q_pu), pqv_area=area, damping_coef=1.1)
    return net


@pytest.mark.parametrize("name", AREAS)
def test_the_result_is_where_the_controller_rests(name):
    net = controlled_feeder(AREAS[name]())
    assert ppd.runopp_discrete(net, "milp", run_control=True).status == "solved"
    found_mvar = net.res_sgen.q_mvar.copy()
    ppd.apply_setpoints(net)
    runpp(net, run_control=True)
    np.testing.assert_allclose(net.res_sgen.q_mvar, found_mvar, atol=1e-4)


def test_a_controller_that_fails_at_the_result_is_named():
    ends = (0.0, 1.2, 1.2, 0.0)
    area = der.PQVAreaPOLYGON(ends, (0.1, 0.1, 0.2, 0.2), (-0.2, -0.2, -0.1, -0.1), ends)
    with raises_input_error("net.controller, row 0", "raise_merge_overlap=False"):
        ppd.runopp_discrete(controlled_feeder(area), run_control=True)
