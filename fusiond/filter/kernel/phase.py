"""What a filter knows so far."""

from enum import Enum, auto


class Phase(Enum):
    ATTITUDE = auto()  # nothing observes velocity, so it and the position mean nothing
    HEIGHT = auto()  # a barometer observes their vertical parts
    NAVIGATING = auto()


class North(Enum):
    UNKNOWN = auto()  # it is where the body first pointed
    COMPASS = auto()  # it rests on the magnetometer alone
    ANTENNAS = auto()  # or on the line between two antennas
    ALIGNING = auto()  # it is one of several that motion has yet to tell apart
    ALIGNED = auto()  # by motion under GNSS
