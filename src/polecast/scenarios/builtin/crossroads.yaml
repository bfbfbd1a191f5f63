# A busy signalised crossroads, watched from two opposite corners.
# Metres and degrees; x east, y north, z up. Yaw turns left from +x; positive pitch looks down.
format_version: 1
seed: 7           # varies the street, the traffic and the noise
duration_s: 10
rate_hz: 10

site:
  layout: crossroads  # or t-junction, roundabout, highway, campus, straight, flat

traffic:              # totals over all approaches
  vehicles_per_hour: 2100
  cyclists_per_hour: 300
  pedestrians_per_hour: 900

units:                # each is a pole with any number of sensors
  - name: north
    position_m: [13.5, 13.5]
    sensors:
      - {name: lidar, type: lidar, model: os1-128, height_m: 6, pitch_deg: 10, yaw_deg: -135}
  - name: south
    position_m: [-13.5, -13.5]
    sensors:
      - {name: lidar, type: lidar, model: os1-128, height_m: 6, pitch_deg: 10, yaw_deg: 45}
