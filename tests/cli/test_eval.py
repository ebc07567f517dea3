import csv
import dataclasses
import io
import os
import shutil
import zipfile
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import lfgnn
from lfgnn.codec.model import add_tables, shipped_model
from lfgnn.evaluation.methods import ours
from lfgnn.evaluation.metrics import psnr
from lfgnn.evaluation.points import read_csv
from lfgnn.evaluation.reporting import papers
from lfgnn.evaluation.scene import StoredScene
from lfgnn.optics.calibration.finding import calibrate

FEW = ["codecs=[dglt,hevc_mosaic]", "experiment.qps=[16,28]", "experiment.lossless=false"]
FEW += ["experiment.anchors.hevc_mosaic.qps=[16,28]"]


@pytest.fixture(autouse=True)
def pdfs_only_where_they_are_read(request, monkeypatch):
    """Embedding their fonts would take most of each test's time."""
    if "plots" not in request.node.name:
        monkeypatch.setattr(papers, "pdf_plots", lambda points: [])


class Page(HTMLParser):
    def __init__(self, path="results/report.html"):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for key, value in attrs if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def rows(path="results/results.csv"):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_model(path, codec):
    """A model that calls itself `mine`, with the tables of `codec`."""
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as zipped:
        zipped.writestr("model/version", "3")
    model = dataclasses.replace(shipped_model(codec), codec="mine")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(add_tables(archive.getvalue(), model))


@pytest.mark.slow
def test_the_quick_experiment(cli, shot):
    done = cli("eval", shot, "experiment.qps=[16,28]", "json=true")
    points = read_csv(Path("results/results.csv"))
    codecs = {point.codec for point in points}
    assert codecs >= {"archive", "dglt", "intra_dglt", "intra_lglt", "tuned", "layered", "jpeg"}
    assert codecs >= {"hevc_mosaic", "hevc_lenslet", "hevc_gop16_420", "jpeg_xl", "jpeg_2000"}
    assert "vvc_intra" in done.records[0]["not_run"]
    assert "vvc_intra" not in codecs
    for point in points:
        assert point.bps == pytest.approx(8 * point.bytes / (192 * 240))
        assert point.bpp == pytest.approx(8 * point.bytes / (11 * 11 * 22 * 27))
        assert (point.psnr == np.inf) == (point.qp is None) == (point.domain == "sensor")
    needs = {point.codec: point.worst_needs for point in points}
    assert [needs[codec] for codec in ("intra_lglt", "hevc_intra", "layered")] == [0, 0, 1]
    assert needs["archive"] == needs["hevc_mosaic"] > needs["hevc_gop16"] > 2

    page = Page()
    assert all(link.startswith(("data:", "#")) for link in page.links)
    assert sum(link.startswith("data:image/svg") for link in page.links) == 3
    for words in ("3 dB from intra prediction", "BD-rate", "Random access", "give vtm="):
        assert words in page.text


def test_a_point_is_what_the_api_gives(cli, shot):
    cli("eval", shot, *FEW, "domain=sensor")
    frame = lfgnn.read(shot)
    bare = lfgnn.Frame(frame.samples, frame.bits, frame.bayer, frame.camera)
    stream = lfgnn.encode(bare, "dglt", qp=16, grid=calibrate(frame).grid)
    first = rows()[0]
    assert (first["codec"], first["qp"], int(first["bytes"])) == ("dglt", "16", len(stream))
    expected = psnr(frame.samples, lfgnn.decode(stream).samples, 10)
    assert float(first["mosaic_psnr"]) == pytest.approx(expected)


def test_a_run_resumes_and_notices_changes(cli, shot, write_shot, monkeypatch):
    assert "4 points measured" in cli("eval", shot, *FEW).err
    first = rows()
    assert "0 points measured, 4 from" in cli("eval", shot, *FEW).err
    assert rows() == first
    lost, cut = sorted(Path("results/cache/points").iterdir())[:2]
    lost.unlink()
    cut.write_text("{")
    assert "2 points measured, 2 from" in cli("eval", shot, *FEW).err
    monkeypatch.setattr(ours, "_source_digest", lambda: "edited")
    assert "2 points measured, 2 from" in cli("eval", shot, *FEW).err
    write_shot(shot, number=1)
    assert "4 points measured" in cli("eval", shot, *FEW).err


def test_a_trained_model_joins_and_is_measured_again_when_it_changes(cli, shot):
    write_model(Path("runs/a/model.pt"), "dglt")
    cli("eval", shot, *FEW, "model=runs/a")
    sizes = {row["codec"]: int(row["bytes"]) for row in rows()}
    assert sizes["mine@a"] == pytest.approx(sizes["dglt"], abs=20)
    write_model(Path("runs/a/model.pt"), "intra_dglt")
    write_model(Path("runs/b/model.pt"), "dglt")
    assert "2 points measured, 6 from" in cli("eval", shot, *FEW, "model=runs").err
    assert {"mine@runs/a", "mine@runs/b"} < {row["codec"] for row in rows()}


