"""Supply again what an outage has cut off, by switching within the N-1 limits."""
