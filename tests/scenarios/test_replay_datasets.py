import csv
import gzip

import numpy as np
import pyproj
import pytest
from helpers import boxes_at, flat

import polecast
from polecast import PolecastError
from polecast.scenarios.shapes.library import ShapeLibrary
from polecast.scenarios.traffic.replay import companions, replay_tracks

INTERACTION = "track_id,frame_id,timestamp_ms,agent_type,x,y,vx,vy,psi_rad,length,width\n"
NGSIM = (
    "Vehicle_ID,Frame_ID,Total_Frames,Global_Time,Local_X,Local_Y,Global_X,Global_Y,"
    "v_length,v_Width,v_Class,Location\n"
)
IND = {
    "07_tracks.csv": "recordingId,trackId,frame,trackLifetime,xCenter,yCenter,heading,"
    "width,length\n"
    "7,0,50,0,10,-20,350,2.5,11\n7,0,75,25,20,-20,10,2.5,11\n"
    "7,1,50,0,3,-4,90,0,0\n7,1,75,25,3,-3,90,0,0\n",
    "07_tracksMeta.csv": "recordingId,trackId,initialFrame,class\n"
    "7,0,50,truck_bus\n7,1,50,pedestrian\n",
    "07_recordingMeta.csv": "recordingId,frameRate,latLocation,lonLocation,xUtmOrigin,yUtmOrigin\n"
    "7,25,50.78,6.07,293487.1,5629711.6\n",
}


def replay(tmp_path, files, **keys):
    """A scenario that replays the first of these files."""
    files = {"tracks.csv": files} if isinstance(files, str) else files
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    return flat(top={"traffic": {"replay": tmp_path / next(iter(files)), **keys}})


def plan(boxes):
    """x, y and yaw in degrees."""
    return np.column_stack([boxes.centre_m[:, :2], np.degrees(boxes.rpy_rad[:, 2])])


def near(rows, tolerance=1e-6):
    return pytest.approx(np.array(rows, dtype=float), abs=tolerance)


def test_interaction_comes_with_its_pedestrians_and_cyclists(tmp_path, caplog):
    people = "".join(
        f"P{k},{t},{100 + 1000 * t},pedestrian/bicycle,{k},{speed * t},0,{speed}\n"
        for k, speed in ((1, 1.4), (2, 5))
        for t in (0, 1)
    )
    files = {
        "vehicle_tracks_003.csv": INTERACTION
        + "4,1,100,car,1,2,0,0,0.5,4,1.8\n4,11,1100,car,11,2,0,0,0.5,4,1.8\n",
        "pedestrian_tracks_003.csv": INTERACTION.replace(",psi_rad,length,width", "") + people,
    }
    (boxes,) = boxes_at(replay(tmp_path, files), 0.5)
    assert boxes.class_name.tolist() == ["car", "pedestrian", "bicycle"]
    assert boxes.id.tolist() == [4, 5, 6]
    assert plan(boxes) == near([[6, 2, np.degrees(0.5)], [1, 0.7, 90], [2, 2.5, 90]])
    assert boxes.size_m[0, :2] == near([4, 1.8])
    assert "pedestrians from bicycles" in caplog.text
    assert companions(tmp_path / "vehicle_tracks_003.csv") == [tmp_path / list(files)[1]]


def test_interaction_cases_play_one_after_another(tmp_path):
    rows = [f"{c}.0,1,1,{ms},car,{10 * c},0,0,0,0,4,2\n" for c in (1, 2) for ms in (100, 4000)]
    first, second = boxes_at(replay(tmp_path, "case_id," + INTERACTION + "".join(rows)), 3.9, 4)
    assert (first.centre_m[:, 0].tolist(), second.centre_m[:, 0].tolist()) == ([10], [20])
    assert first.id != second.id


