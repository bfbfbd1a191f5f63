"""Tells a Velodyne's model and calibration from its first packets."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from polecast.core.errors import PolecastError
from polecast.core.files.text import read_text
from polecast.core.optional import require

log = logging.getLogger(__name__)
_STRONGEST, _LAST, _DUAL = 0x37, 0x38, 0x39
# In these two modes a VLS-128 sends three blocks for each bank of lasers. The first two are those
# of dual returns.
_TRIPLE = 0x3A
_DUAL_WITH_CONFIDENCE = 0x3B
_VLS128_BYTE = 0xA1
_BLOCK_BYTES = 100


@dataclass(frozen=True)
class _Product:
    name: str
    decoder_name: str
    byte: int  # the last of a packet
    columns: int  # in a packet of single returns
    interval_us: float  # between such packets


_VLP16 = _Product("VLP-16", "VLP16", 0x22, 24, 1327.1)
_HDL32E = _Product("HDL-32E", "HDL32E", 0x21, 12, 553.0)
_PRODUCTS = {
    product.byte: product
    for product in (
        _VLP16,
        _HDL32E,
        _Product("VLP-32A or VLP-32B", "VLP32B", 0x23, 12, 663.6),
        _Product("Puck Hi-Res", "PuckHiRes", 0x24, 24, 1327.1),
        _Product("VLP-32C", "VLP32C", 0x28, 12, 663.6),
        _Product("VLS-128", "VLS128", _VLS128_BYTE, 3, 166.7),
    )
}


@dataclass(frozen=True)
class VelodyneModel:
    """A model, with what velodyne-decoder needs to read it."""

    name: str
    decoder_model: Any
    calibration: Any
    is_dual: bool
    columns_per_packet: int
    product_byte: int | None  # None for an HDL-64E, whose last bytes hold its status

    def corrected(self, payload: bytes) -> bytes:
        """Return the packet in a form that velodyne-decoder reads rightly.

        Old firmware lacks a true return mode and product byte, and the library would take the
        third blocks of a VLS-128 for returns.
        """
        if self.product_byte is None:
            return payload
        if self.product_byte == _VLS128_BYTE and _has_three_blocks_a_bank(payload):
            payload = _without_third_blocks(payload)
        mode = _DUAL if self.is_dual else _LAST if payload[-2] == _LAST else _STRONGEST
        return payload[:-2] + bytes([mode, self.product_byte])


def _has_three_blocks_a_bank(payload: bytes) -> bool:
    return payload[1:400:_BLOCK_BYTES] == b"\xee\xee\xee\xdd"


def _without_third_blocks(payload: bytes) -> bytes:
    """Lay the packet out as dual returns: two blocks for each bank, and four empty blocks."""
    banks_at = range(0, 12 * _BLOCK_BYTES, 3 * _BLOCK_BYTES)
    pairs = b"".join(payload[at : at + 2 * _BLOCK_BYTES] for at in banks_at)
    return pairs + bytes(4 * _BLOCK_BYTES) + payload[12 * _BLOCK_BYTES :]


def is_hdl64e(payload: bytes) -> bool:
    """Return whether a packet's blocks alternate between two banks of lasers."""
    return payload[1:1200:100] == b"\xee\xdd" * 6


def returns_named(payload: bytes) -> int | None:
    """Return how many returns a packet's last two bytes promise, or None if they do not say."""
    mode, product_byte = payload[-2:]
    if product_byte not in _PRODUCTS or is_hdl64e(payload):
        return None
    if mode in (_DUAL, _TRIPLE, _DUAL_WITH_CONFIDENCE):
        return 2
    return 1 if mode in (_STRONGEST, _LAST) else None


