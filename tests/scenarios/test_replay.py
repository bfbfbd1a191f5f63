import numpy as np
import pytest
from helpers import boxes_at, flat

from polecast import PolecastError


def replay(tmp_path, text):
    (tmp_path / "tracks.csv").write_text(text)
    return flat(top={"traffic": {"replay": tmp_path / "tracks.csv"}})


def test_replay_interpolates_and_keeps_ids(tmp_path):
    scenario = replay(
        tmp_path,
        "time_s,id,class,x,y,yaw_deg,length\n2,41,Bus,-20,0,-170,12\n0,41,Bus,0,0,170,12\n"
        "1,7,pedestrian,3,3,,\n3,7,pedestrian,3,5,,\n",
    )
    start, middle, last, late = boxes_at(scenario, 0, 1, 2, 2.5)
    assert [b.id.tolist() for b in (start, middle, last, late)] == [[41], [41, 7], [41, 7], [7]]
    assert (middle.class_name[0], middle.size_m[0, 0], middle.centre_m[0, 0]) == ("bus", 12, -10)
    assert np.cos(middle.rpy_rad[0, 2]) == pytest.approx(-1)
    assert (late.rpy_rad[0, 2], late.velocity_mps[0, 1]) == pytest.approx((np.pi / 2, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s,id,x,y,yaw\n0,1,0,0,0", "yaw_deg or yaw_rad"),
        ("time_s,id,x,y\n0,1,0,0\n0,1,2,2", "line 3.*already"),
        ("time_s,id,x,y,class\n0,1,0,0,carr", "Did you mean 'car'"),
        ("time_s,id,x,y,width\n0,1,0,0,0", "column 'width'"),
        ("time_s,id,x,y\n", "no rows"),
    ],
)
def test_bad_replays(tmp_path, text, message):
    with pytest.raises(PolecastError, match=message):
        boxes_at(replay(tmp_path, text), 0)


def test_a_replay_faces_along_each_leg_at_any_rate(tmp_path):
    rows = [
        "0,1,0,10",
        "5,1,50,10",
        "10,1,50,60",
        *(f"{k / 100},2,9,{k * 0.004}" for k in range(999)),
    ]
    early, late = boxes_at(replay(tmp_path, "\n".join(["time_s,id,x,y", *rows])), 4, 6)
    assert np.degrees([*early.rpy_rad[:, 2], *late.rpy_rad[:, 2]]) == pytest.approx([0, 90, 90, 90])


def test_a_replay_that_would_mislead_warns(tmp_path, caplog):
    boxes_at(replay(tmp_path, "time_s,id,x,y,lenght\n36000,1,690000,0,12"), 0)
    assert all(text in caplog.text for text in ("mean 'length'", "from frame 0", "690000 m from"))


def test_units_in_the_header_are_converted(tmp_path):
    text = "time (msec),id,x (US ft),y (US ft)\n0,1,100,0\n1000,1,130,0\n"
    (boxes,) = boxes_at(replay(tmp_path, text), 0)
    assert (boxes.centre_m[0, 0], boxes.velocity_mps[0, 0]) == pytest.approx((30.48006, 9.144018))
