"""One agent: it senses, shares, keeps what it hears, and fuses. Both clocks run this same code."""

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
from polecast.perception.detector import MOST_IOU, Detector
from polecast.perception.network import STRIDE
from polecast.perception.pillars import build_pillars
from polecast.perception.sharing import CODE_STRIDE, trait_rows

T = TypeVar("T")
log = logging.getLogger(__name__)
STAGES = ("sense", "pack", "unpack", "fuse")
BANK_SIZE = 8  # messages from each sender
_TILE_CELLS = 8
_LEAST_SHARED_SCORE = 0.15
_TRUST, _TRUST_HALVES_S = 0.95, 0.5  # in another's box, beside one's own
_CLOCKS_DIFFER_NS = 50_000_000
_XYZI = np.dtype([(name, "<f4") for name in ("x", "y", "z", "intensity")])


@dataclass(frozen=True)
class AgentSettings:
    fusion: str
    compression: int
    window_s: float


@dataclass(eq=False)
class _Heard:
    pose: np.ndarray | None = None
    content: Any = None


class Agent:
    """`peers` says of each agent that it listens to whether that is on a vehicle."""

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
        self.bank: dict[str, dict[int, _Heard]] = {name: {} for name in peers}
        self.seconds = dict.fromkeys(STAGES, 0.0)  # by stage
        self.refused = 0

    @torch.no_grad()
    def share(self, scan: AgentCloud) -> tuple[Message, Message] | None:
        """Its pose, and what its fusion sends."""
        if (fusion := self._settings.fusion) == "none":
            return None
        header = header_message(scan.stamp_ns, f"{scan.name}/aligned", 1)
        if fusion == "early":
            points = np.ascontiguousarray(scan.xyzi).view(_XYZI).ravel()
            message = self._once(
                scan, "pack", fusion, lambda: cloud_message(header, points, as_lgsvl=False)
            )
        elif fusion == "late":
            boxes = self._own_boxes(scan)
            message = self._once(
                scan,
                "pack",
                fusion,
                lambda: markers_message(header, boxes[boxes.score >= _LEAST_SHARED_SCORE]),
            )
        else:
            features = self._features(scan)
            codec = self._network.sharing.codec(self._settings.compression)
            message = self._once(
                scan,
                "pack",
                codec,
                lambda: messages.features_message(
                    header, codec.encode(features)[0].byte().cpu().numpy()
                ),
            )
        return messages.pose_message(
            {**header, "frame_id": WORLD_FRAME}, scan.world_from_aligned
        ), message

    def receive(self, sender: str, message: Message, *, is_pose: bool) -> None:
        """A malformed message costs only itself."""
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
        own = self.bank[sender]
        setattr(own.setdefault(stamp_ns, _Heard()), "pose" if is_pose else "content", content)
        while len(own) > BANK_SIZE:
            del own[next(iter(own))]

    @torch.no_grad()
    def perceive(self, scan: AgentCloud) -> tuple[Boxes, list[float]]:
        """Candidates in the sensor's own frame, and the age of each message that went into them."""
        fusion, heard = self._settings.fusion, self._newest(scan.stamp_ns)
        self._once(scan, "sense", "made", lambda: None)
        if not heard:
            boxes = self._own_boxes(scan)
        elif fusion == "late":
            boxes = self._late(scan, self._own_boxes(scan), heard)
        elif fusion == "early":
            boxes = self._early(scan, heard)
        else:
            boxes = self._intermediate(scan, self._features(scan), heard)
        return boxes.transformed(invert(scan.aligned_from_sensor)), [
            age_s for _, age_s, _, _ in heard
        ]

    def _newest(self, stamp_ns: int) -> list[tuple[str, float, np.ndarray, Any]]:
        """Each peer's name, age, pose and content, for its newest whole message in the window."""
        found = []
        for name, own in self.bank.items():
            usable = [
                at_ns
                for at_ns, one in own.items()
                if one.pose is not None
                and one.content is not None
                and -_CLOCKS_DIFFER_NS <= stamp_ns - at_ns <= self._settings.window_s * 1e9
            ]
            if usable and (one := own[max(usable)]).pose is not None:
                found.append((name, (stamp_ns - max(usable)) / 1e9, one.pose, one.content))
        return found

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

    def _late(self, scan: AgentCloud, own: Boxes, heard: list[Any]) -> Boxes:
        with self._timed("fuse"):
            parts = [own]
            for _, age_s, pose, boxes in heard:
                boxes = boxes.transformed(invert(scan.world_from_aligned) @ pose)
                parts.append(
                    replace(
                        boxes, score=boxes.score * _TRUST * 0.5 ** (abs(age_s) / _TRUST_HALVES_S)
                    )
                )
            boxes = Boxes.concatenate(parts)
            return boxes[suppress(upright(boxes), boxes.score, MOST_IOU)]

    def _early(self, scan: AgentCloud, heard: list[Any]) -> Boxes:
        with self._timed("fuse"):
            clouds = [scan.xyzi]
            for _, _, pose, xyzi in heard:
                ours_from_theirs = (invert(scan.world_from_aligned) @ pose).astype(np.float32)
                clouds.append(
                    np.column_stack([transform_points(ours_from_theirs, xyzi[:, :3]), xyzi[:, 3]])
                )
            return self._boxes(
                scan, self._network.head(self._encoded(scan, np.concatenate(clouds)))
            )

    def _intermediate(self, scan: AgentCloud, own: torch.Tensor, heard: list[Any]) -> Boxes:
        sharing, side = self._network.sharing, self._cells // STRIDE
        stack = own.new_zeros(1, len(heard) + 1, side, side, own.shape[1])
        present = torch.zeros(stack.shape[:-1], dtype=torch.bool, device=own.device)
        stack[0, 0], present[0, 0] = own[0].permute(1, 2, 0), True
        with self._timed("unpack"):
            for k, (_, _, pose, code) in enumerate(heard, 1):
                apart_m = self._corner_m(pose) - self._corner_m(scan.world_from_aligned)
                shift = np.round(apart_m / self._cell_m / STRIDE).astype(int).clip(-side, side)
                ours, theirs = (
                    tuple(slice(max(s, 0), side + min(s, 0)) for s in sign * shift)
                    for sign in (1, -1)
                )
                levels = own.new_tensor(code)[None].contiguous(memory_format=torch.channels_last)
                decoded = (
                    sharing.codec(self._settings.compression).decode(levels)[0].permute(1, 2, 0)
                )
                stack[0, k][ours], present[0, k][ours] = decoded[theirs], True
        with self._timed("fuse"):
            kinds = [self._on_vehicle, *(self._peers[name] for name, *_ in heard)]
            traits = trait_rows(kinds, [0.0, *(age_s for _, age_s, *_ in heard)])[None].to(
                own.device
            )
            return self._boxes(scan, sharing.fuser(self._settings.fusion)(stack, present, traits))

    def _corner_m(self, world_from_aligned: np.ndarray) -> np.ndarray:
        """In the world, of the grid of an agent that stands there. All grids share one lattice."""
        tile_m = _TILE_CELLS * self._cell_m
        return (
            np.round(world_from_aligned[:2, 3] / tile_m) * tile_m - self._cells * self._cell_m / 2
        )

    def _own_corner_m(self, scan: AgentCloud) -> np.ndarray:
        return self._corner_m(scan.world_from_aligned) - scan.world_from_aligned[:2, 3]

    def _encoded(self, scan: AgentCloud, xyzi: np.ndarray) -> torch.Tensor:
        most = self._detector.config.preset.pillar_points
        return self._network.features(
            [
                build_pillars(
                    xyzi, tuple(self._own_corner_m(scan)), (self._cells,) * 2, self._cell_m, most
                )
            ]
        )

    def _boxes(self, scan: AgentCloud, outputs: torch.Tensor) -> Boxes:
        return self._detector.boxes(outputs[0].cpu(), self._own_corner_m(scan))

    def _features(self, scan: AgentCloud) -> torch.Tensor:
        return self._once(scan, "sense", "features", lambda: self._encoded(scan, scan.xyzi))

    def _own_boxes(self, scan: AgentCloud) -> Boxes:
        features = self._features(scan)
        return self._once(
            scan, "sense", "boxes", lambda: self._boxes(scan, self._network.head(features))
        )

    def _once(self, scan: AgentCloud, stage: str, what: Hashable, work: Callable[[], T]) -> T:
        """The work is done once for a scan, and charged once to each agent that needs it."""
        if what not in scan.kept:
            started_s = time.perf_counter()
            scan.kept[what] = work(), time.perf_counter() - started_s
        if (id(self), what) not in scan.kept:
            scan.kept[id(self), what] = None, 0.0
            self.seconds[stage] += scan.kept[what][1]
        return scan.kept[what][0]

    @contextlib.contextmanager
    def _timed(self, stage: str) -> Iterator[None]:
        started_s = time.perf_counter()
        yield
        self.seconds[stage] += time.perf_counter() - started_s
