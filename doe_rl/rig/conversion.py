"""From a machine's forces, displacements and units to a model's stresses, strains and units."""

import math

from doe_rl.data import units
from doe_rl.models.base import Channel
from doe_rl.rig.settings import ChannelSettings
from doe_rl.support.errors import UserError


def linear_map(settings: ChannelSettings, channel: Channel) -> tuple[float, float]:
    """The gain and bias that turn a value in the rig's unit into the model's."""
    key, unit, wanted = f"channels.{channel.name}", settings.unit, channel.unit
    through = _through_geometry(settings)
    if through is None:
        if not units.compatible(unit, wanted) or _is_angle(unit) != _is_angle(wanted):
            raise UserError(
                f"{key}.unit: the rig has '{unit}', but the policy has {channel.name} in '{wanted or 'pure numbers'}'. "
                "Correct the unit, or give the specimen's area_mm2, gauge_length_mm or tube."
            )
        bias = units.convert(0.0, unit, wanted)
        return units.convert(1.0, unit, wanted) - bias, bias
    size, given, factor, result = through
    if not (units.compatible(unit, given) and units.compatible(result, wanted)):
        raise UserError(
            f"{key}.{size}: this turns {given} into {result or 'strain'}, but the rig has '{unit}' and the policy "
            f"'{wanted or 'pure numbers'}'. Correct the unit, or remove {size}."
        )
    return units.convert(factor * units.convert(1.0, unit, given), result, wanted), 0.0


def _through_geometry(settings: ChannelSettings) -> tuple[str, str, float, str] | None:
    """The key, the unit that it takes, its factor and the unit that results."""
    if settings.area_mm2:
        return "area_mm2", "N", 1.0 / settings.area_mm2, "MPa"
    if settings.gauge_length_mm:
        return "gauge_length_mm", "mm", 1.0 / settings.gauge_length_mm, ""
    if (tube := settings.tube) is None:
        return None
    outer, inner = tube.outer_diameter_mm / 2, tube.inner_diameter_mm / 2
    if _is_angle(settings.unit):  # the tensor shear strain at mid-wall
        return "tube", "radian", (outer + inner) / 4 / tube.gauge_length_mm, ""
    return "tube", "N*mm", 3.0 / (2.0 * math.pi * (outer**3 - inner**3)), "MPa"  # a stress uniform through the wall


def _is_angle(unit: str) -> bool:
    """Pint counts angles as pure numbers, so degrees would pass for a strain."""
    names = ("rad", "deg", "°", "turn", "rev", "arc")
    return units.compatible(unit, "") and any(name in unit.lower() for name in names)
