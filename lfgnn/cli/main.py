"""`lfgnn COMMAND [PATH...] [key=value...]`.

A command is a module in `commands/`, with a dataclass `Keys` and `run(paths, keys)`, and a
config of the same name in `conf/`, whose comments are its help. If it has groups of keys that no
dataclass checks, it also has `unread`; see `launching.hydra_keys.check_read`.
"""

import gc
import importlib
import os
import re
import sys
from collections.abc import Sequence
from typing import NoReturn

from lfgnn.cli import console
from lfgnn.cli.arguments import Arguments, advice, parse
from lfgnn.cli.compose import CONF, compose_plain, config_text
from lfgnn.cli.keys import key_types, path_keys
from lfgnn.cli.task import Task
from lfgnn.errors import UsageError
from lfgnn.support.failure import explain
from lfgnn.support.spelling import check_choice

COMMANDS = {
    "encode": ("FILE|DIR...", "compress camera files to .lfg streams, losslessly by default"),
    "decode": (
        "X.lfg|DIR...",
        "restore the source, or write its mosaic, a page, a region or a raw view",
    ),
    "info": ("FILE|DIR...", "describe camera files and streams from their headers"),
    "verify": ("X.lfg|DIR...", "decode and check streams, writing nothing"),
    "calibrate": ("FILE...", "find the lenslet grid and write it as JSON"),
    "render": ("FILE...", "render views from a camera file or a stream"),
    "view": ("FILE|DIR...", "look around and refocus a light field in the browser"),
    "train": ("[DIR...]", "train a codec, on simulated frames if no folder is given"),
    "eval": ("FILE|DIR...", "compare codecs and write results.csv and report.html"),
    "simulate": ("", "write a simulated camera file and its white image"),
}
_INTERRUPTED = 130
_OPTIONS = """\
Options:
  -m, --multirun      sweep: run once for each of key=a,b,c, each into its own output
  --config-dir DIR    also look for configs in DIR
  --config-name NAME  start from the config NAME
  --cfg job           print the composed config and stop; --cfg hydra prints Hydra's own"""


def program(*command: str) -> NoReturn:
    """Be the whole process: run `command` and the words that were typed, then exit."""
    # numba's import makes very many lasting objects. Sweeping them, as they come and again at the
    # exit, would double the time that a small frame takes.
    gc.set_threshold(200_000)
    status = main([*command, *sys.argv[1:]])
    if status == _INTERRUPTED:
        os._exit(status)  # Without waiting for running jobs: the same command resumes them.
    gc.freeze()
    sys.exit(status)


def main(words: Sequence[str]) -> int:
    """Run a command and give the exit status: 0 done, 1 an input failed, 2 wrong usage."""
    with console.logging_to_stderr():
        try:
            return _dispatch(list(words))
        except KeyboardInterrupt:
            console.say("interrupted")
            return _INTERRUPTED
        except BrokenPipeError:  # The reader has left, as `head` does.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except Exception as error:
            console.say(f"error: {explain(error)}")
            return 2 if isinstance(error, UsageError) else 1


def _dispatch(words: list[str]) -> int:
    if not words:
        console.say(_overview())
        return 2
    name, *rest = words
    if name in ("-h", "--help", "help") and rest:
        name, rest = rest[0], ["--help"]
    if name in ("-h", "--help", "help"):
        print(_overview())
    elif name in ("-V", "--version"):
        from importlib.metadata import version

        print(f"lfgnn {version('lfgnn')}")
    else:
        check_choice("command", name, COMMANDS)
        if not {"-h", "--help"} & set(rest):
            return _run(name, rest)
        print(_help(name))
    return 0


def _run(name: str, words: list[str]) -> int:
    command = importlib.import_module(f"lfgnn.cli.commands.{name}")
    arguments = parse(words, key_types(command.Keys), path_keys(command.Keys))
    task, shown = Task(name, arguments), arguments.options.get("--cfg")
    if shown is None:
        _check_paths(name, arguments)
        if meant := advice(arguments, key_types(command.Keys)):
            console.say(f"note: {meant}")
    else:
        check_choice("--cfg", shown or "job", ["job", "hydra"])
    config = None if arguments.options else compose_plain(name, arguments.overrides)
    if config is not None:
        return task.run(task.keys(config))[0]

    from lfgnn.cli.launching.launch import launch

    return launch(task)


def _check_paths(name: str, arguments: Arguments) -> None:
    wanted = COMMANDS[name][0]
    if arguments.paths and not wanted:
        raise UsageError(f"{name} takes no input; write output={arguments.paths[0]}")
    if not arguments.paths and wanted[:1].isalpha():
        raise UsageError(f"name an input: lfgnn {name} {wanted} [key=value...]")


def _overview() -> str:
    rows = [f"  {name:<10} {paths:<13} {does}" for name, (paths, does) in COMMANDS.items()]
    head = ["Usage: lfgnn COMMAND [PATH...] [key=value...]", "", "Commands:"]
    return "\n".join([*head, *rows, "", "`lfgnn COMMAND --help` lists a command's keys."])


def _help(name: str) -> str:
    paths, does = COMMANDS[name]
    text = config_text(name)
    parts = [
        " ".join(f"Usage: lfgnn {name} {paths} [key=value...]".split()),
        f"{does[0].upper()}{does[1:]}.",
        "Keys, with their defaults:\n" + re.sub(r"(?m)^(?=.)", "  ", text.rstrip()),
    ]
    for group in sorted(path.name for path in CONF.iterdir() if path.is_dir()):
        if re.search(rf"(?m)^\W*{group}:", text):
            choices = sorted(path.stem for path in (CONF / group).glob("*.yaml"))
            parts.append(f"{group}= is one of: {', '.join(choices)}")
    return "\n\n".join([*parts, _OPTIONS])