def test_file_names_stay_text(cli, shot):
    names = ["=1+1.lfr", "<img src=x onerror=a()>&$x^$ {{7*7}}.lfr", 'a,"b"\nc.lfr', "-é.lfr"]
    names.append(os.fsdecode(b"\xff.lfr"))
    Path("in").mkdir()
    for name in names:
        shutil.copy(shot, Path("in") / name)
    cli("eval", "in", *FEW)
    cells = {"'=1+1.lfr", names[1], 'a,"b"\\nc.lfr', "'-é.lfr", "\\udcff.lfr"}
    assert {row["image"] for row in rows()} == cells
    assert "=1+1.lfr" in {point.image for point in read_csv(Path("results/results.csv"))}
    page = Page()
    assert names[1] in page.text
    assert all(link.startswith(("data:", "#")) for link in page.links)


def test_a_folder_with_strays_and_a_broken_file(cli, shot, write_shot, small_capture):
    write_shot(Path("in/deep/good.LFR"))
    write_shot(Path("in/whites/MOD_0001.RAW"), raw=True, frame=small_capture.white)
    Path("in/notes.txt").write_text("notes")
    Path("in/cut.LFR").write_bytes(shot.read_bytes()[:5000])
    done = cli("eval", "in", "white=in/whites", *FEW, status=1)
    assert "cut.LFR" in done.err
    assert {row["image"] for row in rows()} == {"deep/good.LFR"}
    assert "cut.LFR" in Page().text


def test_a_cluster_gives_the_same_points(cli, shot):
    from distributed import LocalCluster

    cli("eval", shot, *FEW, "output=here")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        cli("eval", shot, *FEW, f"cluster={cluster.scheduler_address}")
    here, there = rows("here/results.csv"), rows()
    assert [(r["bytes"], r["psnr"]) for r in here] == [(r["bytes"], r["psnr"]) for r in there]


def test_foreign_results_are_kept(cli, shot):
    Path("results").mkdir()
    Path("results/results.csv").write_text("mine")
    assert "overwrite" in cli("eval", shot, *FEW, status=1).err
    assert Path("results/results.csv").read_text() == "mine"


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("experiment=papr", "paper"),
        ("codecs=[intra_lgtl]", "intra_lglt"),
        ("experiment.qps=[99]", "qp must be"),
        ("experiment.anchors.hevc_gop8.gop=5", "gop must be"),
        ("experiment.anchors.jpeg.source=mosiac", "mosaic"),
    ],
)
def test_wrong_usage_writes_nothing(cli, shot, key, message):
    assert message in cli("eval", shot, key, status=2).err
    assert not Path("results").exists()


def test_a_missing_input_leaves_nothing(cli, shot):
    assert "absent.lfr" in cli("eval", "absent.lfr", status=1).err
    assert not Path("results").exists()


def test_instruments_are_measured_on_a_central_crop_of_12_bits(cli, shot, small_capture):
    deep = small_capture.frame.samples << 4 | 9
    np.save("deep.npy", deep)
    np.save("shallow.npy", (deep >> 6).astype(np.uint8))
    words = ["experiment=instruments", "experiment.crop=128", "experiment.qps=[8]", "bayer=none"]
    words += ["experiment.anchors.hevc_mosaic={qps:[12],qps_at_8_bits:[22],preset:fast}"]
    cli("eval", "deep.npy", "shallow.npy", *words, "codecs=[hevc_mosaic,hevc_balanced,jpeg_xl_3]")
    lossy, whole, shallow, _ = read_csv(Path("results/results.csv"))
    assert (lossy.qp, shallow.qp, lossy.domain) == (12, 22, "sensor")
    assert lossy.bps == pytest.approx(8 * lossy.bytes / 128**2)
    assert whole.bps == pytest.approx(8 * whole.bytes / deep.size)
    scenes = [StoredScene(path, "", 0).load() for path in Path("results/cache/scenes").iterdir()]
    (scene,) = (scene for scene in scenes if scene.frame.bits == 12)
    assert np.array_equal(scene.frame.samples, deep[32:160, 56:184] >> 2)
    centres = scene.raster.grid.scattered_centres((128, 128), 0, 20) + np.array([56, 32])
    true = small_capture.grid.centres_within(np.zeros(2), np.array([240, 192]))
    assert np.linalg.norm(centres[:, None] - true, axis=-1).min(1).max() < 0.5


def test_the_depth_and_the_offset_reach_the_scene(cli, shot, small_capture):
    np.save("bare.npy", small_capture.frame.samples)
    np.save("dark.npy", np.full((192, 240), 7, np.uint16))
    for offset in ("black=9", "dark=dark.npy"):
        cli("eval", "bare.npy", "codecs=jpeg_ls", "domain=sensor", "bits=12", offset)
    frames = [StoredScene(p, "", 0).load().frame for p in Path("results/cache/scenes").iterdir()]
    assert sorted((frame.bits, frame.camera.black) for frame in frames) == [(12, 7), (12, 9)]


