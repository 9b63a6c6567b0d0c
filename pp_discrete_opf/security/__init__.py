"""Outages: which there are, their limits, their check, curative actions, and secure setpoints."""
