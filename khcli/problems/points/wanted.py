"""What is asked of a point file, and what the user has said about its layout."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from khcli import limits
from khcli.errors import InputError, suggest
from khcli.text import listed, quote


@dataclass(frozen=True)
class Wanted:
    """variables:  each needs a column
    fields:     at least one needs a column of values; none if only the points are wanted
    time:       the variable that a column `time` stands for
    columns:    the user's choice for a variable or a field: a column's name, or its number from 1
    sheet:      the user's choice in a workbook
    axes:       the user's word on which variable runs along each axis of gridded values
    as_options: whether these choices are typed on the command line, and not in a problem file
    """

    variables: Sequence[str]
    fields: Sequence[str] = ()
    time: str | None = None
    columns: Mapping[str, str | int] = field(default_factory=dict)
    sheet: str | None = None
    axes: Sequence[str] = ()
    as_options: bool = False

    def __post_init__(self) -> None:
        for name, column in self.columns.items():
            if name not in (*self.names, *self.complex):
                raise InputError(
                    f"columns: {quote(name)} is not one of {listed(self.names)}; "
                    "the name in the problem comes first, and then the file's column"
                )
            if type(column) not in (str, int) or (isinstance(column, int) and column < 1):
                raise InputError(
                    f"columns.{name}: expected a column's name or its number from 1, "
                    f"and found {quote(column)}"
                )
        for name in self.axes:
            if name not in self.variables:
                hint = suggest(name, self.variables)
                raise InputError(f"axes: unknown variable {quote(name)}; {hint}")

    @property
    def names(self) -> list[str]:
        return [*self.variables, *self.fields]

    @property
    def complex(self) -> list[str]:
        """The complex fields: psi, if `fields` has psi_re and psi_im."""
        stems = (name.removesuffix("_re") for name in self.fields if name.endswith("_re"))
        return [stem for stem in stems if f"{stem}_im" in self.fields and stem not in self.fields]

    def whole_of(self, name: str) -> str:
        """psi for psi_re and psi_im; any other name is its own."""
        return name[:-3] if name.endswith(("_re", "_im")) and name[:-3] in self.complex else name

    def joined(self, whole: Collection[str]) -> "Wanted":
        """With each of these complex fields as one field, in place of its two parts."""

        def renamed(name: str) -> str:
            return self.whole_of(name) if self.whole_of(name) in whole else name

        columns = {renamed(name): column for name, column in self.columns.items()}
        return replace(self, fields=list(dict.fromkeys(map(renamed, self.fields))), columns=columns)

    def how_to_set(self, key: str, value: str) -> str:
        """The words that make a choice, for the end of a message."""
        return f"{key}={value}" if self.as_options else f"{{file: ..., {key}: {value}}}"

    def how_to_choose(self, name: str) -> str:
        if self.as_options:
            return self.how_to_set(f"columns.{name}", "NAME")
        return self.how_to_set("columns", f"{{{name}: NAME}}")

    def check_rows(self, count: int) -> None:
        """Points with values are held in memory. Points alone pass through, and have no limit."""
        if self.fields and count > limits.ROWS:
            raise InputError(f"has more than the limit of {limits.ROWS:,} rows")
