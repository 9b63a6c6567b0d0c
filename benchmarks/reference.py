"""All methods on the 60 reference cases: python benchmarks/reference.py"""

import pandas as pd
from common import REFERENCE, excess_percent, reference_net, report, run

METHODS = {
    "two_step": {"method": "two_step"},
    "plain": {"refine": False},
    "milp": {"method": "milp"},
    "default": {},
}


def main() -> None:
    rows = []
    for case in REFERENCE.itertuples():
        runs = {name: run(reference_net(case), **options) for name, options in METHODS.items()}
        relaxed = {"relaxed": runs["default"].result.relaxed_objective}
        rows.append(relaxed | {name: each.objective for name, each in runs.items()})
    table = pd.concat([REFERENCE.drop(columns="grid"), pd.DataFrame(rows)], axis=1)
    same_rounding = (table.two_step - table.two_step_mw).abs() <= 0.01
    same_rounding |= table.two_step.isna() & table.two_step_mw.isna()
    lines = [
        f"relaxed within 0.01 MW of the file: "
        f"{((table.relaxed - table.relaxed_mw).abs() <= 0.01).sum()}",
        f"two-step within 0.01 MW of the file: {same_rounding.sum()}",
        f"plain worse than two-step: {(table.plain > table.two_step + 1e-4).sum()}",
    ]
    for name in METHODS:
        excess = excess_percent(table[name], table.best_known_mw)
        lines.append(
            f"{name}: {excess.count()} solved, "
            f"{(excess <= 0.1).sum()} within 0.1 % of the best known, {(excess < -0.1).sum()} "
            f"below it, mean {excess.mean():+.2f} %, worst {excess.max():+.2f} %"
        )
    report("reference", table, *lines)


if __name__ == "__main__":
    main()
