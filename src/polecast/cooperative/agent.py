"""Implements one agent, which detects, shares and fuses, on the simulated clock or live.

The fusion strategies are late (boxes), early (point clouds, as in Cooper; Chen et al., 2019) and
intermediate (bird's-eye-view features, as in F-Cooper; Chen et al., 2019).
"""

import contextlib
import logging
import time
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch

from polecast.bridge.messages.clouds import cloud_message, read_cloud
from polecast.bridge.messages.common import Message, header_message, parsing, read_header
from polecast.bridge.messages.scene import WORLD_FRAME, markers_message
from polecast.cooperative import messages
from polecast.cooperative.agent_cloud import AgentCloud
from polecast.core.errors import PolecastError
from polecast.core.geometry.boxes import Boxes
from polecast.core.geometry.overlap import suppress, upright
from polecast.core.geometry.pose import invert, transform_points
from polecast.core.points import standard_points
from polecast.perception.decoding import STRIDE
from polecast.perception.detector import Detector
from polecast.perception.inference import NMS_IOU
from polecast.perception.pillars import build_pillars
from polecast.perception.sharing import CODE_STRIDE, agent_attributes

T = TypeVar("T")
log = logging.getLogger(__name__)
STEPS = ("sense", "pack", "unpack", "fuse")
BANK_SIZE = 8  # messages from each sender
_TILE_CELLS = 8
_MIN_SHARED_SCORE = 0.15
_PEER_WEIGHT, _PEER_HALF_LIFE_S = 0.95, 0.5  # these scale the scores of received boxes
_CLOCKS_DIFFER_NS = 50_000_000
_INTENSITY = 3  # the column after x, y and z
_XYZI = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity")])


@dataclass(frozen=True)
class AgentSettings:
    """The fusion strategy, the feature compression ratio, and the maximum age of a message."""

    fusion: str
    compression: int
    window_s: float


@dataclass(eq=False)
class _Received:
    pose: np.ndarray | None = None
    content: Any = None


