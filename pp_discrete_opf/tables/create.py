"""The `create_discrete_*` functions."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

from pandapower import pandapowerNet

from pp_discrete_opf.arrays import Ints
from pp_discrete_opf.tables.append import create_many, create_one
from pp_discrete_opf.tables.schema import GEN, LOAD, SGEN, SHUNT, TRAFO

Steps = Iterable[float] | str | None
StepsForEach = Steps | Sequence[Steps] | Mapping[int, Steps]


def create_discrete_sgen(
    net: pandapowerNet,
    sgen: int,
    steps_percent: Steps = None,
    steps_mw: Steps = None,
    name: str | None = None,
    in_service: bool = True,
    index: int | None = None,
    *,
    curative: bool = False,
    free_q: bool = False,
    min_hold_minutes: float | None = None,
) -> int:
    """Mark a static generator as one that is curtailed in steps.

    A step is a cap: the unit runs at a step below its available power (`p_mw * scaling`), or at
    the available power itself. Q follows P at the present ratio.

    Args:
        net: The pandapower net.
        sgen: Index in `net.sgen`.
        steps_percent: Steps in percent of the sgen's `sn_mva`. With neither kind of steps
            given, 0, 30, 60 and 100 % hold.
        steps_mw: Steps in MW, instead of `steps_percent`.
        name: A name for the row.
        in_service: If False, the row is ignored.
        index: Index of the new row; by default the next free one.
        curative: It may take another setpoint after each outage of `nminus1_cases`.
        free_q: Q is free within the unit's limits or capability curve, and does not follow P.
        min_hold_minutes: In a schedule, how long it keeps a step before the next change.

    Returns:
        The index of the new row in `net.discrete_sgen`.
    """
    return create_one(SGEN, **locals())


def create_discrete_sgens(
    net: pandapowerNet,
    sgens: Iterable[int],
    steps_percent: StepsForEach = None,
    steps_mw: StepsForEach = None,
    name: str | Iterable[str] | None = None,
    in_service: bool | Iterable[bool] = True,
    index: Iterable[int] | None = None,
    *,
    curative: bool | Iterable[bool] = False,
    free_q: bool | Iterable[bool] = False,
    min_hold_minutes: float | Iterable[float] | None = None,
) -> Ints:
    """Mark several static generators as stepwise, and return the indices of the new rows.

    The arguments are those of `create_discrete_sgen`, each given once for all or once per sgen.
    `sgens` holds indices or names, or is a mask such as `net.sgen.type == "Wind"`.
    """
    return create_many(SGEN, **locals())


def create_discrete_load(
    net: pandapowerNet,
    load: int,
    steps_percent: Steps = None,
    steps_mw: Steps = None,
    name: str | None = None,
    in_service: bool = True,
    index: int | None = None,
    *,
    curative: bool = False,
    free_q: bool = False,
    min_hold_minutes: float | None = None,
) -> int:
    """Mark a load as one that is dimmed in steps, and return the index of the new row.

    The arguments are those of `create_discrete_sgen`: a step caps the demand `p_mw * scaling`,
    percent refers to the load's `sn_mva`, and Q follows P.
    """
    return create_one(LOAD, **locals())


def create_discrete_loads(
    net: pandapowerNet,
    loads: Iterable[int],
    steps_percent: StepsForEach = None,
    steps_mw: StepsForEach = None,
    name: str | Iterable[str] | None = None,
    in_service: bool | Iterable[bool] = True,
    index: Iterable[int] | None = None,
    *,
    curative: bool | Iterable[bool] = False,
    free_q: bool | Iterable[bool] = False,
    min_hold_minutes: float | Iterable[float] | None = None,
) -> Ints:
    """Mark several loads as stepwise, and return the indices of the new rows.

    The arguments are those of `create_discrete_load`, each given once for all or once per load.
    """
    return create_many(LOAD, **locals())


def create_discrete_gen(
    net: pandapowerNet,
    gen: int,
    steps_percent: Steps = None,
    steps_mw: Steps = None,
    name: str | None = None,
    in_service: bool = True,
    index: int | None = None,
    *,
    curative: bool = False,
    min_hold_minutes: float | None = None,
    cost_per_start: float | None = None,
    cost_per_step: float | None = None,
) -> int:
    """Let the optimisation switch a generator off, or run it in steps.

    With no steps given it is off, or on with P free between `min_p_mw` and `max_p_mw`. Steps
    are the powers that it can run at, and a step of 0 is off. A gen that is off holds no
    voltage, gives no Q and has no constant cost.

    The arguments are those of `create_discrete_sgen`. A schedule pays `cost_per_start` for each
    start, and `cost_per_step` for each start and each stop. It returns the index of the new row in
    `net.discrete_gen`.
    """
    return create_one(GEN, **locals())


def create_discrete_gens(
    net: pandapowerNet,
    gens: Iterable[int],
    steps_percent: StepsForEach = None,
    steps_mw: StepsForEach = None,
    name: str | Iterable[str] | None = None,
    in_service: bool | Iterable[bool] = True,
    index: Iterable[int] | None = None,
    *,
    curative: bool | Iterable[bool] = False,
    min_hold_minutes: float | Iterable[float] | None = None,
    cost_per_start: float | Iterable[float] | None = None,
    cost_per_step: float | Iterable[float] | None = None,
) -> Ints:
    """Let the optimisation switch or step several generators, and return the new rows' indices.

    The arguments are those of `create_discrete_gen`, each given once for all or once per gen.
    """
    return create_many(GEN, **locals())


def create_discrete_trafo(
    net: pandapowerNet,
    trafo: int,
    table: str = "trafo",
    positions: Steps = None,
    group: str | int | None = None,
    cost_per_step: float | None = None,
    name: str | None = None,
    in_service: bool = True,
    index: int | None = None,
    *,
    curative: bool = False,
    max_operations: float | None = None,
    min_hold_minutes: float | None = None,
) -> int:
    """Let the optimisation choose a transformer's `tap_pos`.

    Args:
        net: The pandapower net.
        trafo: Index in `net.trafo` or `net.trafo3w`.
        table: "trafo" or "trafo3w".
        positions: The allowed positions; by default all from `tap_min` to `tap_max`.
        group: Transformers with the same label move to the same position.
        cost_per_step: Cost of each step away from the present position, in the objective's
            unit. By default moving is free, and as few steps as possible are moved.
        name: A name for the row.
        in_service: If False, the row is ignored.
        index: Index of the new row; by default the next free one.
        curative: It may take another setpoint after each outage of `nminus1_cases`.
        max_operations: In a schedule, the most steps that it may move in a day.
        min_hold_minutes: In a schedule, how long it keeps a step before the next change.

    Returns:
        The index of the new row in `net.discrete_trafo`.
    """
    return create_one(TRAFO, **locals())


def create_discrete_trafos(
    net: pandapowerNet,
    trafos: Iterable[int],
    table: str | Iterable[str] = "trafo",
    positions: StepsForEach = None,
    group: str | int | Iterable[str | int | None] | None = None,
    cost_per_step: float | Iterable[float] | None = None,
    name: str | Iterable[str] | None = None,
    in_service: bool | Iterable[bool] = True,
    index: Iterable[int] | None = None,
    *,
    curative: bool | Iterable[bool] = False,
    max_operations: float | Iterable[float] | None = None,
    min_hold_minutes: float | Iterable[float] | None = None,
) -> Ints:
    """Let the optimisation choose several tap positions, and return the new rows' indices.

    The arguments are those of `create_discrete_trafo`, each given once for all or once per
    transformer. Pass `group` for parallel transformers, which must move together.
    """
    return create_many(TRAFO, **locals())


def create_discrete_shunt(
    net: pandapowerNet,
    shunt: int,
    steps: Steps = None,
    cost_per_step: float | None = None,
    name: str | None = None,
    in_service: bool = True,
    index: int | None = None,
    *,
    curative: bool = False,
    max_operations: float | None = None,
    min_hold_minutes: float | None = None,
) -> int:
    """Let the optimisation choose the `step` of a capacitor bank or reactor.

    Args:
        net: The pandapower net.
        shunt: Index in `net.shunt`.
        steps: The allowed steps; by default all from 0 to `max_step`.
        cost_per_step: Cost of each step away from the present one, in the objective's unit.
            By default switching is free, and as few steps as possible are moved.
        name: A name for the row.
        in_service: If False, the row is ignored.
        index: Index of the new row; by default the next free one.
        curative: It may take another setpoint after each outage of `nminus1_cases`.
        max_operations: In a schedule, the most steps that it may move in a day.
        min_hold_minutes: In a schedule, how long it keeps a step before the next change.

    Returns:
        The index of the new row in `net.discrete_shunt`.
    """
    return create_one(SHUNT, **locals())


def create_discrete_shunts(
    net: pandapowerNet,
    shunts: Iterable[int],
    steps: StepsForEach = None,
    cost_per_step: float | Iterable[float] | None = None,
    name: str | Iterable[str] | None = None,
    in_service: bool | Iterable[bool] = True,
    index: Iterable[int] | None = None,
    *,
    curative: bool | Iterable[bool] = False,
    max_operations: float | Iterable[float] | None = None,
    min_hold_minutes: float | Iterable[float] | None = None,
) -> Ints:
    """Let the optimisation switch several shunts, and return the indices of the new rows.

    The arguments are those of `create_discrete_shunt`, each given once for all or once per shunt.
    """
    return create_many(SHUNT, **locals())
