"""Settings that keep the suite quick."""

import gc
import os

# The workers have a core each, and threads of the linear algebra would only take each other's.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# pandas makes many short-lived objects, and each full collection walks all loaded grids.
gc.set_threshold(50_000, 20, 20)
