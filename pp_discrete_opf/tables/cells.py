"""Read single cells as people type them and as spreadsheets return them.

`where` names the cell in messages, as in "net.discrete_sgen, row 3, column 'steps_mw'".
"""

from __future__ import annotations

import itertools
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pp_discrete_opf.errors import InputError
from pp_discrete_opf.tables.schema import MAX_LEVELS_PER_DEVICE

_FLAG_WORDS = {
    **dict.fromkeys(("true", "1", "1.0", "yes", "y", "wahr", "ja"), True),
    **dict.fromkeys(("false", "0", "0.0", "no", "n", "falsch", "nein"), False),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)")
_INVISIBLE = re.compile("[\ufeff\u200b]|^\xef\xbb\xbf")  # also a byte-order mark read as Latin-1
_STEPS_EXAMPLE = "Write a list such as [0, 30, 60], or the text 0;30;60."


def cell(table: str, row: object, column: str) -> str:
    return f"net.{table}, row {row}, column {column!r}"


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    return value is None or (pd.api.types.is_scalar(value) and bool(pd.isna(value)))


def plain_text(value: object) -> str:
    """Text without invisible marks, with single spaces, and with accents in one encoding."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", str(value))).split())


def is_flag(value: object) -> bool:
    return str(value).strip().lower() in _FLAG_WORDS


def read_flag(value: object, where: str, default: bool) -> bool:
    if is_blank(value):
        return default
    word = str(value).strip().lower()
    if word not in _FLAG_WORDS:
        raise InputError(f"{where}: {value!r} is neither true nor false. Write True or False.")
    return _FLAG_WORDS[word]


def read_number(value: Any, where: str) -> float:
    if isinstance(value, str):
        text = value.strip().lower().replace("\N{MINUS SIGN}", "-")
        if _NUMBER.fullmatch(text):
            return float(text)
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    raise InputError(f"{where}: {value!r} is not a number. Write one like 30 or 0.5.")


def read_index(value: object, where: str) -> int:
    number = math.nan if is_blank(value) else read_number(value, where)
    if not number.is_integer():
        raise InputError(f"{where}: {value!r} is not an index. Give the element's whole number.")
    return int(number)


def read_label(value: object) -> str | None:
    """A label as text, the same whether a file returned 1, 1.0 or '1'."""
    if is_blank(value):
        return None
    return re.sub(r"^(-?\d+)\.0$", r"\1", str(value).strip())


def read_steps(value: object, where: str, unit: str = "") -> tuple[float, ...]:
    """Steps in ascending order, each once. Text may carry `unit` after its numbers."""
    items: Iterable[object]
    if isinstance(value, str):
        items = _split(value, where, unit)
    elif isinstance(value, np.ndarray):
        items = np.atleast_1d(value)
    elif isinstance(value, Iterable) and not isinstance(value, Mapping | bytes):
        items = value
    else:
        items = [value]
    steps = [
        read_number(item, where) for item in itertools.islice(items, MAX_LEVELS_PER_DEVICE + 1)
    ]
    if not steps:
        raise InputError(f"{where}: the steps are empty. {_STEPS_EXAMPLE}")
    check_level_count(len(steps), where)
    if not all(map(math.isfinite, steps)):
        raise InputError(f"{where}: {value!r} holds NaN or infinity. Give finite numbers only.")
    return tuple(sorted(set(steps)))


def check_level_count(count: float, where: str) -> None:
    if count > MAX_LEVELS_PER_DEVICE:
        raise InputError(
            f"{where}: a device can have at most {MAX_LEVELS_PER_DEVICE} steps. "
            "Give fewer steps, or model so fine a control as continuous."
        )


def _split(text: str, where: str, unit: str) -> list[str]:
    body = re.sub(r"np\.\w+\(([^()]*)\)", r"\1", text.strip().lower())
    for typed_unit in re.findall(r"%|[kmg]w", body):
        if typed_unit != unit.lower():
            raise InputError(
                f"{where}: the unit in {text!r} does not fit this column. Put percent in "
                "'steps_percent' and MW in 'steps_mw'; positions and shunt steps have no unit."
            )
    if unit:
        body = re.sub(rf"\s*{unit.lower()}", "", body)
    bracketed = body[:1] + body[-1:] in ("[]", "()", "{}")
    body = (body[1:-1] if bracketed else body).strip()
    if _comma_is_ambiguous(body, bracketed):
        raise InputError(
            f"{where}: in {text!r} a comma could separate steps or be part of a number. "
            "Use a decimal point and semicolons, as in 0;0.3;0.6 or 0;30;60."
        )
    if re.search(r"\d\s+\d", body) and re.search(r"[,;/|]|\s0\d", body):
        raise InputError(
            f"{where}: in {text!r} a space could separate steps or thousands. {_STEPS_EXAMPLE}"
        )
    return [item for item in re.split(r"[\s,;/|]+", body) if item]


def _comma_is_ambiguous(body: str, bracketed: bool) -> bool:
    between_digits = len(re.findall(r"\d,\d", body))
    if not between_digits:
        return False
    if re.search(r"[;/|]|\d\s+[-\d]|,0\d", body):
        return True
    is_one_number = not bracketed and body.count(",") == 1 and body.count(".") < 2
    return is_one_number or bool(re.search(r",\s", body))
