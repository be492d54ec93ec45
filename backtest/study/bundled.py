"""The studies that ship in the package."""

from pathlib import Path

from market_data.base.errors import InputError

_FOLDER = Path(__file__).parent.parent / "examples"


def bundled_studies() -> dict[str, str]:
    """Each study's name, and the sentence that opens its file."""
    return {
        file.stem: file.read_text("utf-8").partition("\n")[0].lstrip("# ")
        for file in sorted(_FOLDER.glob("*.toml"))
    }


def bundled_study(name: str) -> Path:
    if name not in bundled_studies():
        raise InputError(f'There is no bundled study "{name}". Choose from: {", ".join(bundled_studies())}.')
    return _FOLDER / f"{name}.toml"


def companions(name: str) -> list[Path]:
    """The data files that a bundled study reads; their names start with its own and a dot."""
    return [file for file in sorted(_FOLDER.glob(f"{name}.*")) if file.suffix != ".toml"]
