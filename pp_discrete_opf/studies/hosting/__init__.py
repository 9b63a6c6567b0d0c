"""Hosting capacity: how much a new plant may feed in or take at a bus."""
