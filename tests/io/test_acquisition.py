"""Axes, pixel size and times, as OME, ImageJ and Micro-Manager state them."""

import io
import itertools
import json
import struct

import numpy as np
import pytest
import tifffile

from lfgnn.io.acquisition import source_acquisition

IMAGEJ = "ImageJ=1.52\nchannels=2\nslices=3\nframes=2\nhyperstack=true\n"
TCZ = list(itertools.product(range(2), range(2), range(3)))


def written(count, *descriptions, notes=None, **options):
    """A TIFF with up to two descriptions, and perhaps Micro-Manager's JSON on each page."""
    with tifffile.TiffWriter(file := io.BytesIO()) as tiff:
        for page in range(count):
            tags = [(51123, "s", 0, json.dumps(notes[page]), False)] if notes else []
            texts = zip((270, 271), descriptions * (not page), strict=False)
            tags += [(code, "s", 0, text.encode(), False) for code, text in texts]
            samples = np.full((6, 7), page, "u2")
            tiff.write(samples, metadata=None, extratags=tags, software=False, **options)
    return file.getvalue().replace(struct.pack("<HH", 271, 2), struct.pack("<HH", 270, 2))


def ome(*images, sizes='SizeC="2" SizeZ="3" SizeT="2"', root="", after="", tail=""):
    pixels = f'<Pixels DimensionOrder="XYCZT" SizeX="7" SizeY="6" {sizes}>'
    body = "".join(f"<Image>{pixels}{inside}</Pixels>{after}</Image>" for inside in images)
    return f'<?xml version="1.0"?><OME {root}>{body}{tail}</OME>'


def placed(order, first=0, step=1, inside=""):
    return "".join(
        f'<TiffData FirstT="{t}" FirstZ="{z}" FirstC="{c}" IFD="{first + step * n}">{inside}'
        f'</TiffData><Plane TheT="{t}" TheZ="{z}" TheC="{c}" DeltaT="{first + step * n}5" '
        f'DeltaTUnit="ms" PositionZ="{z}00" PositionZUnit="nm" PositionX="3"/>'
        for n, (t, c, z) in enumerate(order)
    )


@pytest.fixture
def facts(trip):
    """What a file's kept bytes tell, which must be what the whole file and its stack do."""

    def read(content):
        result = trip(content)
        found = source_acquisition("tiff", io.BytesIO(result.kept), stored=False)
        whole = source_acquisition("tiff", io.BytesIO(content), stored=True)
        assert found.axes == whole.axes == result.parts.stacks[0].axes
        assert found.pages(1) == whole.pages(1)
        return found

    return read


def leading(found):
    return [(axis.name, axis.size) for axis in found.axes[:-2]]


def test_omes_order_of_planes_comes_before_imagejs(facts):
    found = facts(written(12, ome(placed(TCZ)), IMAGEJ))
    assert leading(found) == [("T", 2), ("C", 2), ("Z", 3)]
    assert found.pages(4) == {"time": 0.045, "z": 0.1}  # PositionX has no unit.
    for order in (TCZ[::-1], [TCZ[0], TCZ[2], TCZ[1], *TCZ[3:]], TCZ[:1] * 12):
        assert leading(facts(written(12, IMAGEJ, ome(placed(order))))) == []
    assert leading(facts(written(9, ome(placed(TCZ[:9]))))) == []


def test_one_file_of_an_ome_series_has_its_own_planes(facts):
    files = placed(TCZ[:6], inside="<UUID>a</UUID>") + placed(TCZ[6:], inside="<UUID>b</UUID>")
    found = facts(written(6, ome(files, root='UUID="b"')))
    assert leading(found) == [("C", 2), ("Z", 3)] and found.pages(5)["z"] == 0.2


def test_micro_managers_positions_are_an_axis(facts):
    times = [(t, 0, 0) for t in range(3)]
    xml = ome(placed(times, 0, 2), placed(times, 1, 2), sizes='SizeT="3"')
    found = facts(written(6, xml, "ImageJ=1.52\nframes=6\n", notes=[{}] * 6))
    assert leading(found) == [("T", 3), ("R", 2)] and found.pages(3)["time"] == 0.035
    notes = [{"FrameIndex": t, "PositionIndex": str(p)} for p in range(2) for t in range(3)]
    found = facts(written(6, "ImageJ=1.52\nframes=6\n", notes=notes))
    assert leading(found) == [("R", 2), ("T", 3)]


