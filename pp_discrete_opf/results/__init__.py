"""Verify with `runpp`, write the result tables, and explain a result or a failure."""
