"""The bundled examples: each is a folder with a ``site.toml`` and the files that go with it."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
# A wheel has them inside the package, and a checkout at its top.
_FOLDER = (
    _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent.parent / "examples"
)


def examples() -> dict[str, Path]:
    """Return each example's site file, by name."""
    return {path.parent.name: path for path in sorted(_FOLDER.glob("*/site.toml"))}


def summary(site_file: Path) -> str:
    """Return the first sentence of its opening comment."""
    comment = site_file.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")
    return comment.partition(". ")[0].rstrip(".")


def companions(site_file: Path) -> list[Path]:
    """Return the readings and solvers beside a site file."""
    return sorted(x for x in site_file.parent.iterdir() if x.suffix in (".csv", ".json", ".py"))
