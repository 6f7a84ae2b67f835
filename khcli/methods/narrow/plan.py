"""What is settled before the narrow form's first step."""

from dataclasses import dataclass

from khcli.engine.plan import Plan


@dataclass(frozen=True, kw_only=True)
class NarrowPlan(Plan):
    """What the user has fixed. The solver finds the coordinates, and all other sizes."""

    sizes: dict[str, int]
    steps: int | None
