"""Warnings where input can be solved as it is read, but probably means something else."""
