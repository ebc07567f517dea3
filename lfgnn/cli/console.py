"""Results on standard output; progress, warnings and errors on standard error."""

import json
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lfgnn.cli.keys import Common
from lfgnn.collection.runner import SUBJECT
from lfgnn.errors import UsageError
from lfgnn.support.failure import explain
from lfgnn.support.pages import PageCount
from lfgnn.support.parallel import Progress

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
"""What a file's name could drive a terminal with."""
_PATIENCE = 0.5
"""Seconds before a progress bar appears."""
_LOG_INTERVAL = 5
"""Seconds between its updates where standard error is no terminal."""


def report(keys: Common, record: dict[str, Any], text: str) -> None:
    """Print one input's result: `record` as a line of JSON under `json=true`, else `text`."""
    _write(json.dumps(record, default=_jsonable) if keys.json else text, sys.stdout)


def say(text: str) -> None:
    """Print a line on standard error."""
    _write(text, sys.stderr)


def fail(keys: Common, path: Path, cause: str, facts: dict[str, Any] | None = None) -> None:
    """Name an input that failed."""
    say(f"error: {cause}" if cause.startswith(f"{path}: ") else f"error: {path}: {cause}")
    if keys.json:
        report(keys, {"input": path, "status": "failed", "error": cause, **(facts or {})}, "")


def each_input(
    paths: Iterable[Path], keys: Common, work: Callable[[Path], None], named: bool = False
) -> int:
    """Do `work` on every path, go on past failures, and give the exit status.

    Notes and warnings name their file where there are several, and with `named`.
    """
    status, paths = 0, list(paths)
    for path in paths:
        token = SUBJECT.set(path if named or len(paths) > 1 else SUBJECT.get())
        try:
            work(path)
        except (UsageError, BrokenPipeError):
            raise
        except Exception as error:
            fail(keys, path, explain(error))
            status = 1
        finally:
            SUBJECT.reset(token)
    return status


@contextmanager
def progress(label: str, at_once: bool = False) -> Iterator[Progress]:
    """Yield a bar that appears once the work has proved long, and starts anew with each stage."""
    bar: Any = None
    due = time.monotonic() + (_PATIENCE if _is_live() else _LOG_INTERVAL)

    def update(done: int, total: int) -> None:
        nonlocal bar
        if bar is not None and (done < bar.n or total != bar.total):
            bar.close()
            bar = None
        if bar is not None:
            bar.update(done - bar.n)
        elif (at_once or time.monotonic() > due) and done < total:
            bar = _bar(label, done, total)

    try:
        yield update
    finally:
        if bar is not None:
            bar.close()


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Show the library's notes and warnings, and print any file name without failing."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with showing("lfgnn"):
        yield


@contextmanager
def showing(*names: str) -> Iterator[None]:
    """Show the notes and warnings of the loggers `names`, unless they are shown already."""
    loggers = [logging.getLogger(name) for name in names]
    levels = {logger: logger.level for logger in loggers if _HANDLER not in logger.handlers}
    for logger in levels:
        logger.addHandler(_HANDLER)
        logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.removeHandler(_HANDLER)
            logger.setLevel(level)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            say(f"warning: {_subject()}{record.getMessage()}")
        else:
            subject = "" if record.name == "lfgnn.support.jit" else _subject()
            say(f"note: {subject}{record.getMessage().strip()}")


_HANDLER = _Handler()


def _subject() -> str:
    """Name the file that a message is about, where there are several."""
    return f"{SUBJECT.get()}: " if isinstance(SUBJECT.get(), os.PathLike) else ""


def _is_live() -> bool:
    return sys.stderr.isatty()


def _bar(label: str, done: int, total: int) -> Any:
    from tqdm import tqdm

    interval = 0.1 if _is_live() else _LOG_INTERVAL
    unit = "page" if isinstance(total, PageCount) else "it"
    return tqdm(desc=label, total=total, leave=False, initial=done, unit=unit, mininterval=interval)


def _write(text: str, stream: Any) -> None:
    text = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
    if "tqdm" in sys.modules:  # It moves a live bar out of the way.
        sys.modules["tqdm"].tqdm.write(text, file=stream)
    else:
        print(text, file=stream)
    stream.flush()


def _jsonable(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
