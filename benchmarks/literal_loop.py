"""Plain deflation with and without its shortcuts: python benchmarks/literal_loop.py"""

import pandas as pd
from common import REFERENCE, reference_net, report, run


def main() -> None:
    rows = []
    for case in REFERENCE.itertuples():
        row, steps = {"time_step": case.time_step, "n_stepwise": case.n_stepwise}, []
        for name, shortcuts in (("literal", False), ("quick", True)):
            net = reference_net(case)
            result = run(net, refine=False, shortcuts=shortcuts).result
            row |= {f"{name}_mw": result.objective, f"{name}_power_flows": result.n_power_flows}
            steps.append(net.res_discrete_sgen.step_percent.tolist())
        rows.append(row | {"same_steps": steps[0] == steps[1]})
    table = pd.DataFrame(rows)
    flows = table[table.n_stepwise == 22].filter(like="power_flows").median()
    report(
        "literal_loop",
        table,
        f"same steps on {table.same_steps.sum()} of {len(table)} cases",
        f"median power flows with 22 farms: {flows.to_dict()}",
    )


if __name__ == "__main__":
    main()
