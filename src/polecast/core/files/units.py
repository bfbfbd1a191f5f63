"""Units of measurement, as the header of a table spells them."""

import math
import re
import unicodedata

FOOT_M, US_SURVEY_FOOT_M = 0.3048, 1200 / 3937
# For each quantity: the size of a unit, and its spellings. Messages show the first spelling.
_QUANTITIES = {
    "length": {
        1.0: "m meter meters metre metres 米",
        1e-3: "mm millimeter millimeters millimetre millimetres 毫米",
        1e-2: "cm centimeter centimeters centimetre centimetres 厘米",
        0.1: "dm",
        1e3: "km kilometer kilometers kilometre kilometres",
        FOOT_M: "ft foot feet intlft",
        US_SURVEY_FOOT_M: "ftUS usft usfoot usfeet ussurveyft ussurveyfoot ussurveyfeet surveyft",
        0.0254: "in inch inches",
        0.9144: "yd yard yards",
        1609.344: "mi mile miles",
    },
    "time": {
        1.0: "s sec secs second seconds 秒",
        1e-3: "ms msec msecs millis millisec millisecond milliseconds 毫秒",
        1e-6: "us μs usec μsec microsecond microseconds",
        1e-9: "ns nsec nanosecond nanoseconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
    },
    "angle": {
        math.pi / 180: "deg degs degree degrees ° o 度",
        1.0: "rad rads radian radians",
        1e-3: "mrad",
        math.pi / 200: "gon",
    },
    "speed": {1.0: "m/s mps", 1 / 3.6: "km/h kph kmh", 0.44704: "mph", FOOT_M: "ft/s"},
    "angular speed": {1.0: "rad/s radps", math.pi / 180: "deg/s °/s degps dps"},
    "rate": {1.0: "Hz fps 1/s"},
    # A count with no period is taken for an hour's. `_FLOW` reads the other periods.
    "traffic flow": {
        1.0: "veh/h vph hourly veh vehs vehicles 辆",
        4.0: "veh/15min",
        1 / 24: "veh/day vpd",
    },
    "image position": {1.0: "px pix pixel pixels 像素"},
    "share": {1.0: "0-1", 0.01: "% percent"},
}
# Words in brackets that describe a column and leave its unit as it is.
_REMARKS = re.compile(
    r"\b(east(ing)?|north(ing)?|up|forward|left|world|local|global|map|utm|enu|utc|unix|epoch"
    r"|cent(re|er)|optional|unit)\b"
)
# Vehicles in a period, as in `veh/5min`, `vehicles per 0.5 h` or just `15 min`.
_FLOW = re.compile(
    r"(?:veh(?:icle)?s?\.?|kfz|fz|辆|1(?= ?/))? ?(?:/|per|in|(?=\d)) ?"
    r"(?P<number>\d{1,4}(?:\.\d{1,4})?)?[ -]?(?P<period>[^\W\d]+)\.?"
)
_HOUR_S = 3600.0
_OTHER_PERIODS_S = {"d": 24 * _HOUR_S, "day": 24 * _HOUR_S, "小时": _HOUR_S, "分钟": 60.0}


def _key(spelling: str) -> str:
    return re.sub(r"[\s.,;:_-]", "", unicodedata.normalize("NFKC", spelling).casefold())


_UNITS = {
    _key(spelling): (quantity, size)
    for quantity, units in _QUANTITIES.items()
    for size, spellings in units.items()
    for spelling in spellings.split()
}


def _unit_key(given: str) -> str:
    return _key(_REMARKS.sub("", given.casefold()).strip(" ,;").removeprefix("in "))


def is_unit_of(given: str, wanted: str) -> bool:
    """Whether `given` spells a unit of the quantity that `wanted` measures."""
    return _UNITS.get(_unit_key(given), ("",))[0] == _UNITS[_key(wanted)][0]


def is_unit(given: str) -> bool:
    """Whether the text in a header's brackets claims a unit, and is not only a remark."""
    return bool(_unit_key(given))


def _period_s(given: str) -> float | None:
    """Return the time in which the vehicles were counted, if `given` spells a flow of them."""
    flow = _FLOW.fullmatch(given.casefold().strip())
    if flow is None:
        return None
    quantity, size = _UNITS.get(flow["period"], ("", math.nan))
    unit_s = size if quantity == "time" else _OTHER_PERIODS_S.get(flow["period"])
    return unit_s and unit_s * float(flow["number"] or 1)


def conversion_factor(given: str, wanted: str) -> float:
    """What a value in the `given` unit is multiplied by. A `ValueError` says why there is none."""
    quantity, wanted_size = _UNITS[_key(wanted)]
    key = _unit_key(given)
    if not key:
        return 1.0
    if quantity == "traffic flow" and (period_s := _period_s(given)):
        return _HOUR_S / period_s / wanted_size
    given_quantity, size = _UNITS.get(key, ("", math.nan))
    if given_quantity != quantity:
        known = ", ".join(spellings.split()[0] for spellings in _QUANTITIES[quantity].values())
        raise ValueError(f"'{given}' is not a known unit of {quantity}. Use one of: {known}.")
    return size / wanted_size
