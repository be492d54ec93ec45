"""Packages that a plain install lacks."""

from importlib.util import find_spec
from pathlib import Path

from market_data.base.errors import InputError


def missing_package(package: str, needed_by: str, otherwise: str = "") -> InputError:
    """The command names the package and not our extra, which pip could only find in a clone."""
    instead = f", or {otherwise}" if otherwise else ""
    return InputError(f'{needed_by} needs an optional package. Run pip install "{package}"{instead}.')


def package_folder(package: str, needed_by: str, otherwise: str = "") -> Path:
    """Where a package keeps its data. It is not imported, as that can take seconds."""
    found = find_spec(package)
    if found is None or found.origin is None:
        raise missing_package(package, needed_by, otherwise)
    return Path(found.origin).parent
