"""The bundled examples: each is a folder with a ``site.toml`` and the files that go with it."""

from pathlib import Path

_HERE = Path(__file__).parent
# A checkout has them at the top, and a wheel inside this package.
_FOLDER = (
    _HERE.parent / "examples" if (_HERE.parent / "pyproject.toml").exists() else _HERE / "bundled"
)


def examples() -> dict[str, Path]:
    """Return each example's site file, by name."""
    return {path.parent.name: path for path in sorted(_FOLDER.glob("*/site.toml"))}


def summary(site_file: Path) -> str:
    return (
        site_file.read_text(encoding="utf-8")
        .partition("\n")[0]
        .lstrip("# ")
        .partition(". ")[0]
        .rstrip(".")
    )


def companions(site_file: Path) -> list[Path]:
    """Return the readings and solvers beside a site file."""
    return [
        path
        for path in sorted(site_file.parent.iterdir())
        if path.suffix in (".csv", ".json", ".py")
    ]
