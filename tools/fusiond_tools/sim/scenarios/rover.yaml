# Ten minutes of streets with no faults, and with errors for `fusionctl calibrate` to find.
platform: rover
mag: {hard_iron: [0.06, -0.04, 0.0]}
gnss: {latency: 0.25}
wheel: {scale: 1.04}
repeat: 11
path:
  - {seconds: 3}
  - {seconds: 10, speed: 8}
  - {seconds: 12, speed: 4, turn_rate: 0.4}
  - {seconds: 8, speed: 7, climb: 0.6}
  - {seconds: 12, speed: 4, turn_rate: -0.4}
  - {seconds: 8, speed: 7, climb: -0.6}
