"""Carries an object to another machine, with the user's own code inside it."""

import io
import pickle
import site
import sys
import sysconfig
from functools import cached_property
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from backtest.runner.provenance import PACKAGES, versions
from market_data.base.errors import InputError


class Payload:
    """A pickled object that each worker process unpacks once."""

    def __init__(self, data: bytes, sender: dict[str, str]) -> None:
        self._data, self._sender = data, sender

    @classmethod
    def of(cls, content: Any) -> "Payload":
        data = io.BytesIO()
        packer = _Packer(data)
        try:
            packer.dump(content)
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"Your code cannot be sent to the workers: {error}. "
                "Open files, locks and connections inside its methods, and do not keep them."
            ) from error
        finally:
            for module in packer.carried:
                cloudpickle.unregister_pickle_by_value(module)
        return cls(data.getvalue(), versions())

    @cached_property
    def content(self) -> Any:
        for name, version in versions().items():
            if name != "python" and version != self._sender.get(name):
                raise InputError(
                    f"A worker has {name} {version} and this machine has {self._sender.get(name)}, so their "
                    "figures could differ. Install the same versions everywhere."
                )
        try:
            return pickle.loads(self._data)
        except ImportError as error:
            raise InputError(f"A worker lacks a package ({error}). Install it on every worker.") from error

    def __reduce__(self) -> tuple[Any, ...]:
        return Payload, (self._data, self._sender)


class _Packer(cloudpickle.Pickler):
    """Sends the code itself, and not just its name, for modules that are not installed."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.carried: list[ModuleType] = []
        self._installed = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]

    def reducer_override(self, obj: Any) -> Any:
        module = sys.modules.get(obj.__module__) if isinstance(obj, type | FunctionType) else obj
        if isinstance(module, ModuleType) and self._is_the_users(module):
            cloudpickle.register_pickle_by_value(module)
            self.carried.append(module)
        return super().reducer_override(obj)

    def _is_the_users(self, module: ModuleType) -> bool:
        file = Path(getattr(module, "__file__", None) or "")
        return (
            file.suffix == ".py"
            and module.__name__.partition(".")[0] not in PACKAGES
            and module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            and not any(file.is_relative_to(folder) for folder in self._installed)
        )
