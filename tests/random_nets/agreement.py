"""Runs the package's calls on a draw, and yields where they differ from the judge or each other."""

import copy
import math
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp

import pp_discrete_opf as ppd

from . import enumeration, verdicts
from .judge import Judge
from .verdicts import CALLS_DISAGREE, FALSE_INSECURE, FALSE_SECURE, WORSE, Finding

# The share of seeds that pay for each of the costly comparisons.
SHARES = {
    "check after runpp": 0.35,
    "check after runopp": 0.05,
    "check after our run": 0.3,
    "run without outages": 0.15,
    "time series": 0.06,
    "schedule": 0.04,
    "enumeration": 0.08,
}
FEW_STATES, MANY_STATES = 4, 30  # what an enumeration may solve
SEARCH_GAP = 0.01


def drawn_comparisons(seed):
    rng = np.random.default_rng([seed, 1])
    return [name for name, share in SHARES.items() if rng.random() < share]


def findings(draw, comparisons=None):
    """By default with the comparisons that the seed draws; `SHARES` asks for all."""
    calls = Calls(draw, drawn_comparisons(draw.seed) if comparisons is None else comparisons)
    steps = {
        "check after runpp": calls.check_after_runpp,
        "check after runopp": calls.check_after_runopp,
        "single call": calls.single_call,
        "check after our run": calls.check_after_our_run,
        "run without outages": calls.run_without_outages,
        "time series": calls.time_series,
        "schedule": calls.schedule,
        "enumeration": calls.enumerate_better,
    }
    for name, step in steps.items():
        if name == "single call" or name in calls.comparisons:
            yield from (Finding(kind, f"{name}: {text}") for kind, text in _guarded(step))


def _guarded(step):
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.filterwarnings("always", "(?s).*disagree", ppd.DiscreteOPFWarning)
        try:
            found.extend(step())
        except ppd.NumericalError as error:
            found.append(Finding(FALSE_INSECURE, f"NumericalError: {error}"))
        except Exception as error:  # an InputError too, since every draw is valid input
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}:{frame.lineno}"
            found.append(Finding(verdicts.RAW_EXCEPTION, f"{error!r} at {place}"))
    return found + [Finding(verdicts.SOLVERS_DISAGREE, str(warning.message)) for warning in caught]


