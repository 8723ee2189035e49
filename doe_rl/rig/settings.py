"""The keys of a rig file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import tomli_w
from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from doe_rl.support.settings import Range, Section, apply_overrides, divide_overrides, read_toml, validate
from doe_rl.support.shipped import locate

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_MOST_LINES, _MOST_CHANNELS = 1000, 1000
_LONGEST_WAIT = 1e8  # seconds: three years


def _one_line(text: str) -> str:
    if not (text.strip() and text.isascii() and text.isprintable()):
        raise ValueError(f"should be one line of ASCII text, but is {text!r}.")
    return text


def _pattern(text: str) -> str:
    try:
        re.compile(text)
    except re.error as error:
        raise ValueError(f"is not a regular expression ({error}). Correct it.") from None
    return text


Line = Annotated[str, AfterValidator(_one_line)]
Lines = Annotated[list[Line], Field(min_length=1, max_length=_MOST_LINES)]
Pattern = Annotated[str, AfterValidator(_pattern)]
Seconds = Annotated[float, Field(gt=0.0, le=_LONGEST_WAIT)]
Terminator = Literal["\n", "\r", "\r\n"]


class Tube(Section):
    outer_diameter_mm: PositiveFloat
    inner_diameter_mm: PositiveFloat
    gauge_length_mm: PositiveFloat

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 0.7 * self.outer_diameter_mm <= self.inner_diameter_mm < self.outer_diameter_mm:
            raise ValueError("only a thin wall has one stress: the inner diameter must be 70 to 100 % of the outer.")
        return self


class LinkSettings(Section):
    """How to talk to one instrument."""

    identity: Line | None = None
    """Text that must be in the reply to `identity_query`."""
    identity_query: Line = "*IDN?"
    """It also ends each round of queries, so that a late or doubled reply cannot land on the wrong channel."""
    number: Pattern = NUMBER
    """A regular expression for a reading, by default any number. Its group, if it has one, is the number."""
    timeout_seconds: Annotated[float, Field(gt=0.0, le=3600.0)] = 2.0
    """The wait for a reply."""
    retries: Annotated[int, Field(ge=0, le=1000)] = 3
    """A query is tried again, over a new connection. A move never is."""
    backend: str = "@py"
    """PyVISA's backend."""
    read_termination: Terminator = "\n"
    """Ends a reply."""
    write_termination: Terminator = "\n"
    """Ends a command."""
    baud_rate: Annotated[int, Field(gt=0, le=10**8)] = 9600
    """For a serial port."""
    data_bits: Literal[7, 8] = 8
    """7 or 8."""
    parity: Literal["none", "odd", "even"] = "none"
    """`none`, `odd` or `even`."""
    stop_bits: Literal[1, 2] = 1
    """1 or 2."""

    @model_validator(mode="after")
    def _check_identity(self) -> Self:
        if self.identity and re.fullmatch(NUMBER, self.identity.strip()):
            raise ValueError("identity must be text that no reading contains, such as the maker and model.")
        return self


class ChannelSettings(Section):
    """Limits, rates and tolerances are in `unit`, which is `scale` times the driver's number plus `offset`."""

    unit: str
    """The unit of the channel's limits, rate and tolerance."""
    scale: float = 1.0
    """Multiplies the driver's number."""
    offset: float = 0.0
    """Is added after that."""
    decimals: Annotated[int, Field(ge=0, le=15)] = 9
    """The decimals of a set-point."""
    tare: bool = False
    """Takes the first reading as that of a fresh specimen."""

    limits: Range | None = None
    """`[low, high]`, before any tare. It is required, unless the experiment limits this output. `[-inf, inf]` waives it
    for a sensor."""
    max_rate: PositiveFloat | None = None
    """The fastest change per second. An input that ramps requires it."""
    tolerance: PositiveFloat | None = None
    """For an input, how near counts as arrived; this is required. For a load, how far it may differ at the start or at
    a resume."""
    breaks_below: Annotated[float, Field(gt=0.0, le=0.5)] | None = None
    """The share of its peak below which a load has vanished."""
    check_response: bool | Literal["strict"] = True
    """`false` turns the checks of the sensor off, and `"strict"` tightens them."""
    check_slope: bool = True
    """`false` accepts any elastic slope, as when the strain comes from the crosshead."""

    area_mm2: PositiveFloat | None = None
    """Turns force into stress."""
    gauge_length_mm: PositiveFloat | None = None
    """Turns displacement into strain."""
    tube: Tube | None = None
    """`{outer_diameter_mm, inner_diameter_mm, gauge_length_mm}` turns torque into shear stress, and twist into tensor
    shear strain."""
    true_with: str | None = None
    """On a stress, names its strain. Both become true values, at constant volume."""

    read: Line | None = None
    """The SCPI query."""
    field: Annotated[int, Field(gt=0, le=10_000)] | None = None
    """Which of the reply's numbers to take, from 1."""
    resource: Line | None = None
    """A second instrument to read this channel from. It is only sent queries."""
    link: LinkSettings | None = None
    """That instrument's own keys, such as `{ baud_rate = 19200 }`. Those left out are as in `[scpi]`, but for
    `identity` and `number`."""
    measured: bool = True
    """`false` is for a level that cannot be read back, such as a heater's power."""
    monitor: bool = False
    """`true` is for a channel that the model lacks, which is only watched for its limits."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale == 0.0:
            raise ValueError("scale cannot be 0. Leave it out for 1.")
        if sum(size is not None for size in (self.area_mm2, self.gauge_length_mm, self.tube)) > 1:
            raise ValueError("give only one of area_mm2, gauge_length_mm and tube.")
        if self.link and not self.resource:
            raise ValueError("link describes an instrument of the channel's own. Name its resource too.")
        return self


class ScpiSettings(LinkSettings):
    """The instrument that moves the specimen."""

    resource: Line
    """A VISA name, such as `TCPIP::host::5025::SOCKET` or `ASRL/dev/ttyUSB0::INSTR`."""
    identity: Line
    move: Lines
    """Commands in which `{NAME}`, `{NAME_rate}` and `{seconds}` are filled in. Their set-points must be absolute."""
    stop: Lines
    """Commands that make the machine safe. They may be sent more than once."""
    start: Annotated[list[Line], Field(max_length=_MOST_LINES)] = Field(default_factory=list)
    """Commands that enable the machine. They follow the trial of the stop, so they must undo it if it latches."""
    error_query: Line | None = None
    """Asked after each command, such as `SYST:ERR?`. `0,"No error"` and the like mean success."""
    acknowledgement: Pattern | None = None
    """A regular expression that the reply to each command must match, such as `OK`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if filled := [line for line in (*self.start, *self.stop) if PLACEHOLDER.search(line)]:
            raise ValueError(f"only `move` has its {{...}} filled in. Write the value into '{filled[0]}'.")
        return self


