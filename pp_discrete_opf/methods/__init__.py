"""One search per file. A search sees devices and levels, and never what kind a device is."""