class Agent:
    """One agent. `peers` maps each agent that it receives from to whether that is on a vehicle."""

    def __init__(
        self,
        detector: Detector,
        settings: AgentSettings,
        on_vehicle: bool,
        peers: Mapping[str, bool],
    ) -> None:
        self._detector = detector
        self._settings = settings
        self._on_vehicle = on_vehicle
        self._peers = peers
        self._network, self._cell_m = detector.network.eval(), detector.config.preset.cell_m
        self._cells = 16 * int(
            np.ceil((2 * detector.config.range_m / self._cell_m + _TILE_CELLS) / 16)
        )
        self.bank: dict[str, dict[int, _Received]] = {name: {} for name in peers}
        self.seconds = dict.fromkeys(STEPS, 0.0)  # by processing step
        self.refused = 0

    @torch.no_grad()
    def share(self, cloud: AgentCloud) -> tuple[Message, Message] | None:
        """Return the pose message and the data message to send, or None without fusion."""
        if (fusion := self._settings.fusion) == "none":
            return None
        header = header_message(cloud.stamp_ns, f"{cloud.name}/aligned", 1)
        if fusion == "early":
            points = np.ascontiguousarray(cloud.xyzi).view(_XYZI).ravel()
            message = self._cached(
                cloud, "pack", fusion, lambda: cloud_message(header, points, as_lgsvl=False)
            )
        elif fusion == "late":
            boxes = self._ego_boxes(cloud)
            message = self._cached(
                cloud,
                "pack",
                fusion,
                lambda: markers_message(header, boxes[boxes.score >= _MIN_SHARED_SCORE]),
            )
        else:
            features = self._features(cloud)
            codec = self._network.sharing.codec(self._settings.compression)
            message = self._cached(
                cloud,
                "pack",
                codec,
                lambda: messages.features_message(
                    header, codec.encode(features)[0].byte().cpu().numpy()
                ),
            )
        return messages.pose_message(
            {**header, "frame_id": WORLD_FRAME}, cloud.world_from_aligned
        ), message

    def receive(self, sender: str, message: Message, *, is_pose: bool) -> None:
        """Store a message in the bank. A malformed message is counted and dropped."""
        fusion = self._settings.fusion
        try:
            with self._timed("unpack"), parsing(f"a message from {sender}"):
                stamp_ns = read_header(
                    message["markers"][0] if fusion == "late" and not is_pose else message
                )[0]
                content = messages.read_pose(message) if is_pose else self._unpacked(message)
        except PolecastError as error:
            if not self.refused:
                log.warning("%s Such messages are dropped.", error)
            self.refused += 1
            return
        messages_by_stamp = self.bank[sender]
        setattr(
            messages_by_stamp.setdefault(stamp_ns, _Received()),
            "pose" if is_pose else "content",
            content,
        )
        while len(messages_by_stamp) > BANK_SIZE:
            del messages_by_stamp[next(iter(messages_by_stamp))]

    @torch.no_grad()
    def perceive(self, cloud: AgentCloud) -> tuple[Boxes, list[float]]:
        """Return detections in the sensor's frame, and the age in seconds of each fused message."""
        fusion, received = self._settings.fusion, self._newest(cloud.stamp_ns)
        self._cached(cloud, "sense", "made", lambda: None)
        if not received:
            boxes = self._ego_boxes(cloud)
        elif fusion == "late":
            boxes = self._late(cloud, self._ego_boxes(cloud), received)
        elif fusion == "early":
            boxes = self._early(cloud, received)
        else:
            boxes = self._intermediate(cloud, self._features(cloud), received)
        return boxes.transformed(invert(cloud.aligned_from_sensor)), [
            age_s for _, age_s, _, _ in received
        ]

    def _newest(self, stamp_ns: int) -> list[tuple[str, float, np.ndarray, Any]]:
        """Return each peer's name, age, pose and content, from its newest complete message."""
        newest = []
        for name, messages_by_stamp in self.bank.items():
            usable = [
                at_ns
                for at_ns, entry in messages_by_stamp.items()
                if entry.pose is not None
                and entry.content is not None
                and -_CLOCKS_DIFFER_NS <= stamp_ns - at_ns <= self._settings.window_s * 1e9
            ]
            if usable and (entry := messages_by_stamp[max(usable)]).pose is not None:
                newest.append((name, (stamp_ns - max(usable)) / 1e9, entry.pose, entry.content))
        return newest

    def _unpacked(self, message: Message) -> Any:
        if self._settings.fusion == "late":
            return messages.read_markers(message)
        if self._settings.fusion == "early":
            points = standard_points(read_cloud(message))
            return np.column_stack(
                [points["x"], points["y"], points["z"], points["intensity"].clip(0, 1)]
            )
        side = self._cells // STRIDE // CODE_STRIDE
        return messages.read_features(
            message, (self._network.sharing.codec(self._settings.compression).width, side, side)
        )

    def _late(self, cloud: AgentCloud, ego_boxes: Boxes, received: list[Any]) -> Boxes:
        with self._timed("fuse"):
            parts = [ego_boxes]
            for _, age_s, pose, boxes in received:
                boxes = boxes.transformed(invert(cloud.world_from_aligned) @ pose)
                parts.append(
                    replace(
                        boxes,
                        score=boxes.score * _PEER_WEIGHT * 0.5 ** (abs(age_s) / _PEER_HALF_LIFE_S),
                    )
                )
            boxes = Boxes.concatenate(parts)
            return boxes[suppress(upright(boxes), boxes.score, NMS_IOU)]

    def _early(self, cloud: AgentCloud, received: list[Any]) -> Boxes:
        with self._timed("fuse"):
            clouds = [cloud.xyzi]
            for _, _, pose, xyzi in received:
                ego_from_sender = (invert(cloud.world_from_aligned) @ pose).astype(np.float32)
                clouds.append(
                    np.column_stack(
                        [transform_points(ego_from_sender, xyzi[:, :3]), xyzi[:, _INTENSITY]]
                    )
                )
            return self._boxes(
                cloud, self._network.head(self._encoded(cloud, np.concatenate(clouds)))
            )

    def _intermediate(
        self, cloud: AgentCloud, ego_features: torch.Tensor, received: list[Any]
    ) -> Boxes:
        sharing, side = self._network.sharing, self._cells // STRIDE
        stack = ego_features.new_zeros(1, len(received) + 1, side, side, ego_features.shape[1])
        present = torch.zeros(stack.shape[:-1], dtype=torch.bool, device=ego_features.device)
        stack[0, 0], present[0, 0] = ego_features[0].permute(1, 2, 0), True
        with self._timed("unpack"):
            for k, (_, _, pose, code) in enumerate(received, 1):
                apart_m = self._corner_m(pose) - self._corner_m(cloud.world_from_aligned)
                shift = np.round(apart_m / self._cell_m / STRIDE).astype(int).clip(-side, side)
                ego_cells, sender_cells = (
                    tuple(slice(max(s, 0), side + min(s, 0)) for s in sign * shift)
                    for sign in (1, -1)
                )
                levels = ego_features.new_tensor(code)[None].contiguous(
                    memory_format=torch.channels_last
                )
                decoded = (
                    sharing.codec(self._settings.compression).decode(levels)[0].permute(1, 2, 0)
                )
                stack[0, k][ego_cells], present[0, k][ego_cells] = decoded[sender_cells], True
        with self._timed("fuse"):
            kinds = [self._on_vehicle, *(self._peers[name] for name, *_ in received)]
            traits = agent_attributes(kinds, [0.0, *(age_s for _, age_s, *_ in received)])[None].to(
                ego_features.device
            )
            return self._boxes(cloud, sharing.fuser(self._settings.fusion)(stack, present, traits))

    def _corner_m(self, world_from_aligned: np.ndarray) -> np.ndarray:
        """Return the corner of an agent's grid in the world frame. All grids share a lattice."""
        tile_m = _TILE_CELLS * self._cell_m
        return (
            np.round(world_from_aligned[:2, 3] / tile_m) * tile_m - self._cells * self._cell_m / 2
        )

    def _ego_corner_m(self, cloud: AgentCloud) -> np.ndarray:
        return self._corner_m(cloud.world_from_aligned) - cloud.world_from_aligned[:2, 3]

    def _encoded(self, cloud: AgentCloud, xyzi: np.ndarray) -> torch.Tensor:
        max_points = self._detector.config.preset.pillar_points
        return self._network.features(
            [
                build_pillars(
                    xyzi,
                    tuple(self._ego_corner_m(cloud)),
                    (self._cells,) * 2,
                    self._cell_m,
                    max_points,
                )
            ]
        )

    def _boxes(self, cloud: AgentCloud, outputs: torch.Tensor) -> Boxes:
        return self._detector.boxes(outputs[0].cpu(), self._ego_corner_m(cloud))

    def _features(self, cloud: AgentCloud) -> torch.Tensor:
        return self._cached(cloud, "sense", "features", lambda: self._encoded(cloud, cloud.xyzi))

    def _ego_boxes(self, cloud: AgentCloud) -> Boxes:
        features = self._features(cloud)
        return self._cached(
            cloud, "sense", "boxes", lambda: self._boxes(cloud, self._network.head(features))
        )

    def _cached(self, cloud: AgentCloud, step: str, what: Hashable, work: Callable[[], T]) -> T:
        """Do the work once for a cloud, and add its time once to each agent that needs it."""
        if what not in cloud.cache:
            started_s = time.perf_counter()
            cloud.cache[what] = work(), time.perf_counter() - started_s
        if (id(self), what) not in cloud.cache:
            cloud.cache[id(self), what] = None, 0.0
            self.seconds[step] += cloud.cache[what][1]
        return cloud.cache[what][0]

    @contextlib.contextmanager
    def _timed(self, step: str) -> Iterator[None]:
        started_s = time.perf_counter()
        yield
        self.seconds[step] += time.perf_counter() - started_s
