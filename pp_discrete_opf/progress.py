"""Progress bars that appear only for long runs, and only where someone is watching."""

from __future__ import annotations

import sys
import warnings
from typing import Any

_DELAY_S = 2.0  # a call that ends sooner needs no bar


def progress_bar(wanted: bool | None, **layout: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # tqdm warns if a notebook has no widgets
        from tqdm.auto import tqdm

    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        disable=not (is_watched if wanted is None else wanted),
        delay=0 if wanted else _DELAY_S,
        **layout,
    )
