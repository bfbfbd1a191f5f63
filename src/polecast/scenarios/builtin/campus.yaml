# An L-shaped campus road from the south gate to the east gate, with poles on one side.
# Metres and degrees; x east, y north, z up. Yaw turns left from +x; positive pitch looks down.
format_version: 1
seed: 7           # varies the street, the traffic and the noise
duration_s: 10
rate_hz: 10

site:
  layout: campus

traffic:              # totals over both directions
  vehicles_per_hour: 600
  cyclists_per_hour: 200
  pedestrians_per_hour: 900

units:
  - name: south
    position_m: [-7.2, -50]
    sensors:
      - {name: lidar, type: lidar, model: vlp32c, height_m: 4.5, pitch_deg: 8, yaw_deg: 0}
  - name: corner
    position_m: [0.2, -0.2]
    sensors:
      - {name: lidar, type: lidar, model: vlp32c, height_m: 4.5, pitch_deg: 8, yaw_deg: -45}
  - name: east
    position_m: [50, 7.2]
    sensors:
      - {name: lidar, type: lidar, model: vlp32c, height_m: 4.5, pitch_deg: 8, yaw_deg: -90}