class Calls:
    """The calls on one draw. Later ones are compared with what earlier ones have left here."""

    def __init__(self, draw, comparisons):
        self.draw, self.comparisons = draw, comparisons
        self.flow_limit = draw.options.get("flow_limit", "current")
        self.judge = self._judge_of(draw.net)
        self.status = self.result = self.solved_net = self.setpoints = self.series = None

    def single_call(self):
        net = copy.deepcopy(self.draw.net)
        try:
            result = ppd.runopp_discrete(net, **self.draw.options)
        except ppd.InfeasibleError:
            self.status = "infeasible"
            yield from self._truly_infeasible(self.judge)
            return
        self.status, self.result, self.solved_net = result.status, result, net
        self.setpoints = setpoints = _setpoints_in(net.res_setpoint)
        intact = self.judge.state(setpoints)
        yield from verdicts.same_voltages(intact, net.res_bus.vm_pu)
        yield from verdicts.allowed_steps(self.judge, setpoints)
        if result.status == "solved":
            yield from verdicts.limits_kept(intact, "intact", "solved")
        else:
            rows = _rows_of(result.violations, None)
            yield from verdicts.listed_violations(self.judge, intact, "intact", rows, result.status)
            yield from self._truly_infeasible(self.judge, setpoints)
        if self.draw.outages and intact.results:
            yield from self._outages_of_result()

    def _outages_of_result(self):
        result, judge = self.result, self.judge
        for label, failed in self.draw.outages.items():
            if label not in result.outages.index:  # right only if it is out of service anyway
                if self._takes_something(self.setpoints, failed):
                    yield Finding(FALSE_SECURE, f"{label} is not among the outages")
                continue
            row = result.outages.loc[label]
            action = _setpoints_in(_rows_of(result.curative_actions, label))
            yield from verdicts.outage_row(judge, self.setpoints, failed, row, action)
            if result.status == "solved" and row.status not in ("secure", "curative", "unserved"):
                yield Finding(CALLS_DISAGREE, f"solved, although {label} is {row.status}")
            yield from self._applied_outage(label, failed, self.setpoints | action)

    def _takes_something(self, setpoints, failed):
        net = self.judge.changed_net(setpoints)
        return any(net[table].in_service[element] for table, element in failed)

    def _applied_outage(self, label, failed, setpoints):
        if not any(self.draw.net[table].loc[at].get("parallel", 1) > 1 for table, at in failed):
            return  # a copy per outage is too dear for the plain case
        applied = copy.deepcopy(self.solved_net)
        ppd.apply_setpoints(applied, outage=label)
        right = self.judge.changed_net(setpoints, failed)
        for table, element in failed:
            columns = right[table].columns.intersection(["in_service", "parallel"])
            written = applied[table].loc[element, columns].to_dict()
            if written != right[table].loc[element, columns].to_dict():
                text = f"apply_setpoints leaves {table} {element} with {written} after {label}"
                yield Finding(CALLS_DISAGREE, text)

    def _truly_infeasible(self, judge, best_effort=None):
        outages = self.draw.outages
        if best_effort is not None and enumeration.is_secure(judge, best_effort, outages):
            yield Finding(FALSE_INSECURE, "a best effort that keeps all limits")
        elif self.draw.options["method"] != "two_step":  # which rounds once, and may well fail
            budget = MANY_STATES if "enumeration" in self.comparisons else FEW_STATES
            setpoints = enumeration.secure_setpoints(judge, outages, budget)
            if setpoints is not None:
                yield Finding(FALSE_INSECURE, f"infeasible, but {_brief(setpoints)} is secure")

    def check_after_runpp(self):
        net = copy.deepcopy(self.draw.net)
        pp.runpp(net, numba=False, lightsim2grid=False, **self.draw.power_flow_options)
        yield from self._check_limits(net, self.judge, {})

    def check_after_our_run(self):
        if self.result is not None:
            yield from self._check_limits(self.solved_net, self.judge, self.setpoints)

    def check_after_runopp(self):
        # runopp models these otherwise, and always gives loadings by current.
        if {"controller", "dcline", "trafo_loading"} & set(self.draw.features):
            return
        net = copy.deepcopy(self.draw.net)
        is_farm = net.sgen.index.isin(self.draw.profiles["sgen", "p_mw"].columns)
        q_limits = dict.fromkeys(("min_q_mvar", "max_q_mvar"), net.sgen.q_mvar * net.sgen.scaling)
        net.sgen = net.sgen.assign(controllable=is_farm, min_p_mw=0.0, max_p_mw=15.0, **q_limits)
        if net.poly_cost.empty:  # so that it raises the farms until a limit binds
            pp.create_poly_costs(net, net.sgen.index[is_farm], "sgen", -1.0)
        judge = self._judge_of(copy.deepcopy(net))
        # It does not converge across the transformers' 150 degrees.
        options = self.draw.power_flow_options | {"calculate_voltage_angles": False}
        try:
            pp.runopp(net, numba=False, **options)
        except Exception:  # runopp fails in many ways, and is not on trial
            return
        setpoints = _setpoints_of_runopp(net)
        state = judge.state(setpoints)
        # Its physics is not always that of runpp, and then no answer is the right one.
        if state.results and (state.results["bus"].vm_pu - net.res_bus.vm_pu).abs().max() < 1e-6:
            yield from self._check_limits(net, judge, setpoints)

    def _check_limits(self, net, judge, setpoints):
        intact = judge.state(setpoints)
        rows = ppd.check_limits(net, self.flow_limit)
        yield from verdicts.listed_violations(judge, intact, "tables", rows, "without outages")
        if not self.draw.outages:
            return
        options = self.draw.power_flow_options | {
            "nminus1_cases": self.draw.options["nminus1_cases"]
        }
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ppd.DiscreteOPFWarning)
            frame = ppd.check_limits(net, self.flow_limit, **options)
        for warning in caught:
            warnings.warn(warning.message, stacklevel=1)
        yield from verdicts.listed_violations(
            judge, intact, "intact", _rows_of(frame, None), "intact"
        )
        for label, failed in self.draw.outages.items():
            if self._takes_something(setpoints, failed):
                state, rows = judge.state(setpoints, failed), _rows_of(frame, label)
                yield from verdicts.listed_violations(judge, state, "lasting", rows, label)
        outages = self.draw.outages
        yield from verdicts.lost_supply_of_check(judge, setpoints, outages, frame, bool(caught))

    def run_without_outages(self):
        if self.status != "solved" or not self.draw.outages:
            return
        options = self.draw.options | {"nminus1_cases": None, "resupply": False}
        options["on_infeasible"] = "best_effort"
        plain = ppd.runopp_discrete(copy.deepcopy(self.draw.net), **options)
        intact_objective = self.result.intact_objective
        if plain.status != "solved":
            if options["method"] != "two_step":
                yield Finding(FALSE_INSECURE, "infeasible, but solved with outages")
        elif not _is_close(plain.objective, intact_objective):
            text = f"{plain.objective:.4f}, but intact_objective is {intact_objective:.4f}"
            yield Finding(CALLS_DISAGREE, text)

    def time_series(self):
        self.series = ppd.run_timeseries_discrete(
            self.draw.net, self.draw.profiles, **self.draw.options
        )
        yield from self._steps(self.series)
        yield from self._same_as_single_call(self.series)

    def schedule(self):
        schedule = ppd.run_schedule_discrete(
            self.draw.net, self.draw.profiles, final_soc_percent="free", **self.draw.options
        )
        yield from self._steps(schedule)
        # These two couple the steps, and change what a step's objective counts.
        if {"cost per step", "controllable storage"} & set(self.draw.features):
            return
        yield from self._same_as_single_call(schedule)
        if self.series is not None:
            last = self.series.summary.iloc[-1]
            yield from _same_step(schedule.summary.iloc[-1], last.status, last.objective, "series")

    def _same_as_single_call(self, series):
        if self.status is not None:
            objective = math.nan if self.result is None else self.result.objective
            yield from _same_step(series.summary.iloc[0], self.status, objective, "single call")

    def _steps(self, series):
        for step, (time, row) in enumerate(series.summary.iterrows()):
            judge = self._judge_of(_net_at(self.draw, time)) if step else self.judge
            setpoints = {
                (table, element, column): value
                for (table, column), frame in series.setpoints.items()
                for element, value in frame.loc[time].dropna().items()
            }
            actions = series.curative_actions[series.curative_actions.index == time]
            for kind, text in self._step(judge, row, setpoints, actions):
                yield Finding(kind, f"step {step}: {text}")

    def _step(self, judge, row, setpoints, actions):
        outages = self.draw.outages
        if row.status == "failed":
            yield Finding(FALSE_INSECURE, f"failed: {row.reason}")
        elif row.status != "solved":
            yield from self._truly_infeasible(judge)
        else:
            yield from verdicts.limits_kept(judge.state(setpoints), "intact", "solved")
            yield from verdicts.allowed_steps(judge, setpoints)
            for label, failed in outages.items():
                action = _setpoints_in(_rows_of(actions, label))
                if action:
                    yield from verdicts.limits_kept(
                        judge.state(setpoints, failed), "temporary", label
                    )
                after = judge.state(setpoints | action, failed)
                yield from verdicts.limits_kept(after, "lasting", label)
            if outages:
                yield from verdicts.lost_supply_of_step(judge, setpoints, outages, row)

    def enumerate_better(self):
        options = self.draw.options
        if self.status != "solved" or options["method"] == "two_step":
            return
        judge, objective = self.judge, options["objective"]
        better = enumeration.better_setpoints(
            judge, self.draw.outages, objective, self.setpoints, MANY_STATES
        )
        if better is not None:
            ours, best = (
                np.round(enumeration.goals(judge, objective, setpoints), 3)
                for setpoints in (self.setpoints, better)
            )
            yield Finding(WORSE, f"{ours}, but {best} with {_brief(better)}")

    def _judge_of(self, net):
        return Judge(net, self.draw.power_flow_options, self.flow_limit)


