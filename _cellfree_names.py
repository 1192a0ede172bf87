"""Keeps a user's file, such as protocol.py, from being run in place of one of our packages.

It stands outside them, under a name that nobody else would choose. Our own child processes start
here too, as `python -m _cellfree_names MODULE ARGUMENTS`, which calls that module's `main`.
"""

# ruff: noqa: E402
import os
import signal
import sys


def _is_the_command() -> bool:
    """`python -m cellfree` imports the package before any of the command's own code runs."""
    program = "".join(sys.orig_argv[-len(sys.argv) :][:1])
    if sys.argv[:1] == ["-m"]:
        return program.removeprefix("-m") in ("cellfree", "deploy")
    return program.endswith(("/cellfree", "\\cellfree.exe"))


def _stop_at_once(number: int, frame: object) -> None:
    """Nothing has started yet, and an import might swallow an exception."""
    try:
        os.write(2, f"Error: interrupted by {signal.Signals(number).name}.\n".encode())
    finally:
        os._exit(1)


if _is_the_command():  # Ahead of the slower imports, until `cellfree.cli` takes the signals over.
    signal.signal(signal.SIGINT, _stop_at_once)
    signal.signal(signal.SIGTERM, _stop_at_once)

from functools import partial
from importlib import import_module
from importlib.machinery import PathFinder
from importlib.util import module_from_spec
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGES = ("radio", "protocol", "apnode", "cpunode", "deploy", "cellfree")
_ROOT = Path(__file__).resolve().parent
_unused: list[str] = []


class NameClashError(ImportError):
    """Another file has the name of one of our packages."""


def _namesake(name: str) -> Path | None:
    """The file or folder that `import name` gives, unless it is ours. Nothing is run."""
    origin = getattr(sys.modules.get(name), "__file__", None)
    origin = origin or getattr(PathFinder.find_spec(name), "origin", None)
    if origin is None or Path(origin).resolve() == (_ROOT / name / "__init__.py").resolve():
        return None
    return Path(origin).parent if Path(origin).stem == "__init__" else Path(origin)


def claim_names(names: tuple[str, ...] = _PACKAGES) -> None:
    """Raise NameClashError, or else import the packages before `sys.path` can change."""
    names = tuple(name for name in names if name not in _unused)
    for name in names:
        if path := _namesake(name):
            sys.excepthook = partial(_without_traceback, sys.excepthook)
            raise NameClashError(
                f'{path} hides "{name}", a package of cellfree-testbed. Rename it, for example '
                f"to my_{path.name}."
            )
    for name in names:
        import_module(name)


def _without_traceback(earlier_hook: Any, kind: type, error: BaseException, trace: Any) -> None:
    if kind is not NameClashError:
        earlier_hook(kind, error, trace)
        return
    print(f"Error: {error}", file=sys.stderr)
    if not hasattr(sys, "ps1"):  # An interactive prompt goes on.
        sys.exit(2)


def _load_past_a_namesake(name: str) -> None:
    if name not in sys.modules and _namesake(name):
        spec: Any = PathFinder.find_spec(name, [str(_ROOT)])
        sys.modules[name] = module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])


def import_public(module: str = "cellfree", *, with_nodes: bool = True) -> ModuleType:
    """Import for users of 0.1.0, who may have a cellfree.py, or an apnode.py if no node runs."""
    _unused[:] = [] if with_nodes else ["apnode", "cpunode"]
    claim_names(_PACKAGES[:-1])
    _load_past_a_namesake("cellfree")
    claim_names()
    return import_module(module)


def main() -> None:
    """The `cellfree` command."""
    import_public("cellfree.cli").main()


if __name__ == "__main__":
    for _name in _PACKAGES:
        _load_past_a_namesake(_name)
    import_module(sys.argv.pop(1)).main()