def test_ndtiff_names_any_axes(facts):
    notes = [
        {"Axes": {"channel": ["DAPI", "FITC"][c], "z": z - 1, "time": t}}
        | {"ElapsedTime-ms": 250 * n, "ZPositionUm": "4.5", "PixelSizeUm": 0.65, "T": float("nan")}
        for n, (t, c, z) in enumerate(TCZ)
    ]
    found = facts(written(12, notes=notes, compression="zlib"))
    assert leading(found) == [("T", 2), ("C", 2), ("Z", 3)] and found.pixel_size == 0.65
    assert found.pages(7) == notes[7] | {"time": 1.75, "z": 4.5, "T": None}
    assert leading(facts(written(11, notes=notes))) == [("I", 11)]


def test_micro_manager_without_a_calibration_claims_no_scale(facts):
    resolution = {"resolution": (10_000, 10_000), "resolutionunit": "centimeter"}
    assert facts(written(2, notes=[{"PixelSizeUm": 0}] * 2, **resolution)).pixel_size is None
    assert facts(written(2, **resolution)).pixel_size == 1


@pytest.mark.parametrize(
    ("unit", "dots", "size"),
    [
        (r"\u00B5m", 4, 0.25),
        (r"\u00b5m", 4, 0.25),
        (r"\u03BCm", 4, 0.25),
        ("microns", 4, 0.25),
        (r"\u00C5", 0.01, 0.01),
        ("nm", 0.01, 0.1),
        ("inch", 1, None),
        ("pixel", 1, None),
        ("nm\nyunit=mm", 1, None),
    ],
)
def test_imagejs_units(facts, unit, dots, size):
    text = f"{IMAGEJ}images=12\nunit={unit}\nfinterval=500\ntunit=\\u00B5s\n"
    found = facts(written(12, text, resolution=(dots, dots), resolutionunit="none"))
    assert found.pixel_size == size and found.axes[0].unit == "µs"
    assert [found.pages(page)["time"] for page in (5, 6)] == [0, 0.0005]


def test_imagejs_slices_are_z_only_in_a_volume(facts):
    assert leading(facts(written(3, "ImageJ=1.52\nimages=3\nslices=3\n"))) == [("I", 3)]
    assert leading(facts(written(3, "ImageJ=1.52\nslices=3\nspacing=2\n"))) == [("Z", 3)]


def test_ome_as_tifffile_writes_it(facts):
    plane = {"DeltaT": [0.5, 0.7, 1.5]}
    notes = {"axes": "TYX", "PhysicalSizeX": 110, "PhysicalSizeXUnit": "nm", "Plane": plane}
    keys = {"ome": True, "metadata": notes, "photometric": "minisblack", "tile": (16, 16)}
    tifffile.imwrite(file := io.BytesIO(), np.ones((3, 20, 30), "u2"), **keys)
    found = facts(file.getvalue())
    assert (
        found.pixel_size == 0.11 and [found.pages(n)["time"] for n in range(3)] == plane["DeltaT"]
    )


def test_lfgnns_own_annotations_are_read_back(facts):
    annotation = '<MapAnnotation ID="{}" Namespace="lfgnn"><Value><M K="json">{}</M></Value>'
    tail = "".join(
        f"{annotation.format(name, json.dumps(value))}</MapAnnotation>"
        for name, value in (("run", {"fish": "x" * 300}), ("page", {"laser": 2}))
    )
    plane = '<TiffData/><Plane TheT="1" DeltaT="2"><AnnotationRef ID="page"/></Plane>'
    xml = ome(plane, sizes='SizeT="2"', after='<AnnotationRef ID="run"/>', tail=tail)
    found = facts(written(2, xml))
    assert found.metadata == {"fish": "x" * 300}
    assert [found.pages(0), found.pages(1)] == [{}, {"time": 2, "laser": 2}]


@pytest.mark.parametrize("kept", [b"", b"KEPT\2\0\0\0{}", b'{"sizes":[]}\n'])
def test_other_kept_bytes_say_nothing(kept):
    found = source_acquisition("tiff", io.BytesIO(kept), stored=False)
    assert (found.axes, found.pixel_size, found.pages(0)) == (None, None, {})
