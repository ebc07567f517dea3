"""JSON as cameras, Windows editors and MATLAB save it, and safe look-ups inside it."""

import json
import re
from typing import Any

from lfgnn.errors import InputError
from lfgnn.io.limits import MAX_JSON_BYTES, MAX_JSON_DEPTH, check_limit

_STRING_OR_BRACKET = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[][{}]', re.DOTALL)


def parse_json(data: bytes) -> dict[str, Any]:
    """The object that `data` starts with, in UTF-8, -16 or -32. What follows it is ignored."""
    check_limit(len(data), MAX_JSON_BYTES, "bytes of JSON")
    # Only ASCII keys and numbers are used, so a legacy code page in a comment does no harm.
    text = data.decode(json.detect_encoding(data), "replace")
    start = len(text) - len(text.lstrip("\ufeff \t\r\n"))
    if not text.startswith("{", start):
        raise InputError(f"is not a JSON object: {_fault(text, start, 'Expecting {')}")
    _check_depth(text)
    try:
        parsed: dict[str, Any] = json.JSONDecoder(strict=False).raw_decode(text, start)[0]
    except json.JSONDecodeError as error:
        raise InputError(f"is not valid JSON: {_fault(text, error.pos, error.msg)}") from None
    except ValueError as error:
        raise InputError(f"is not valid JSON ({error})") from None
    return parsed


def _fault(text: str, at: int, what: str) -> str:
    """What is wrong, and where, as an editor counts."""
    lines = re.split(r"\r\n?|\n", text[:at])
    found = text[at : at + 20].splitlines()
    there = f"at {found[0]!r}" if text[at:].strip("\0 \t\r\n") else "where the text ends"
    what = what.removesuffix(" at")
    return f"{what[0].lower()}{what[1:]} in line {len(lines)}, column {len(lines[-1]) + 1}, {there}"


def _check_depth(text: str) -> None:
    depth = 0
    for token in _STRING_OR_BRACKET.finditer(text):
        depth += (token[0] in "{[") - (token[0] in "}]")
        check_limit(depth, MAX_JSON_DEPTH, "levels of JSON")
        if depth == 0:
            return


def look_up(tree: Any, *paths: str) -> Any:
    """The value at the first dotted path that exists, such as `frames.0.frame`, or None."""
    for path in paths:
        node = tree
        for key in path.split("."):
            if isinstance(node, list) and key.isdigit():
                node = node[int(key)] if int(key) < len(node) else None
            else:
                node = node.get(key) if isinstance(node, dict) else None
        if node is not None:
            return node
    return None


def as_number(value: Any) -> float | None:
    """`value` if it is a number of sensible size, quoted or not; otherwise None."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if abs(number) < 1e15 else None


def as_numbers(values: Any, count: int) -> tuple[float, ...] | None:
    """`values` if it is a list of `count` numbers; otherwise None."""
    if not isinstance(values, list | tuple) or len(values) != count:
        return None
    numbers = tuple(number for number in map(as_number, values) if number is not None)
    return numbers if len(numbers) == count else None