def identify(
    name: str, payloads: Sequence[bytes], interval_us: float, calibration_path: Path | None
) -> VelodyneModel:
    """Return the model that sent these packets, which are `interval_us` apart."""
    library = require("velodyne_decoder", "pcap")
    calibration = calibration_path and _read_calibration(library, calibration_path)
    if is_hdl64e(payloads[0]):
        return _hdl64e(library, name, payloads, calibration)
    byte = Counter(payload[-1] for payload in payloads).most_common(1)[0][0]
    product = _PRODUCTS.get(byte)
    is_dual = (
        _is_dual_vls128(name, payloads[0]) if byte == _VLS128_BYTE else _share_azimuth(payloads, 1)
    )
    single_us = interval_us * (2 if is_dual else 1)
    timed = next((p for p in (_VLP16, _HDL32E) if abs(single_us / p.interval_us - 1) < 0.01), None)
    if timed and timed is not product and product in (None, _HDL32E, _VLP16):
        log.warning(
            "%s: the product byte is 0x%02x, but packets that are %.0f microseconds apart come "
            "from a %s. They are read as that.",
            name, byte, interval_us, timed.name,
        )  # fmt: skip
        product = timed
    if product is None:
        raise PolecastError(
            f"{name}: the packets look like Velodyne's, but no known model has the product byte "
            f"0x{byte:02x} and {interval_us:.0f} microseconds between packets. Save the frames as "
            "CSV or PCD with the vendor's viewer, and import that folder."
        )
    if product.byte == 0x23 and not calibration:
        raise _needs_calibration(name, f"the packets do not tell if it is a {product.name}")
    model = getattr(library.Model, product.decoder_name)
    default = library.Calibration.default_calibs[model]
    if calibration and _laser_count(calibration) != _laser_count(default):
        raise PolecastError(
            f"{calibration_path}: has {_laser_count(calibration)} lasers, but {name} is a "
            f"{product.name}. Replace the file, or move it away."
        )
    columns = max(product.columns // 2, 1) if is_dual else product.columns
    return VelodyneModel(
        product.name, model, calibration or default, is_dual, columns, product.byte
    )


def _is_dual_vls128(name: str, payload: bytes) -> bool:
    """Both returns of a firing have the same azimuth, but so have a VLS-128's four banks."""
    mode = payload[-2]
    has_third_blocks = _has_three_blocks_a_bank(payload)
    if has_third_blocks and mode != _DUAL_WITH_CONFIDENCE:
        log.warning(
            "%s: the return mode is 0x%02x. The first two returns of each firing are read, and "
            "the third is left out.", name, mode,
        )  # fmt: skip
    return has_third_blocks or returns_named(payload) == 2


def _share_azimuth(payloads: Sequence[bytes], block: int) -> bool:
    """Return whether the first block has the azimuth of this one, in most packets."""
    at = 100 * block + 2
    return 2 * sum(payload[2:4] == payload[at : at + 2] for payload in payloads) > len(payloads)


def _laser_count(calibration: Any) -> int:
    return calibration.to_string().count("vert_correction")


def _read_calibration(library: Any, path: Path) -> Any:
    try:
        calibration = library.Calibration.from_string(read_text(path))
    except (RuntimeError, ValueError, IndexError) as error:
        raise PolecastError(
            f"{path}: is not a Velodyne calibration ({error}). Fix the file, or move it away."
        ) from None
    log.info("The calibration is that of %s.", path)
    return calibration


def _hdl64e(library: Any, name: str, payloads: Sequence[bytes], calibration: Any) -> VelodyneModel:
    """Each HDL-64E has a calibration of its own, which it sends a byte at a time."""
    is_dual = _share_azimuth(payloads, 2)
    try:
        status = library.hdl64e.read_status_info(iter(payloads))
        model = getattr(library.Model, f"HDL64E_{status['Model']}")
        text = yaml.dump(library.hdl64e.status_info_to_calib_dict(status) | {"status": None})
        calibration = calibration or library.Calibration.from_string(text)
    except Exception:  # the library raises whatever a short or damaged stream leads it to
        if not calibration:
            raise _needs_calibration(name, "the HDL-64E's packets hold no calibration") from None
        model = library.Model.HDL64E_S3 if is_dual else library.Model.HDL64E_S2
    if _laser_count(calibration) != 64:
        raise _needs_calibration(name, "an HDL-64E needs a calibration of 64 lasers")
    return VelodyneModel("HDL-64E", model, calibration, is_dual, 3 if is_dual else 6, None)


def _needs_calibration(name: str, reason: str) -> PolecastError:
    return PolecastError(
        f"{name}: {reason}. Put the ROS driver's calibration beside the recording, with the "
        "recording's name and the suffix .yaml."
    )
