# A four-arm roundabout, watched from two sides.
# Metres and degrees; x east, y north, z up. Yaw turns left from +x; positive pitch looks down.
format_version: 1
seed: 7           # varies the street, the traffic and the noise
duration_s: 10
rate_hz: 10

site:
  layout: roundabout

traffic:              # totals over all approaches
  vehicles_per_hour: 1500
  cyclists_per_hour: 80
  pedestrians_per_hour: 400

units:
  - name: north
    position_m: [17.5, 17.5]
    sensors:
      - {name: lidar, type: lidar, model: os1-64, height_m: 5, pitch_deg: 8, yaw_deg: -135}
  - name: south
    position_m: [-17.5, -17.5]
    sensors:
      - {name: lidar, type: lidar, model: os1-64, height_m: 5, pitch_deg: 8, yaw_deg: 45}
