"""A class or function from a user's own file, named as "file.py:Name"."""

import hashlib
import sys
import threading
import tokenize
import traceback
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from pydantic import ValidationInfo

from market_data.base.errors import InputError
from market_data.base.settings import locate

USER_FAULTS = (Exception, SystemExit)
"""What a user's code may raise. A `sys.exit(0)` in it must not look like success."""

_LOADING = threading.RLock()


@dataclass(frozen=True)
class UserCode:
    """Carries the file's text, so that a worker on another machine needs no copy of the file."""

    file: Path
    name: str
    source: str = field(repr=False)

    @classmethod
    def read(cls, reference: str, info: ValidationInfo) -> "UserCode":
        file, colon, name = reference.rpartition(":")
        if not (colon and file.endswith(".py") and name.isidentifier()):
            raise ValueError(f'"{reference}" does not name your code. Write it as "file.py:Name"')
        path = locate(Path(file), info)
        try:
            with tokenize.open(path) as text:
                return cls(path, name, text.read())
        except (SyntaxError, UnicodeError) as error:
            raise ValueError(f"{path} is not readable as Python ({error}). Save it as UTF-8") from error

    def __str__(self) -> str:
        return f"{self.file}:{self.name}"

    def load(self) -> Any:
        module = self._module()
        if not hasattr(module, self.name):
            raise InputError(f"{self.file} defines no {self.name}. Check the name after the colon.")
        return getattr(module, self.name)

    def _module(self) -> ModuleType:
        # A name of its own, so that a file called strategies.py does not hide the package.
        name = "gimmel_user_" + hashlib.sha256(f"{self.file}{self.source}".encode()).hexdigest()[:16]
        with _LOADING:
            if name not in sys.modules:
                module = sys.modules[name] = ModuleType(name)
                module.__file__ = str(self.file)
                # Last on the path, so that it can import the files beside it and they hide nothing.
                sys.path.append(str(self.file.parent))
                try:
                    exec(compile(self.source, self.file, "exec"), module.__dict__)
                except USER_FAULTS as error:
                    del sys.modules[name]
                    raise InputError(f"{self.file} failed to load: {describe(error)}. Correct it.") from error
                finally:
                    sys.path.remove(str(self.file.parent))
            return sys.modules[name]


def describe(error: BaseException) -> str:
    """An exception from a user's code, with the line of theirs that raised it."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    theirs = [frame for frame in frames if frame.filename == frames[0].filename]
    where = f" ({Path(theirs[-1].filename).name}, line {theirs[-1].lineno})" if theirs else ""
    return f"{type(error).__name__}: {error}{where}"


def label(code: object) -> str:
    """How a manifest names code, whether it came from a file or from Python."""
    if isinstance(code, str | UserCode):
        return str(code)
    return f"<python {getattr(code, '__qualname__', type(code).__qualname__)}>"


def names_code(given: object) -> bool:
    """Whether a study's text is meant as "file.py:Name", and not as a built-in name."""
    return isinstance(given, str) and (".py" in given or ":" in given)
