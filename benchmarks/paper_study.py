"""The study of Heid et al. with its four figures: python benchmarks/paper_study.py"""

from __future__ import annotations

import argparse

import matplotlib.pyplot as plt
import pandas as pd
from common import REFERENCE, RESULTS, ROOT, reference_net, report, run
from matplotlib.figure import Figure

from pp_discrete_opf.plotting.style import BLUE, GREEN, GREY, ORANGE

METHODS = {
    "two_step": ({"method": "two_step"}, "two-step", ORANGE),
    "plain": ({"refine": False}, "plain deflation", BLUE),
    "default": ({}, "default (refined)", GREEN),
}
PATH_TIME_STEP, PATH_COUNTS = 27508, (6, 14, 22)


def measure() -> tuple[pd.DataFrame, pd.DataFrame]:
    rows, paths = [], []
    run(reference_net(REFERENCE.iloc[0]))  # loads the solvers
    for case in REFERENCE[REFERENCE.n_stepwise == 22].itertuples():
        for count in range(1, 23):
            net = reference_net(case, n_stepwise=count)
            row = {
                "time_step": case.time_step,
                "max_line_loading_percent": case.max_line_loading_percent,
                "n_stepwise": count,
            }
            for name, (options, _, _) in METHODS.items():
                found = run(net, **options)
                row |= {f"{name}_mw": found.objective, f"{name}_s": round(found.time_s, 2)}
                if name == "plain" and case.time_step == PATH_TIME_STEP and count in PATH_COUNTS:
                    path = [found.result.relaxed_objective, *found.result.history.objective]
                    paths += [(count, iteration, mw) for iteration, mw in enumerate(path)]
            rows.append(row)
    return pd.DataFrame(rows), pd.DataFrame(
        paths, columns=["n_stepwise", "iteration", "objective_mw"]
    )


def draw(study: pd.DataFrame, paths: pd.DataFrame) -> Figure:
    figure, ((path_ax, mean_ax), (ratio_ax, time_ax)) = plt.subplots(
        2, 2, figsize=(12, 8.5), layout="constrained"
    )
    for (count, path), dashes in zip(paths.groupby("n_stepwise"), (":", "--", "-"), strict=True):
        path_ax.step(
            path.iteration,
            path.objective_mw,
            dashes,
            where="post",
            color=BLUE,
            label=f"deflation, {count} farms",
        )
        rounded = study[
            (study.time_step == PATH_TIME_STEP) & (study.n_stepwise == count)
        ].two_step_mw.iloc[0]
        path_ax.plot(
            [0, 1],
            [path.objective_mw.iloc[0], rounded],
            dashes,
            marker="o",
            color=ORANGE,
            label=f"two-step, {count} farms",
        )
    path_ax.set(
        title=f"Objective over iterations (time step {PATH_TIME_STEP})",
        xlabel="Iteration",
        ylabel="Curtailment (MW)",
    )

    # Means are comparable only over the time steps that two-step solves for every count.
    always = study.groupby(["time_step", "max_line_loading_percent"]).filter(
        lambda own: own.two_step_mw.notna().all()
    )
    for name, (_, label, colour) in METHODS.items():
        mean_ax.plot(
            always.groupby("n_stepwise")[f"{name}_mw"].mean(), ".-", color=colour, label=label
        )
        time_ax.plot(
            study.groupby("n_stepwise")[f"{name}_s"].median(), ".-", color=colour, label=label
        )
    mean_ax.set(
        title=f"Mean over the {len(always) // 22} time steps that two-step always solves",
        ylabel="Curtailment (MW)",
    )

    for name, offset in (("plain", -0.2), ("default", 0.2)):
        _, label, colour = METHODS[name]
        ratios = (100 * study[f"{name}_mw"] / study.two_step_mw).dropna().groupby(study.n_stepwise)
        boxes = ratio_ax.boxplot(
            [own for _, own in ratios],
            positions=[count + offset for count, _ in ratios],
            widths=0.35,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": colour, "edgecolor": colour},
            medianprops={"color": "black"},
            whiskerprops={"color": colour},
            capprops={"color": colour},
            flierprops={"marker": ".", "markerfacecolor": colour, "markeredgecolor": "none"},
        )
        boxes["boxes"][0].set_label(label)
    ratio_ax.set(
        title="Curtailment relative to two-step", ylabel="Share of two-step's curtailment (%)"
    )

    time_ax.set(title="Median time of the whole call", ylabel="Time (s)", ylim=(0, None))
    combinations_ax = time_ax.twinx()
    combinations_ax.semilogy(range(1, 23), [4.0**count for count in range(1, 23)], "--", color=GREY)
    combinations_ax.set_ylabel("Combinations of four steps each (dashed)")
    for ax in (mean_ax, ratio_ax, time_ax):
        ax.set(xlabel="Stepwise farms", xticks=range(2, 23, 2))
    for ax in (path_ax, mean_ax, ratio_ax, time_ax):
        ax.legend(
            fontsize="small",
            loc={path_ax: "lower right", ratio_ax: "lower left"}.get(ax, "upper left"),
        )
    return figure


def stored() -> tuple[pd.DataFrame, pd.DataFrame]:
    return pd.read_csv(RESULTS / "paper_study.csv"), pd.read_csv(RESULTS / "paper_iterations.csv")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--redraw", action="store_true", help="use the stored CSV files")
    study, paths = stored() if parser.parse_args().redraw else measure()
    paths.round(4).to_csv(RESULTS / "paper_iterations.csv", index=False)
    lines = [f"two-step has no solution on {study.two_step_mw.isna().sum()} of {len(study)} cases"]
    for name in ("plain", "default"):
        ratio = 100 * study[f"{name}_mw"] / study.two_step_mw
        mean = ratio.groupby(study.n_stepwise).mean()
        lines.append(
            f"{name}: {study[f'{name}_mw'].count()} solved; of two-step's curtailment "
            f"{ratio.min():.1f} % at best, {ratio.max():.1f} % at worst, "
            f"on average {mean[6]:.1f} % with 6 farms and {mean[22]:.1f} % with 22"
        )
    report(
        "paper_study",
        study,
        *lines,
        show=study.groupby("n_stepwise").median().filter(regex="_mw|_s$"),
    )
    draw(study, paths).savefig(ROOT / "docs" / "figures" / "paper_study.png", dpi=90)


if __name__ == "__main__":
    main()