def _same_step(row, status, objective, other_call):
    if row.status != status or (status == "solved" and not _is_close(row.objective, objective)):
        here, there = f"{row.status} at {row.objective:.4f}", f"{status} at {objective:.4f}"
        yield Finding(CALLS_DISAGREE, f"{here}, but the {other_call} is {there}")


def _is_close(objective, other_objective):
    return math.isclose(objective, other_objective, rel_tol=SEARCH_GAP, abs_tol=1e-3)


def _rows_of(frame, outage):
    """Those of one outage, or with None those of the intact grid."""
    if "outage" not in frame:
        return frame
    return frame[frame.outage.isna() if outage is None else frame.outage == outage]


def _setpoints_in(frame):
    return {(row.table, row.element, row.column): row.value for row in frame.itertuples()}


def _setpoints_of_runopp(net):
    setpoints = {}
    for table in ("sgen", "storage", "gen"):
        for element, unit in net[table].iterrows():
            for column in ("p_mw",) if table == "gen" else ("p_mw", "q_mvar"):
                power = net[f"res_{table}"].at[element, column]
                setpoints[table, element, column] = power / unit.scaling
    for table in ("gen", "ext_grid"):
        for element, bus in net[table].bus.items():
            setpoints[table, element, "vm_pu"] = net.res_bus.vm_pu[bus]
    return setpoints


def _net_at(draw, time):
    net = copy.deepcopy(draw.net)
    for (table, column), frame in draw.profiles.items():
        net[table].loc[frame.columns, column] = frame.loc[time]
    return net


def _brief(setpoints):
    return ", ".join(
        f"{table} {element} {column}={value:.4g}"
        for (table, element, column), value in setpoints.items()
        if column != "q_mvar"
    )
