"""Turns a VN-100's bytes into samples, each once, timed by the device's clock."""

from collections import deque
from math import radians

from fusiond_drivers.clock import Cadence, DeviceClock
from fusiond_drivers.samples import BaroSample, ImuSample, MagSample, Sample, Triple
from fusiond_drivers.vectornav.framing import Framer, Packet
from fusiond_drivers.vectornav.packets import Values

ASCII = b"VNYMR"
MISSES_TO_SWITCH = 10  # frames of other outputs, after which the chosen one counts as switched off
PASCALS_PER_KILOPASCAL = 1e3


def parse_ymr(body: str) -> Packet | None:
    try:
        v = tuple(map(float, body.split(",")[1:13]))  # a counter and a status may follow
    except ValueError:
        return None
    return (
        Packet(ASCII, {"ypr_deg": v[:3], "mag_gauss": v[3:6], "accel": v[6:9], "gyro": v[9:]}) if len(v) == 12 else None
    )


def _inertial(values: Values) -> tuple[Triple, Triple] | None:
    """Uncompensated values come first: the others carry the device's own filter's guesses."""
    gyro, accel = values.get("uncomp_gyro") or values.get("gyro"), values.get("uncomp_accel") or values.get("accel")
    if not (gyro and accel) and (dt := values.get("delta_time", (0.0,))[0]) > 0:
        gyro = gyro or tuple(radians(angle) / dt for angle in values["delta_theta_deg"])
        accel = accel or tuple(step / dt for step in values.get("delta_velocity", ()))
    return ((gyro[0], gyro[1], gyro[2]), (accel[0], accel[1], accel[2])) if gyro and accel else None


class _Choice:
    """Several outputs can carry one quantity. This keeps to the best: timed, else binary, else ASCII."""

    def __init__(self) -> None:
        self.header, self._rank, self._misses = b"", -1, 0

    def takes(self, header: bytes, rank: int) -> bool:
        if header != self.header:
            self._misses += 1
            if rank <= self._rank and self._misses < MISSES_TO_SWITCH:
                return False
        self.header, self._rank, self._misses = header, rank, 0
        return True


class VectorNavDecoder:
    def __init__(self) -> None:
        self._framer = Framer()
        self.drops = self._framer.drops
        self.frames = 0  # intact packets and lines
        self.timed_samples = 0  # IMU samples that came with the device's time
        self.replies: deque[str] = deque(maxlen=32)
        self.clock = DeviceClock()
        self._cadence = Cadence()
        self._imu, self._mag, self._baro = _Choice(), _Choice(), _Choice()
        self._last: tuple[object, object] = (None, None)  # the last sample's time stamp and values

    def feed(self, data: bytes, arrival: float, last: bool = False) -> list[Sample]:
        samples: list[Sample] = []
        for frame in self._framer.feed(data, last):
            self.frames += 1
            if isinstance(frame, Packet):
                self._add(frame, arrival, samples)
            elif not frame.startswith("VNYMR"):
                self.replies.append(frame)
            elif packet := parse_ymr(frame):
                self._add(packet, arrival, samples)
            else:
                self.drops["malformed line"] += 1
        return samples

    def _add(self, packet: Packet, arrival: float, samples: list[Sample]) -> None:
        header, values = packet
        stamp = values.get("time_startup_ns")
        rank, t = 2 if stamp else int(header != ASCII), arrival
        inertial = _inertial(values)
        if inertial and self._imu.takes(header, rank):
            if stamp and (stamp, inertial) == self._last:
                self.drops["repeated packet"] += 1
                return
            if stamp and stamp != self._last[0]:
                t = self.clock.to_host(stamp[0] * 1e-9, arrival)
            else:  # it sends no time, or its clock has stopped
                t = self._cadence.to_host(arrival)
            self._last = stamp, inertial
            self.timed_samples += bool(stamp)
            samples.append(ImuSample(t, *inertial))
        field = values.get("uncomp_mag_gauss") or values.get("mag_gauss")
        if field and self._mag.takes(header, rank):
            samples.append(MagSample(t, (field[0], field[1], field[2])))
        pressure = values.get("pressure_kpa")
        if pressure and self._baro.takes(header, rank):
            samples.append(BaroSample(t, pressure[0] * PASCALS_PER_KILOPASCAL))