class PythonSettings(Section):
    name: Annotated[str, Field(alias="class")]
    file: str | None = None
    module: str | None = None
    resource: Line | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.file is None) == (self.module is None):
            raise ValueError("give either the file or the module that holds the class.")
        return self


class CrappyDevice(Section):
    type: str
    options: dict[str, Any] = Field(default_factory=dict)


class CrappyActuator(CrappyDevice):
    speed_scale: PositiveFloat = 1.0


class CrappySensor(CrappyDevice):
    labels: Annotated[dict[str, Annotated[int, Field(gt=0)] | str], Field(min_length=1)]


class CrappySettings(Section):
    file: str | None = None
    """A Python file that defines classes of your own."""
    resource: Line | None = None
    """Any word that names the machine, for its lock."""
    actuators: dict[str, CrappyActuator]
    """By input, the `type` and `options` of its Actuator. `speed_scale` multiplies the speed per second, so it is 60
    for mm/min."""
    sensors: list[CrappySensor]
    """InOuts, each with `type`, `options` and `labels`. These give each channel's label in `get_data`, or its place
    after the time, from 1. An input without a label is read from its actuator."""

    @property
    def labels(self) -> list[str]:
        """The channels that the sensors read."""
        return [name for sensor in self.sensors for name in sensor.labels]


class RigSettings(Section):
    format: int = 1
    description: str = ""
    driver: Literal["scpi", "python", "crappy", "manual"]
    """What talks to the machine."""
    step_seconds: Seconds | None = None
    """The time of one ramp, unless the model has the input `time`."""
    dwell_seconds: Annotated[float, Field(ge=0.0, le=_LONGEST_WAIT)] = 0.0
    """The wait at the set-point before the reading."""
    settle_seconds: Seconds = 10.0
    """How late the rig may arrive."""
    poll_seconds: Annotated[float, Field(gt=0.0, le=3600.0)] = 0.1
    """The time between polls."""
    refresh_seconds: Annotated[float, Field(gt=0.0, le=3600.0)] = 1.0
    """The longest that an instrument repeats a reading, up to `settle_seconds`. A step waits for a new value."""
    channels: Annotated[dict[str, ChannelSettings], Field(max_length=_MOST_CHANNELS)]
    scpi: ScpiSettings | None = None
    python: PythonSettings | None = None
    crappy: CrappySettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.driver != "manual" and getattr(self, self.driver) is None:
            raise ValueError(f"driver '{self.driver}' needs a [{self.driver}] table. Add it.")
        links: dict[str | None, LinkSettings] = {}
        for name, channel in self.channels.items():
            if channel.link and links.setdefault(channel.resource, channel.link) != channel.link:
                raise ValueError(f"channels.{name}.link: another channel describes that instrument. Keep one table.")
        return self

    def links(self) -> dict[str, LinkSettings]:
        """Each SCPI instrument by its resource, first the one that moves. The others talk as it does unless told."""
        if self.driver != "scpi" or (scpi := self.scpi) is None:
            return {}
        shared = scpi.model_dump(include=set(LinkSettings.model_fields) - {"identity", "number"})
        links: dict[str, LinkSettings] = {scpi.resource: scpi}
        for channel in sorted(self.channels.values(), key=lambda channel: channel.link is None):
            own = channel.link.model_dump(exclude_unset=True) if channel.link else {}
            links.setdefault(channel.resource or scpi.resource, LinkSettings(**(shared | own)))
        return links


def rig_text(settings: RigSettings) -> str:
    table = settings.model_dump(by_alias=True, exclude_unset=True, exclude_none=True)
    return tomli_w.dumps({"format": settings.format, **table})


def split_rig_overrides(overrides: Mapping[str, Any] | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """The other overrides and the rig's. The latter start with a key of a rig file, or with `rig.`."""
    return divide_overrides(overrides, RigSettings, "rig")


def read_rig_file(source: str | Path, overrides: Mapping[str, Any] | None = None) -> RigSettings:
    path = locate(source, "rigs", also=["manual"])
    table = apply_overrides(read_toml(path), overrides)
    for code in (table.get("python"), table.get("crappy")):
        if isinstance(code, dict) and isinstance(code.get("file"), str):
            code["file"] = str((path.parent / code["file"]).resolve())
    return validate(RigSettings, table, where=str(source))