def test_sind_faces_by_yaw_and_names_the_classes_that_we_lack(tmp_path, caplog):
    text = "track_id,frame_id,timestamp_ms,agent_type,x,y,heading_rad,yaw_rad,length,width\n"
    text += "1,0,0,tricycle,5,5,2,1,2.6,1.1\n2,0,0,horse,9,5,2,1,2,1\n"
    (boxes,) = boxes_at(replay(tmp_path, text), 0)
    assert boxes.class_name.tolist() == ["motorcycle", "other"]
    assert boxes.rpy_rad[:, 2] == near([1, 1])
    assert "'horse' as other, 'tricycle' as motorcycle" in caplog.text


@pytest.mark.parametrize("name", ["interaction-tracks.csv", "sind-pedestrians.csv"])
def test_real_tracks_are_where_their_rows_say(real_data, name):
    path = real_data / "trajectories" / name
    rows = list(csv.DictReader(path.read_text().splitlines()))
    start_ms = min(float(row["timestamp_ms"]) for row in rows)
    rows = rows[5::37]
    times_s = [(float(row["timestamp_ms"]) - start_ms) / 1000 for row in rows]
    frames = boxes_at(flat(top={"traffic": {"replay": path}}), *times_s)
    speed_errors_mps = []
    for row, boxes in zip(rows, frames, strict=True):
        x, y, vx, vy = (float(row[key]) for key in ("x", "y", "vx", "vy"))
        k = np.hypot(*(boxes.centre_m[:, :2] - (x, y)).T).argmin()
        assert boxes.centre_m[k, :2] == near([x, y], 1e-4)
        assert boxes.class_name[k] == row["agent_type"]
        speed_errors_mps.append(np.hypot(*boxes.velocity_mps[k, :2]) - np.hypot(vx, vy))
    # The files' velocities check the clock. SinD's are filtered, and INTERACTION's test file
    # gives one car's the wrong sign, so only the median speed is compared.
    assert abs(np.median(speed_errors_mps)) < 0.1


def test_ind_reads_three_files(tmp_path):
    (boxes,) = boxes_at(replay(tmp_path, IND), 0.5)
    assert (boxes.class_name.tolist(), boxes.id.tolist()) == (["truck", "pedestrian"], [2, 1])
    assert plan(boxes) == near([[15, -20, 0], [3, -3.5, 90]])
    assert boxes.size_m[0, :2] == near([11, 2.5])
    assert (boxes.size_m[1] > 0.3).all()
    assert [path.name for path in companions(tmp_path / "07_tracks.csv")] == list(IND)[1:]


@pytest.mark.parametrize(("centre_deg", "placed"), [((50.78, 6.07), True), ((52.5, 13.4), False)])
def test_ind_lands_on_a_map_of_its_own_place(tmp_path, centre_deg, placed):
    local = pyproj.Proj(proj="tmerc", lat_0=centre_deg[0], lon_0=centre_deg[1], ellps="WGS84")

    class Map:
        def world_from_degrees(self, lat_deg, lon_deg):
            return np.column_stack(local(lon_deg, lat_deg))

    scenario = polecast.load_scenario(replay(tmp_path, IND))
    track = replay_tracks(scenario.traffic.replay, scenario, ShapeLibrary(scenario), 1, Map())[0]
    to_local = pyproj.Transformer.from_crs(32632, local.crs, always_xy=True)
    expected = to_local.transform(293497.1, 5629691.6) if placed else (10, -20)
    assert track.poses[0, :2] == near(expected, 0.005)
    # At this longitude, UTM's grid is turned 2.27 degrees from true north.
    assert np.degrees(track.poses[0, 3]) == pytest.approx(350 + 2.27 * placed, abs=0.01)


