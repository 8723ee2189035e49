"""The `[data]` table of an experiment: how to read its lab files."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field, PositiveFloat, PositiveInt

from doe_rl.support.errors import suggest
from doe_rl.support.settings import Section

CORRECTIONS = ("toe", "preload", "extensometer", "neck", "break", "compression", "stroke")


def _ascending(pair: list[float]) -> list[float]:
    if len(pair) != 2 or pair[0] > pair[1]:
        raise ValueError(f"should be [low, high], but is {pair}.")
    return pair


def _corrections(setting: list[str] | str) -> list[str] | str:
    for kind in roles_in(setting):
        if kind not in (*CORRECTIONS, "all"):
            raise ValueError(f"unknown correction '{kind}'. {suggest(kind, (*CORRECTIONS, 'all'))}")
    return setting


class DataSettings(Section):
    """Every key settles something that a file may leave open."""

    columns: dict[str, str | PositiveInt] = Field(default_factory=dict)
    """By role, the same as `--column`: `columns.force = "Load:kN"`."""
    constants: dict[str, float | str] = Field(default_factory=dict)
    """Holds an input at a value, whatever the file says: `constants.temperature = "298 K"`."""

    sheet: str | int | None = None
    """Which sheet: a name, a number or `"all"`."""
    series: str | int | None = None
    """Which tests of a table: labels such as `"20C,CP30"`, a number or `"all"`."""
    lines: Annotated[list[PositiveInt], AfterValidator(_ascending)] | None = None
    """The first and last line to read, which should include the header."""
    encoding: str | None = None
    """A Python codec, such as `"cp1250"`."""
    separator: Annotated[str, Field(pattern=r"^(comma|semicolon|tab|space|[^\w\n])$")] | None = None
    """`"comma"`, `"semicolon"`, `"tab"`, `"space"` or one character."""
    decimal: Literal["point", "comma", ".", ","] | None = None
    """`"point"` or `"comma"`: how to read `1,234` and `1.234`."""

    measure: Literal["engineering", "true", True] | None = None  # `--set data.measure=true` arrives as a boolean
    """`"engineering"` or `"true"`: what the file's strain and stress are. With the second, no neck is cut."""
    area: PositiveFloat | str | None = None
    """In mm², or with a unit, as in `"0.05 in^2"`."""
    gauge_length: PositiveFloat | str | None = None
    """In mm, or with a unit."""
    sample_mass: PositiveFloat | str | None = None
    """In g, or with a unit."""

    deformation: Literal["auto", "tension", "compression", "plane-strain"] | None = None
    """Reads each file as one stroke of a test matrix. `flow` sets `auto`."""
    rate: PositiveFloat | str | None = None
    """A stroke's strain rate in 1/s, for a file without times."""
    compression_strains: Annotated[list[float], AfterValidator(_ascending)] = Field(default_factory=lambda: [0.05, 0.6])
    """The equivalent strains of a stroke in compression that are fitted."""
    friction: Annotated[float, Field(ge=0.0, le=1.0)] = 0.0
    """Coulomb's coefficient. The pressure is divided by the slab solution's factor, at most that for sticking. It needs
    the specimen's `height`, and its `diameter` or the `anvil_width`."""
    anvil_width: PositiveFloat | str | None = None
    """For plane strain, in mm."""
    heat_capacity: PositiveFloat | str | None = None
    """In J/(cm³ K): about 2.4 for aluminium and 5 for hot steel. The temperature then rises with the plastic work,
    unless a thermocouple shows that already. The share of the heat that stays grows from none at 0.001 /s to 95 % at 1
    /s."""

    flip: list[str] | str = Field(default_factory=list)
    """Reverses the sign of these roles, as in `"strain,stress"`."""
    zero: list[str] | str = Field(default_factory=list)
    """Subtracts the first value kept from these roles."""
    keep: dict[str, Annotated[list[float], AfterValidator(_ascending)]] = Field(default_factory=dict)
    """By role, the range of rows to keep, in the model's unit and before any correction: `keep.time = [2, 100]`."""
    skip_corrections: Annotated[list[str] | str, AfterValidator(_corrections)] = Field(default_factory=list)
    """Leaves out these corrections, as in `"toe,neck"`, or `"all"`."""

    def corrects(self, kind: str) -> bool:
        return not {kind, "all"} & set(roles_in(self.skip_corrections))


def switch_for(correction: str) -> str:
    return f"--set data.skip_corrections={correction} turns this off."


def roles_in(setting: list[str] | str) -> list[str]:
    """A list of names, which the command line may give as `strain,stress`."""
    return [role.strip() for role in setting.strip("[]").split(",")] if isinstance(setting, str) else setting
