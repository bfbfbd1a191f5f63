"""The fields of the message types that ROS itself does not ship."""

_HEADER = "std_msgs/Header header"
_POSE = "geometry_msgs/PoseWithCovariance pose_with_covariance"
_TWIST = "geometry_msgs/TwistWithCovariance twist_with_covariance"
_ACCELERATION = "geometry_msgs/AccelWithCovariance acceleration_with_covariance"
_AVAILABILITY = "uint8 orientation_availability"
_COMMON = {
    "tf2_msgs/TFMessage": ["geometry_msgs/TransformStamped[] transforms"],
    "unique_identifier_msgs/UUID": ["uint8[16] uuid"],
    "polecast_msgs/Features": [_HEADER, "std_msgs/UInt8MultiArray bev"],
    "lgsvl_msgs/BoundingBox3D": ["geometry_msgs/Pose position", "geometry_msgs/Vector3 size"],
    "lgsvl_msgs/Detection3D": [
        _HEADER,
        "uint32 id",
        "string label",
        "float32 score",
        "lgsvl_msgs/BoundingBox3D bbox",
        "geometry_msgs/Twist velocity",
    ],
    "lgsvl_msgs/Detection3DArray": [_HEADER, "lgsvl_msgs/Detection3D[] detections"],
    "derived_object_msgs/Object": [
        _HEADER,
        "uint32 id",
        "uint8 detection_level",
        "bool object_classified",
        "geometry_msgs/Pose pose",
        "geometry_msgs/Twist twist",
        "geometry_msgs/Accel accel",
        "geometry_msgs/Polygon polygon",
        "shape_msgs/SolidPrimitive shape",
        "uint8 classification",
        "uint8 classification_certainty",
        "uint32 classification_age",
    ],
    "derived_object_msgs/ObjectArray": [_HEADER, "derived_object_msgs/Object[] objects"],
    "vision_msgs/BoundingBox3D": ["geometry_msgs/Pose center", "geometry_msgs/Vector3 size"],
    "vision_msgs/Detection3DArray": [_HEADER, "vision_msgs/Detection3D[] detections"],
}


def type_texts(ros: int) -> dict[str, str]:
    """Return the `.msg` text of each type, as ROS 1 Noetic or ROS 2 Humble has it."""
    fields = _COMMON | _vision(ros)
    if ros == 2:
        fields |= _raw_packets()
    fields |= _autoware("autoware_perception_msgs", [_TWIST, _ACCELERATION, _AVAILABILITY])
    fields |= _autoware("autoware_auto_perception_msgs", [_AVAILABILITY, _TWIST, _ACCELERATION])
    return {name.replace("/", "/msg/"): "\n".join(lines) for name, lines in fields.items()}


def _raw_packets() -> dict[str, list[str]]:
    """The LiDAR drivers' packets, since ROS 2 bags from before Iron hold no definitions."""
    stamp = "builtin_interfaces/Time stamp"
    size = "uint32 size"
    scans = [
        ("velodyne_msgs", "VelodyneScan", "VelodynePacket", [stamp, "uint8[1206] data"]),
        ("pandar_msgs", "PandarScan", "PandarPacket", [stamp, "uint8[1500] data", size]),
        ("hesai_lidar", "PandarScan", "PandarPacket", [stamp, "uint8[] data", size]),
        ("hesai_ros_driver", "UdpFrame", "UdpPacket", [stamp, "uint8[] data", size]),
        ("nebula_msgs", "NebulaPackets", "NebulaPacket", [stamp, "uint8[] data"]),
    ]
    fields = {}
    for package, scan, packet, packet_fields in scans:
        fields[f"{package}/{packet}"] = packet_fields
        fields[f"{package}/{scan}"] = [_HEADER, f"{package}/{packet}[] packets"]
    for package in ("ouster_ros", "ouster_msgs", "ouster_sensor_msgs"):
        fields[f"{package}/PacketMsg"] = ["uint8[] buf"]
    return fields


def _vision(ros: int) -> dict[str, list[str]]:
    hypothesis = ["int64 id" if ros == 1 else "string class_id", "float64 score"]
    return {
        "vision_msgs/ObjectHypothesis": hypothesis,
        "vision_msgs/ObjectHypothesisWithPose": [
            *(hypothesis if ros == 1 else ["vision_msgs/ObjectHypothesis hypothesis"]),
            "geometry_msgs/PoseWithCovariance pose",
        ],
        "vision_msgs/Detection3D": [
            _HEADER,
            "vision_msgs/ObjectHypothesisWithPose[] results",
            "vision_msgs/BoundingBox3D bbox",
            "sensor_msgs/PointCloud2 source_cloud" if ros == 1 else "string id",
        ],
    }


def _autoware(package: str, tracked_motion: list[str]) -> dict[str, list[str]]:
    """Autoware's two packages differ only in the order of a tracked object's motion."""
    fields = {
        "ObjectClassification": ["uint8 label", "float32 probability"],
        "Shape": [
            "uint8 type",
            "geometry_msgs/Polygon footprint",
            "geometry_msgs/Vector3 dimensions",
        ],
        "DetectedObjectKinematics": [
            _POSE,
            "bool has_position_covariance",
            _AVAILABILITY,
            _TWIST,
            "bool has_twist",
            "bool has_twist_covariance",
        ],
        "TrackedObjectKinematics": [_POSE, *tracked_motion, "bool is_stationary"],
    }
    for kind, id in (("Detected", []), ("Tracked", ["unique_identifier_msgs/UUID object_id"])):
        fields[f"{kind}Object"] = [
            *id,
            "float32 existence_probability",
            f"{package}/ObjectClassification[] classification",
            f"{package}/{kind}ObjectKinematics kinematics",
            f"{package}/Shape shape",
        ]
        fields[f"{kind}Objects"] = [_HEADER, f"{package}/{kind}Object[] objects"]
    return {f"{package}/{name}": lines for name, lines in fields.items()}