def test_a_codec_at_its_highest_effort_joins_when_it_is_named(cli, shot):
    cli("eval", shot, *FEW, "codecs=[tuned,tuned_max]", "experiment.qps=[16]")
    lossy = {row["codec"]: row for row in rows() if row["qp"]}
    assert lossy["tuned_max"]["label"] == "tuned, effort=max"
    assert lossy["tuned_max"]["mosaic_psnr"] != lossy["tuned"]["mosaic_psnr"]


def test_a_model_is_set_against_the_codec_that_it_extends(cli, shot):
    write_model(Path("runs/a/model.pt"), "intra_dglt")
    said = cli("eval", shot, *FEW, "codecs=[hevc_mosaic]", "model=runs/a").err
    table = {(row["codec"], row["measure"]): row for row in rows("results/bd.csv")}
    assert {row["reference"] for row in table.values()} == {"intra_dglt"}
    assert abs(float(table["mine@a", "views"]["bd_rate"])) < 0.5  # It is that codec, renamed.
    assert "mine from a against intra_dglt" in said
    assert "Against intra_dglt" in Page().text


def test_points_from_elsewhere_give_tables_and_plots_for_a_paper(cli, shot, monkeypatch):
    cli("eval", shot, *FEW)
    ours = [row for row in rows() if row["codec"] == "dglt"]
    lines = [f"Shot,R&D_1,{2 * int(row['bytes'])},{row['psnr']}" for row in ours]
    Path("theirs.csv").write_text("\n".join(["image,codec,bytes,psnr", *lines]))
    cli("eval", shot, *FEW, "points=theirs.csv", "reference='R&D_1'")
    (row,) = (row for row in rows("results/bd.csv") if row["codec"] == "dglt")
    assert (row["reference"], row["image"]) == ("R&D_1", "shot.LFR")
    assert float(row["bd_rate"]) == pytest.approx(-50, abs=0.01)
    latex = Path("results/bd.tex").read_text()
    assert "Against R\\&D\\_1" in latex and "$-$50.0 \\%" in latex and latex.isascii()
    plots = {path.name: path.read_bytes() for path in Path("results/plots").iterdir()}
    assert set(plots) == {f"shot_LFR-{name}.pdf" for name in ("first", "second", "mosaic")}
    assert all(pdf.startswith(b"%PDF") and b"/Type3" not in pdf for pdf in plots.values())
    assert "theirs.csv were not measured here" in Page().text

    monkeypatch.setattr(papers, "pdf_plots", lambda points: [])
    shutil.copy("results/results.csv", "old.csv")
    cli("eval", shot, *FEW, "points=old.csv", "reference=dglt")
    again = {row["codec"]: row["bd_rate"] for row in rows("results/bd.csv")}
    assert float(again["dglt@old"]) == pytest.approx(0, abs=0.01)
    assert float(again["R&D_1"]) == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize(
    ("text", "key", "status", "message"),
    [
        ("codec,bpp,psnr\nx,1,30", "reference=y", 2, "reference"),
        ("codec,bpp,psnr\nx,one,30", "reference=x", 1, "line 2: bpp must be a number"),
        ("codec,psnr\nx,30", "reference=x", 1, "bytes, bps or bpp"),
        ("codec,bpp,psnr\nx,0,30", "reference=x", 1, "above 0"),
        ("codec,bpp,psnr,domain\nx,1,30,sensor", "reference=x", 2, "add domain=sensor"),
    ],
)
def test_wrong_points_are_refused_before_any_is_measured(cli, shot, text, key, status, message):
    Path("theirs.csv").write_text(text)
    assert message in cli("eval", shot, "points=theirs.csv", key, status=status).err
    assert not Path("results").exists()


def test_views_are_measured_behind_a_modelled_sensor(cli, shot):
    cli("render", shot, "output=set/scene")
    shutil.copy(shot, "set")
    cli("render", "set/shot.LFR")  # These are the views of a frame that is there itself.
    done = cli("eval", "set", *FEW, "json=true")
    assert {row["image"] for row in rows()} == {"scene (modelled sensor)", "shot.LFR"}
    assert [record["modelled"] for record in done.records] == [True, False]
    assert "are modelled" in done.err and "are simulated" in Page().text
    for file in Path("set/scene").iterdir():
        file.rename(file.with_name(file.name.replace("view", "picture")))
    assert "ambiguous" in cli("eval", "set/scene", *FEW, status=1).err


def test_the_quantiser_reaches_the_codecs_that_have_the_choice(cli, shot):
    words = ["eval", shot, "experiment.qps=[22]", "threads=1"]
    cli(*words, "codecs=[dglt]")
    scaled = read_csv(Path("results/results.csv"))[0]
    cli(*words, "codecs=[dglt]", "quantiser=uniform")
    uniform = read_csv(Path("results/results.csv"))[0]
    assert (uniform.codec, uniform.qp, uniform.label) == ("dglt", 22, "dglt, uniform")
    assert uniform.mosaic_psnr < scaled.mosaic_psnr
    assert "needs dglt" in cli(*words, "codecs=[tuned]", "quantiser=uniform", status=2).err
    assert "network.width" in cli(*words, "+network.width=3", status=2).err
