"""Lytro files built from the format's description alone, and the trip that every file makes."""

import hashlib
import io
import json
import struct
from dataclasses import dataclass, replace

import numpy as np
import pytest

from lfgnn.io.frame import check_frame
from lfgnn.io.parts import Parts, put_together, read_stored
from lfgnn.io.source import take_apart
from lfgnn.io.stack import Stack


class Lytro:
    @staticmethod
    def samples(bits=10, shape=(6, 8), seed=0):
        return np.random.default_rng(seed).integers(0, 1 << bits, shape, np.uint16)

    @staticmethod
    def packed(samples, bits=10):
        if bits == 12:
            return bytes.fromhex("".join(f"{sample:03x}" for sample in samples.flat))
        fours = samples.reshape(-1, 4).astype(int)
        return np.column_stack([fours // 4, fours % 4 @ [1, 4, 16, 64]]).astype("u1").tobytes()

    @staticmethod
    def metadata(shape=(6, 8), bits=10, old=False, corner="gr", zoom=0, focus=0):
        details = {
            "pixelFormat": {"black": {"gr": 64}, "white": {"gr": (1 << bits) - 1}},
            "pixelPacking": {"bitsPerPixel": bits},
            "mosaic": {"tile": "r,gr:gb,b", "upperLeftPixel": corner},
        }
        colour = {
            "ccmRgbToSrgbArray" if old else "ccm": [2, -1, 0, 0, 1, 0, 0, -1, 2],
            "whiteBalanceGain": {"r": 1.5, "gr": 1, "gb": 1, "b": 1.25},
        }
        image = {"height": shape[0], "width": shape[1], "color": colour}
        return {
            "image": image | ({"rawDetails": details} if old else details),
            "devices": {"lens": {"zoomStep": zoom, "focusStep": focus}},
        }

    @staticmethod
    def text(tree):
        return json.dumps(tree, indent=1).encode()

    @staticmethod
    def name(payload):
        return "sha1-" + hashlib.sha1(payload).hexdigest()

    def section(self, payload, kind=b"C", pad=b"\0"):
        header = b"\x89LF" + kind + b"\r\n\x1a\n" + struct.pack(">II", 0, len(payload))
        padding = pad * (-len(payload) % 16)
        return header + self.name(payload).encode() + bytes(35) + payload + padding

    def sections(self, payloads, old=False, pad=b"\0", **contents):
        """A section for each payload, by its key in the table of contents, which comes last."""
        frames = [{"frame": {f"{key}Ref": self.name(data) for key, data in payloads.items()}}]
        contents |= {"picture": {"frameArray": frames}} if old else {"frames": frames}
        data = [self.section(payload, pad=pad) for payload in payloads.values()]
        return [*data, self.section(self.text(contents), b"M", pad)]

    @staticmethod
    def container(sections):
        return b"\x89LFP\r\n\x1a\n\0\0\0\1\0\0\0\0" + b"".join(sections)

    def payloads(self, samples, bits=10, old=False, serial="B1"):
        return {
            "image": self.packed(samples, bits),
            "metadata": self.text(self.metadata(samples.shape, bits, old)),
            "privateMetadata": self.text({"camera": {"serialNumber": serial}}),
        }

    def white_sidecar(self, serial="B1", dark=False, **settings):
        private = {"camera": {"serialNumber": serial}}
        frame = {"metadata": self.metadata(old=True, **settings), "privateMetadata": private}
        tags = {"vendorContent": {"com.lytro.tags": {"darkFrame": dark}}}
        entries = [{"frame": frame, "parameters": tags}]
        return self.text({"master": {"picture": {"frameArray": entries}}})


@pytest.fixture(scope="session")
def lytro():
    return Lytro()


@pytest.fixture(scope="session")
def restored():
    """Writes a source's files, and gives the bytes of the main one."""
    from lfgnn.io.source import restore

    def write(source, path, lossy=False):
        for name, pieces in restore(source, path, lossy).items():
            name.write_bytes(b"".join(pieces))
        return path.read_bytes()

    return write


class WriteOnly:
    """What `put_together` may count on for an exact file."""

    def __init__(self):
        self._file = io.BytesIO()
        self.write, self.getvalue = self._file.write, self._file.getvalue


@dataclass
class Trip:
    parts: Parts
    """With all stacks in memory."""
    back: bytes
    kept: bytes

    @property
    def values(self):
        """Each stack as `[pages, height, width]`, in the source's own numbers."""
        return [stack.frame().pages.astype(int) + stack.offset for stack in self.parts.stacks]

    def changed(self, samples):
        """The file with other samples in its first stack."""
        frame, *others = self.parts.stacks
        stacks = [Stack.of(frame.like(samples.reshape(frame.shape))), *others]
        put_together(replace(self.parts, stacks=stacks), out := io.BytesIO(), changed=True)
        return out.getvalue()


@pytest.fixture
def trip(tmp_path):
    """Takes a file or its bytes apart and puts it together, checking what holds for any file."""

    def run(file, **options):
        if isinstance(file, bytes):
            (tmp_path / "given").write_bytes(file)
            file = tmp_path / "given"
        with take_apart(file, **options) as lazy:
            kept, stacks = lazy.kept.read(), [Stack.of(stack.frame()) for stack in lazy.stacks]
            stacks = [replace(s, axes=old.axes) for s, old in zip(stacks, lazy.stacks, strict=True)]
        parts = replace(lazy, stacks=stacks, kept=io.BytesIO(kept))
        put_together(parts, out := WriteOnly() if parts.exact else io.BytesIO())
        assert not parts.exact or out.getvalue() == file.read_bytes()
        again = read_stored(io.BytesIO(out.getvalue()), parts.format, kept=parts.kept)
        for stack, other in zip(stacks, again, strict=True):
            check_frame(stack.frame())
            assert np.array_equal(stack.frame().samples, other.frame().samples)
        return Trip(parts, out.getvalue(), kept)

    return run
