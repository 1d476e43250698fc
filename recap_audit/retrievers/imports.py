"""The user's own objects, by "module:name" or "file.py:name"."""

import hashlib
import importlib
import importlib.util
import inspect
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

from recap_audit.errors import SetupError
from recap_audit.retrievers.langchain.introspection import parameters
from recap_audit.text.secrets import describe
from recap_audit.threads import wait_for

_QUERY_NAMES = ("query", "question", "q", "text", "input")
_lock = threading.RLock()


def import_object(path: str) -> Any:
    """The object that `path` names. Modules in the working directory count, as they do for `python -m`."""
    where, _, name = path.rpartition(":")
    if not where or not name:
        raise SetupError(f"{path!r} is not of the form module:name or file.py:name, such as my_app.search:retriever.")
    found: Any = _module(where)
    for part in name.split("."):
        try:
            found = getattr(found, part)
        except AttributeError:
            names = [one for one, value in getattr(found, "__dict__", {}).items() if _is_own(one, value, found)]
            raise SetupError(f"{where} has no {name!r}. It has: {', '.join(names[:20]) or 'nothing'}.") from None
    return found


def load_object(path: str) -> Any:
    """Like import_object, but a class or a function that needs no argument is a factory, and is called."""
    found = import_object(path)
    if not _is_factory(found):
        return found
    try:
        made = found()
        return wait_for(lambda: made) if inspect.iscoroutine(made) else made
    except SetupError:
        raise
    except Exception as error:
        raise SetupError(f"Calling {path} failed with {describe(error)}. Fix that and run again.") from error


def _is_factory(found: Any) -> bool:
    if isinstance(found, type):
        return True
    if not callable(found) or hasattr(found, "invoke"):
        return False
    every = inspect.signature(found).parameters.values()
    takes_query = any(one.kind is one.VAR_POSITIONAL for one in every)
    return not takes_query and all(
        one.default is not one.empty and name not in _QUERY_NAMES for name, one in parameters(found).items()
    )


def _module(where: str) -> ModuleType:
    with _lock, _importable(Path.cwd()):
        try:
            return _file_module(Path(where).expanduser()) if where.endswith(".py") else importlib.import_module(where)
        except SetupError:
            raise
        except ModuleNotFoundError as error:
            if error.name and f"{where}.".startswith(f"{error.name}."):
                raise SetupError(
                    f"There is no module {where!r} in {Path.cwd()} or among the installed packages. "
                    "Run from your project's folder, or give the file as path/to/file.py:name."
                ) from error
            raise SetupError(f"{where} needs {error.name!r}, which is not installed here. Install it.") from error
        except (Exception, SystemExit) as error:
            raise SetupError(f"Importing {where} failed with {describe(error)}. Fix that and run again.") from error


def _file_module(file: Path) -> ModuleType:
    if not file.is_file():
        raise SetupError(f"The file {file} does not exist. Check the path.")
    file = file.resolve()
    name = f"recap_user_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"  # its own name could hide an installed module
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec and spec.loader
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            with _importable(file.parent):
                spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


class _ProjectFinder:
    """Finds the user's other modules when their code imports them later, after sys.path has been restored."""

    folders: list[str] = []

    @classmethod
    def find_spec(cls, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        return None if path is not None else PathFinder.find_spec(name, cls.folders)


@contextmanager
def _importable(folder: Path) -> Iterator[None]:
    """While a module is imported, `folder` comes first, as it would for `python -m`. Afterwards it comes last."""
    importlib.invalidate_caches()
    entry = str(folder)
    if entry in sys.path:
        yield
        return
    _ProjectFinder.folders = [entry, *(other for other in _ProjectFinder.folders if other != entry)]
    if _ProjectFinder not in sys.meta_path:
        sys.meta_path.append(_ProjectFinder)
    sys.path.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):
            sys.path.remove(entry)


def _is_own(name: str, value: Any, holder: Any) -> bool:
    defined_elsewhere = (inspect.isclass(value) or inspect.isfunction(value)) and value.__module__ != getattr(
        holder, "__name__", None
    )
    return not (name.startswith("_") or inspect.ismodule(value) or defined_elsewhere)
