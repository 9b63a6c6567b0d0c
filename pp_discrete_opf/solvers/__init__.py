"""Compile a model once, and re-solve it under new bounds."""
