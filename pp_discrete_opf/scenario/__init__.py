"""Whatever differs from the user's net, as a net for `runpp` and as arrays for our solver."""
