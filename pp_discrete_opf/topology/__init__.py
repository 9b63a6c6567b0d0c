"""Which topologies are allowed, and which lie next to each other."""
