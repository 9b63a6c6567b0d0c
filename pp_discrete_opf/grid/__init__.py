"""A net as frozen arrays, its devices, and `runpp` on a private copy.

Only this package touches pandapower's private names.
"""
