"""The Temperature Control Lab: a transistor that heats, and a thermistor pressed against it."""

WATTS_PER_PERCENT = 0.032


def rates(Th, T1, Q1, Ua, Ub, CpH, CpS, T_amb):
    """How fast the heater's temperature Th and the sensor's T1 change, in K/s.

    The arguments are any of the states, inputs and parameters in tclab.toml, by name.
    """
    to_room = Ua * (Th - T_amb)
    to_sensor = Ub * (Th - T1)
    dTh = (WATTS_PER_PERCENT * Q1 - to_room - to_sensor) / CpH
    dT1 = to_sensor / CpS
    return dTh, dT1
