# Three lanes each way along x, with a mast that looks up and down the road.
# Metres and degrees; x east, y north, z up. Yaw turns left from +x; positive pitch looks down.
format_version: 1
seed: 7           # varies the street, the traffic and the noise
duration_s: 10
rate_hz: 10

site:
  layout: highway
  radius_m: 320       # how far the scenery reaches

traffic:              # totals over both directions
  vehicles_per_hour: 7000
  warmup_s: 40
  mix: {hatchback: 18, saloon: 26, suv: 22, van: 12, box-truck: 6, lorry-with-trailer: 10, bus: 2, motorcycle: 2}

units:
  - name: mast
    position_m: [0, -16]
    sensors:
      - {name: east, type: lidar, model: solid-state, height_m: 8, pitch_deg: 12, yaw_deg: 35}
      - {name: west, type: lidar, model: solid-state, height_m: 8, pitch_deg: 12, yaw_deg: 145}
