# A signalised T-junction whose stem leads south, watched from across the top.
# Metres and degrees; x east, y north, z up. Yaw turns left from +x; positive pitch looks down.
format_version: 1
seed: 7           # varies the street, the traffic and the noise
duration_s: 10
rate_hz: 10

site:
  layout: t-junction

traffic:              # totals over all approaches
  vehicles_per_hour: 1600
  cyclists_per_hour: 200
  pedestrians_per_hour: 600

units:
  - name: north
    position_m: [0, 11.8]
    sensors:
      - {name: lidar, type: lidar, model: pandar64, height_m: 5, pitch_deg: 6, yaw_deg: -90}
