"""Draws the README's picture: python docs/figures/before_after.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandapower as pp

import pp_discrete_opf as ppd
from pp_discrete_opf import plotting

net = ppd.networks.simbench_case()
figure, (before, after) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
pp.runpp(net, numba=False)
plotting.plot_grid(net, ax=before).set_title("Before", loc="left", pad=24)
ppd.runopp_discrete(net)
plotting.plot_grid(net, ax=after).set_title("After runopp_discrete", loc="left", pad=24)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
