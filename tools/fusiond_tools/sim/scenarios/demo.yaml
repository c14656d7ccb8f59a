# A rover's minute: a magnet passes, GNSS drops out, and the SLAM loses its map.
platform: rover
gnss: {lever_arm: [-0.3, 0.0, -0.5]}
vslam: {lever_arm: [0.4, 0.0, -0.3]}
path:
  - {seconds: 4}
  - {seconds: 6, speed: 5}
  - {seconds: 8, speed: 5, turn_rate: 0.2}
  - {seconds: 8, speed: 8}
  - {seconds: 10, speed: 4, turn_rate: 0.3}
  - {seconds: 8, speed: 7, turn_rate: -0.1}
  - {seconds: 10, speed: 5, turn_rate: 0.25}
  - {seconds: 6}
faults:
  - {sensor: mag, kind: offset, start: 15, end: 22, size: [0.25, -0.2, 0.1]}
  - {sensor: gnss, kind: outage, start: 27, end: 47}
  - {sensor: vslam, kind: new_map, start: 38, end: 43, size: 2.5}
