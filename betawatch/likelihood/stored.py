"""The base of the objects that make up an asset's running statistics."""

from typing import Any, ClassVar, Self


class Stored:
    """Its attributes are replaced and never changed in place, so a shallow copy is a snapshot.

    ``stored`` names the attributes that depend on the readings; the others follow from the model.
    Changing what they hold, or their order, needs a new ``series.storage.VERSION``.
    """

    stored: ClassVar[tuple[str, ...]] = ()

    def copy(self, **changes: Any) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__ | changes
        return twin

    def dump(self) -> Any:
        """Return its contents as lists, dicts, strings, numbers and arrays of floats."""
        values = (getattr(self, name) for name in self.stored)
        return [value.dump() if isinstance(value, Stored) else value for value in values]

    def load(self, contents: Any) -> Self:
        """Return a copy of this new, unused object, filled with what ``dump`` gave."""
        changes = dict(zip(self.stored, contents, strict=True))
        for name, value in changes.items():
            if isinstance(empty := getattr(self, name), Stored):
                changes[name] = empty.load(value)
        return self.copy(**changes)