def test_highd_gives_a_corner_in_a_picture(tmp_path):
    files = {
        "01_tracks.csv": "frame,id,x,y,width,height,xVelocity,yVelocity\n"
        "1,1,100,20,4,2,30,3\n1,2,50,8,16,2.5,0,0.1\n",
        "01_tracksMeta.csv": "id,width,height,class,drivingDirection\n1,4,2,Car,2\n2,16,2,Truck,1",
        "01_recordingMeta.csv": "id,frameRate,upperLaneMarkings\n1,25,8.51;12.59;16.43\n",
    }
    (boxes,) = boxes_at(replay(tmp_path, files), 0)
    assert boxes.centre_m[:, :2] == near([[102, -21], [58, -9.25]])
    assert np.exp(1j * boxes.rpy_rad[:, 2]) == pytest.approx([np.exp(-1j * np.arctan(0.1)), -1])
    assert boxes.size_m[:, :2] == near([[4, 2], [16, 2.5]])


def ngsim_row(id, frame, y, code=2, start_ms=1118846980000, location="us-101"):
    clock = start_ms + 100 * frame
    return f"{id},{frame},11,{clock},10,{y},{6451000 + y},1873000,20,6,{code},{location}\n"


@pytest.mark.parametrize(
    "form", ["csv", "freeway", "street", "gzip", "grouped", "rounded", "seconds"]
)
def test_ngsim_gives_the_front_in_feet(tmp_path, form):
    rows = [ngsim_row(3, k, 100 + 5 * k, 3).split(",") for k in range(11)]
    for row in rows:
        ms = int(row[3])
        clocks = {"grouped": f'"{ms:,}"', "rounded": "1.11885E+12", "seconds": str(ms / 1000)}
        row[3] = clocks.get(form, row[3])
    text = NGSIM + "".join(map(",".join, rows))
    if others := {"freeway": 7, "street": 13}.get(form):
        text = "".join("  " + "   ".join([*row[:11], *"0" * others]) + "\n" for row in rows)
    scenario = replay(tmp_path, text)
    if form == "gzip":
        (tmp_path / "tracks.csv").write_bytes(gzip.compress(text.encode()))
    (boxes,) = boxes_at(scenario, 0.4)
    assert (boxes.id.tolist(), boxes.class_name.tolist()) == ([3], ["truck"])
    assert plan(boxes) == near([[3.048, 110 * 0.3048, 90]])
    assert [*boxes.size_m[0, :2], boxes.velocity_mps[0, 1]] == near([6.096, 1.8288, 15.24])


def test_ngsim_in_state_plane_coordinates(tmp_path):
    text = NGSIM + ngsim_row(1, 0, 0) + ngsim_row(1, 1, 5)
    offset_m = [-6451000 * 1200 / 3937, -1873000 * 1200 / 3937]
    scenario = replay(tmp_path, text, replay_format="NGSIM global", replay_offset_m=offset_m)
    assert plan(boxes_at(scenario, 0)[0]) == near([[-3.048, 0, 0]])


def test_the_combined_ngsim_file(tmp_path):
    early = [ngsim_row(1, k, 5 * k) for k in range(3)]
    late = [ngsim_row(1, k, 5 * k, 1, 1118847880000) for k in range(3)]
    elsewhere = ngsim_row(1, 0, 0, 3, 1113433136000, "i-80")
    text = NGSIM + "".join([*late, elsewhere, *early, *early])
    with pytest.raises(PolecastError, match="i-80 from 1113433136 .*us-101 from 1118846980 "):
        boxes_at(replay(tmp_path, text), 0)
    frames = boxes_at(replay(tmp_path, text, replay_start_s=1118846980), 0.1, 400, 900.1)
    assert [boxes.class_name.tolist() for boxes in frames] == [["car"], [], ["motorcycle"]]
    assert frames[0].id != frames[2].id


def test_a_queueing_ngsim_vehicle_does_not_spin(tmp_path):
    xy = np.column_stack([np.full(200, 10), np.clip(np.arange(200) - 100, 0, 50)])
    xy = xy + np.random.default_rng(0).normal(0, 0.2, xy.shape)
    rows = [f"1,{k},200,{100 * k},{x},{y},0,0,15,6,2,a\n" for k, (x, y) in enumerate(xy)]
    frames = boxes_at(replay(tmp_path, NGSIM + "".join(rows)), *np.arange(0, 19, 0.3))
    assert max(abs(plan(boxes)[0, 2] - 90) for boxes in frames) < 6


