"""The raw readings that the calibrations need, thinned so that a run of hours fits in memory."""

from array import array
from collections.abc import Iterable
from math import hypot, inf

import numpy as np

from fusiond.config import Config
from fusiond.filter import rotation
from fusiond.filter.rotation import NO_ROTATION
from fusiond.intake import AID_PERIOD_S, RANGE_MARGIN
from fusiond.loop import Item
from fusiond_drivers.samples import ImuSample, MagSample, PoseSample

POSE_PERIOD_S = 0.475  # motions this long stand well above a pose's jitter
CAMERA_S = 1200.0  # from the first pose on: more adds nothing
GYRO_PERIOD_S = 0.0045  # as fine as the camera's time offset is sought
LEAD_S = 2.0  # of the gyro before the first pose, for that offset


class Readings:
    def __init__(self, items: Iterable[Item], config: Config) -> None:
        self.present: set[str | None] = set()
        self.poses: list[PoseSample] = []
        self._mag, self._gyro = array("d"), array("d")
        self._attitude, self._start, self._t = NO_ROTATION, inf, -inf
        self._largest_rate = RANGE_MARGIN * config.imu.gyro_range
        for item in items:
            self.present.add(getattr(item, "source", None))
            if isinstance(item, ImuSample):
                self._integrate(item)
            elif isinstance(item, MagSample) and any(item.field):
                if not self._mag or item.t - self._mag[-4] > AID_PERIOD_S:
                    self._mag.extend((item.t, *item.field))
            elif isinstance(item, PoseSample) and item.source == "vslam" and item.tracking:
                self._keep(item)
        self.duration = max(self._t - self._start, 0.0)
        self.mag = np.frombuffer(self._mag).reshape(-1, 4)  # time and field
        # Time and attitude by the raw gyro alone, in its own axes. The filter's has corrections in it.
        self.gyro = np.frombuffer(self._gyro).reshape(-1, 5)

    def _watching(self, t: float) -> bool:
        return not self.poses or t - self.poses[0].t < CAMERA_S

    def _keep(self, pose: PoseSample) -> None:
        if self._watching(pose.t) and (not self.poses or pose.t - self.poses[-1].t > POSE_PERIOD_S):
            self.poses.append(pose)

    def _integrate(self, sample: ImuSample) -> None:
        dt, self._start, self._t = min(sample.t - self._t, 1.0), min(self._start, sample.t), sample.t
        if not (self._watching(sample.t) and hypot(*sample.gyro) < self._largest_rate):
            return
        self._attitude = rotation.multiply(self._attitude, rotation.from_rotvec([rate * dt for rate in sample.gyro]))
        if not self._gyro or sample.t - self._gyro[-5] > GYRO_PERIOD_S:
            self._gyro.extend((sample.t, *self._attitude))
        if not self.poses and sample.t - self._gyro[0] > LEAD_S:
            del self._gyro[:5]
