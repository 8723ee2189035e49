"""Isotropic hardening. Each term is added to the initial yield stress, and is zero where the plastic strain p is.

To add one, enter its parameters in `HARDENING` and its formula in `term`.
"""

import math

from doe_rl.models.material import Hardening
from doe_rl.models.metal.part import POSITIVE, STRESS, Part, about, by_name
from doe_rl.support.arrays import Floats
from doe_rl.support.compiling import inner_kernel

_LINEAR, _VOCE, _PLATEAU, _SWIFT, _LUDWIK, _HOCKETT_SHERBY = range(6)

HARDENING = by_name(
    Part(
        "linear",
        _LINEAR,
        (about("H", 1000.0, 1.0, STRESS),),
        equation="{0} p",
        card=lambda slope: Hardening(slope=slope),
    ),
    Part(
        "voce",
        _VOCE,
        (about("Q", 150.0, 1.0, STRESS, low=-math.inf), about("b", 12.0, 1.0)),
        equation="{0} (1 - exp(-{1} p))",
        card=lambda size, rate: Hardening(saturating=((size, rate),)),
    ),
    Part(
        "swift",
        _SWIFT,
        (about("e0", 0.01, 1.2, low=POSITIVE), about("n", 0.18, 0.6)),
        equation="sigma_y ((1 + p / {0})^{1} - 1)",
    ),
    Part(
        "ludwik",
        _LUDWIK,
        (about("B", 400.0, 1.0, STRESS), about("n", 0.4, 0.5, low=POSITIVE)),
        steep=True,
        equation="{0} p^{1}",
        card=lambda size, power: Hardening(powers=((size, power),)),
    ),
    Part(
        "hockett-sherby",
        _HOCKETT_SHERBY,
        (about("Q_hs", 250.0, 1.0, STRESS), about("b_hs", 5.0, 1.0), about("n_hs", 0.75, 0.3, low=POSITIVE)),
        steep=True,
        equation="{0} (1 - exp(-{1} p^{2}))",
    ),
    Part(
        "plateau",
        _PLATEAU,
        (about("D", 100.0, 0.4, STRESS), about("a", 300.0, 0.5)),
        equation="{0} (exp(-{1} p) - 1)",
        card=lambda drop, rate: Hardening(saturating=((-drop, rate),)),
    ),
)


@inner_kernel
def term(code: int, values: Floats, at: int, initial: float, p: float) -> tuple[float, ...]:
    """Its value, then its derivatives by p, by the `initial` yield stress, and by three parameters that start `at`."""
    if code == _LINEAR:  # H p
        return values[at] * p, values[at], 0.0, p, 0.0, 0.0
    if code <= _PLATEAU:  # Q (1 - exp(-b p)), and -D (1 - exp(-a p))
        sign, rate = 1.0 if code == _VOCE else -1.0, values[at + 1]
        size, left = sign * values[at], math.exp(-rate * p)
        return size * (1.0 - left), size * rate * left, 0.0, sign * (1.0 - left), size * p * left, 0.0
    return _power_term(code, values, at, initial, max(p, POSITIVE))


@inner_kernel
def _power_term(code: int, values: Floats, at: int, initial: float, p: float) -> tuple[float, ...]:
    if code == _SWIFT:  # sigma_y ((1 + p / e0)^n - 1)
        offset, exponent = values[at], values[at + 1]
        logarithm = math.log1p(p / offset)
        ratio = math.exp(exponent * logarithm)
        slope = initial * ratio * exponent / (offset + p)
        return initial * (ratio - 1.0), slope, ratio - 1.0, -slope * p / offset, initial * ratio * logarithm, 0.0
    size, logarithm = values[at], math.log(p)
    if code == _LUDWIK:  # B p^n
        power = math.exp(values[at + 1] * logarithm)
        return size * power, size * power * values[at + 1] / p, 0.0, power, size * power * logarithm, 0.0
    rate, exponent = values[at + 1], values[at + 2]  # Q (1 - exp(-b p^n))
    power = math.exp(exponent * logarithm)
    left = math.exp(-rate * power)
    by_rate = size * left * power
    return size * (1.0 - left), by_rate * rate * exponent / p, 0.0, 1.0 - left, by_rate, by_rate * rate * logarithm


@inner_kernel
def softening(code: int, values: Floats, at: int) -> tuple[float, float]:
    """The most that a term takes from the yield stress, and its steepest fall."""
    if not _VOCE <= code <= _PLATEAU:
        return 0.0, 0.0
    loss = max(-values[at], 0.0) if code == _VOCE else values[at]
    return loss, loss * values[at + 1]


@inner_kernel
def recall(rate: float, flow: float) -> tuple[float, float, float]:
    """For a backstress: exp(-rate flow), its integral over the flow, and that integral's derivative by the rate."""
    exponent = rate * flow
    decay = math.exp(-exponent)
    if abs(exponent) < 1e-3:  # the closed forms cancel here
        integral = flow * (1.0 - exponent * (1 / 2 - exponent * (1 / 6 - exponent / 24)))
        return decay, integral, -(flow**2) * (1 / 2 - exponent * (1 / 3 - exponent / 8))
    integral = (1.0 - decay) / rate
    return decay, integral, (flow * decay - integral) / rate