def test_start_and_offset_apply_to_our_own_csv(tmp_path, caplog):
    text = "time_s,id,x,y\n50,1,1000,0\n60,1,1010,0\n"
    (boxes,) = boxes_at(replay(tmp_path, text, replay_start_s=52, replay_offset_m=[-1000, 3]), 1)
    assert plan(boxes) == near([[3, 3, 0]])
    assert not caplog.text
    boxes_at(replay(tmp_path, text, replay_start_s=70), 0)
    assert "from 50 to 60 s" in caplog.text


def test_a_run_in_which_nobody_comes_near_is_told_when_they_do(tmp_path, caplog):
    rows = "1,0,5000,car,-900,0,0,0,0,4,2\n1,1,65000,car,0,0,0,0,0,4,2\n"
    boxes_at(replay(tmp_path, INTERACTION + rows), 0)
    assert "Set traffic.replay_start_s to 65" in caplog.text


def test_columns_that_a_dataset_does_not_have_are_named(tmp_path, caplog):
    boxes_at(replay(tmp_path, "track_id,timestamp_ms,agent_type,x,y,vx,z\n1,0,car,0,0,0,5"), 0)
    assert "not used: 'z'." in caplog.text


def test_our_own_csv_may_have_a_datasets_columns_too(tmp_path):
    text = "time_s,track_id,timestamp_ms,agent_type,x,y\n2,1,0,bus,0,0\n"
    assert [boxes.class_name.tolist() for boxes in boxes_at(replay(tmp_path, text), 0, 2)] == [
        [],
        ["car"],
    ]


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig"])
def test_a_dataset_that_a_spreadsheet_saved(tmp_path, encoding):
    scenario = replay(tmp_path, "")
    text = "Site 4\r\nTrack_ID;timestamp_ms;agent_type;x (cm);y\r\n1;100;Bus;150;2,5\r\n;;;;\r\n"
    (tmp_path / "tracks.csv").write_bytes(text.encode(encoding))
    assert plan(boxes_at(scenario, 0)[0]) == near([[1.5, 2.5, 0]])


@pytest.mark.parametrize(
    ("files", "keys", "message"),
    [
        (INTERACTION, {}, "no rows"),
        (INTERACTION + "1,1,0,car,ten,0,0,0,0,4,2", {}, "line 2, column 'x'"),
        (INTERACTION + "1,1,0,car,1,5,0,0,0,0,4,2", {}, "line 2: 12 values"),
        (INTERACTION + "1,1,0,car,1,0,0,0,0,4,2\n1,1,0,car,9,0,0,0,0,4,2", {}, "two different"),
        (INTERACTION, {"replay_format": "interactoin"}, "Did you mean 'interaction'"),
        (INTERACTION, {"replay_format": "ngsim"}, "no column named Vehicle_ID"),
        ({"07_tracks.csv": IND["07_tracks.csv"]}, {}, "needs 07_tracksMeta.csv"),
        ({"07_tracksMeta.csv": IND["07_tracksMeta.csv"]}, {}, "Give its tracks file"),
        (IND | {"07_tracksMeta.csv": "trackId,class\n0,car"}, {}, "no row for track 1"),
        (IND | {"07_recordingMeta.csv": "id,frameRate\n7,0"}, {}, "frameRate"),
        ("<routes/>", {}, "<routes>.*--fcd-output"),
        ("<fcd-export><timestep time='0'/></fcd-export>", {}, "no vehicle or person"),
        ("<fcd-export><timestep time='0'>", {}, "not valid XML"),
        ("<fcd-export><timestep time='0'>\n<vehicle id='a'/>", {}, "line 2: the attribute 'x'"),
    ],
    ids=range(14),
)
def test_bad_recordings(tmp_path, files, keys, message):
    with pytest.raises(PolecastError, match=message):
        boxes_at(replay(tmp_path, files, **keys), 0)
