# A multirotor climbs, flies patterns through a gust and a GNSS outage, and hovers.
platform: uav
imu: {vibration: 1.0}
gnss: {kind: ublox9, baud: 38400}
path:
  - {seconds: 5}
  - {seconds: 6, climb: 2}
  - {seconds: 10, speed: 6}
  - {seconds: 16, speed: 6, turn_rate: 0.4}
  - {seconds: 10, sideways: -4}
  - {seconds: 20, speed: 5, turn_rate: -0.3, climb: 0.5}
  - {seconds: 13}
faults:
  - {sensor: baro, kind: offset, start: 30, end: 32, size: 80}
  - {sensor: gnss, kind: outage, start: 45, end: 60}
