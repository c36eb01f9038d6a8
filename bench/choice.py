"""Which part of a suite to run."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Choice:
    """An empty collection chooses all."""

    row_names: Collection[str] = ()
    subject_names: Collection[str] = ()
    rounds: int | None = None
    profile: bool = False

    def rows[T](self, offered: Mapping[str, T]) -> dict[str, T]:
        return _among(self.row_names, offered)

    def subjects[T](self, offered: Mapping[str, T]) -> dict[str, T]:
        return _among(self.subject_names, offered)


def _among[T](names: Collection[str], offered: Mapping[str, T]) -> dict[str, T]:
    return {name: value for name, value in offered.items() if name in names or not names}
