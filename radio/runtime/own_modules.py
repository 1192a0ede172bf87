"""The user's own modules that a plugin imports, found without running any of them."""

import ast
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, resolve_name, spec_from_file_location
from pathlib import Path

_OURS = ("radio", "protocol", "apnode", "cpunode", "deploy", "cellfree")
_NOT_OWN = {"__main__", *_OURS, *sys.stdlib_module_names}
_INSTALLED = {"site-packages", "dist-packages"}


def is_users_file(name: str) -> bool:
    """Return whether a source file, or a notebook's cell, is neither ours nor a library's."""
    file = Path(name)
    not_theirs = [Path(ast.__file__).parent, *(Path(__file__).parents[2] / ours for ours in _OURS)]
    return _INSTALLED.isdisjoint(file.parts) and not any(map(file.is_relative_to, not_theirs))


def own_specs(dotted: str) -> Iterator[ModuleSpec]:
    """Yield the Python files along a dotted name, unless they are ours or an installed library."""
    top, *parts = dotted.split(".")
    spec = None
    with suppress(ImportError, ValueError):
        spec = None if top in _NOT_OWN else find_spec(top)
    while spec is not None:
        file = Path(spec.origin or "")
        if not _INSTALLED.isdisjoint(file.parts):
            return
        if file.suffix == ".py" and file.is_file():
            yield spec
        folders = list(spec.submodule_search_locations or ())
        spec = _submodule(f"{spec.name}.{parts.pop(0)}", folders) if parts else None


def _submodule(name: str, folders: list[str]) -> ModuleSpec | None:
    """Find a submodule without importing its parent, which `find_spec` would do.

    A folder with no __init__.py gets a spec with no file, which only leads further.
    """
    paths = [Path(folder, name.rpartition(".")[2]) for folder in folders]
    for path in paths:
        for file in (path / "__init__.py", Path(f"{path}.py")):
            if file.is_file():
                return spec_from_file_location(name, file)
    spec = ModuleSpec(name, None)
    spec.submodule_search_locations = list(map(str, paths))
    return spec


def with_imports(specs: Iterable[ModuleSpec]) -> Iterator[tuple[ModuleSpec, list[str]]]:
    """Yield each module once, after the user's modules that it imports, and with their names."""
    seen = set()

    def visit(specs: Iterable[ModuleSpec]) -> Iterator[tuple[ModuleSpec, list[str]]]:
        for spec in specs:
            if spec.name not in seen:
                seen.add(spec.name)
                names = _imported_names(source_of(spec), spec.parent)
                imports = [each for name in names for each in own_specs(name)]
                yield from visit(imports)
                yield spec, [each.name for each in imports]

    return visit(specs)


def imports_from(folder: Path, source: bytes) -> bool:
    """Return whether source code imports a module or a package that lies in this folder."""
    tops = {name.partition(".")[0] for name in _imported_names(source, "")} - _NOT_OWN
    return any((folder / f"{top}.py").is_file() or (folder / top).is_dir() for top in tops)


def source_of(spec: ModuleSpec) -> bytes:
    """Return the module's source code as it is on disk now."""
    return Path(str(spec.origin)).read_bytes()


@lru_cache
def _imported_names(source: bytes, package: str) -> list[str]:
    names = []
    with suppress(SyntaxError, ValueError, ImportError):  # The import itself will report it.
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                names += [f"{module}.{alias.name}" for alias in node.names]
    return names
