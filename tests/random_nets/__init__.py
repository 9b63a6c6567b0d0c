"""Random nets and calls, judged by pandapower alone.

`draw.draw(seed)` gives a net with options and profiles, and `agreement.findings(draw(seed))` what
the package gets wrong on it. `benchmarks/random_nets.py` runs many seeds.
"""
