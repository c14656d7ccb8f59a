"""GPS time, which has no leap seconds, as UTC. Both are in seconds from 1970."""

from bisect import bisect

DAY_S, WEEK_S = 86400, 604800
GPS_EPOCH = 315964800  # the start of week 0
AHEAD_IN_2009_S = 15  # no earlier date is believed
LEAP_SECONDS = (1341100816, 1435708817, 1483228818)  # those since, in GPS time: of 2012, 2015 and 2017
GPS_AHEAD_S = AHEAD_IN_2009_S + len(LEAP_SECONDS)


def to_utc(gps_time: float) -> float:
    return gps_time - AHEAD_IN_2009_S - bisect(LEAP_SECONDS, gps_time)


def of_week(week: float, seconds: float) -> float:
    return GPS_EPOCH + week * WEEK_S + seconds


def week_to_utc(week: float, seconds: float) -> float:
    return to_utc(of_week(week, seconds))
