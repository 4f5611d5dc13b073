"""A finished cell of a sweep."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from mmdp_gym.experiments.result import FIELDS, Result, Row, Ruling


@dataclass(frozen=True)
class Run:
    """A result, and where in a grid it belongs.

    Attributes:
        place: the columns that say which problem it is, such as `domain` and `agents`.
        result: with the label and the alpha of its cell.
    """

    place: Row
    seed: int
    result: Result

    @classmethod
    def at(cls, coordinates: Row, result: Result) -> Self:
        """The run of a cell. Coordinates that are fields of a result, such as `alpha`, take their place."""
        shared = {key: value for key, value in coordinates.items() if key in FIELDS}
        place = {key: value for key, value in coordinates.items() if key not in (*FIELDS, "seed")}
        return cls(place, coordinates["seed"], replace(result, **shared))

    @classmethod
    def from_row(cls, row: Mapping[str, object]) -> Self:
        """The inverse of `row`."""
        return cls.at(
            {key: value for key, value in row.items() if key not in (*FIELDS, *Ruling._fields)}, Result.from_row(row)
        )

    def row(self) -> Row:
        """Plain values for JSON and CSV."""
        return self.result.row() | self.place | {"seed": self.seed}
