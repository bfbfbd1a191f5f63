"""OBJ, MTL and PLY files against closed forms."""

import struct

import numpy as np
import pytest
import shapely
from PIL import Image
from scipy.spatial.transform import Rotation

from polecast import PolecastError
from polecast.scenarios.materials import Material
from polecast.scenarios.mesh_files import companions, read_mesh

SQUARE = "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nvt 0 0\nvt 1 0\nvt 1 1\nvt 0 1\n"
FACE = "f 1/1 2/2 3/3 4/4\n"
PLY_FORMATS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}


@pytest.fixture
def obj(tmp_path):
    def read(text, material=None):
        if material is not None:
            (tmp_path / "m.mtl").write_text(f"newmtl a\n{material}\n")
            text = f"mtllib m.mtl\nusemtl a\n{text}"
        (tmp_path / "m.obj").write_text(text)
        return read_mesh(tmp_path / "m.obj")

    return read


def write_ply(path, encoding, vertices, faces):
    """Face k has the grey level k, and a property on each side of its corners."""
    header = (
        f"ply\nformat {encoding} 1.0\nelement vertex {len(vertices)}\n"
        + "".join(f"property double {name}\n" for name in "xyz")
        + f"element face {len(faces)}\nproperty uchar red\nproperty list uchar int vertex_indices\n"
        + "property uchar green\nproperty uchar blue\nend_header\n"
    )
    rows = [("3d", vertex) for vertex in np.asarray(vertices).tolist()]
    rows += [(f"BB{len(f)}iBB", (k, len(f), *f, k, k)) for k, f in enumerate(faces)]
    order = PLY_FORMATS[encoding]
    body = [
        struct.pack(order + kinds, *row) if order else f"{' '.join(map(str, row))}\n".encode()
        for kinds, row in rows
    ]
    path.write_bytes(header.encode() + b"".join(body))
    return path


def area_vectors(mesh):
    a, b, c = mesh.vertices_m[mesh.faces.T]
    return np.cross(b - a, c - a) / 2


@pytest.mark.parametrize("encoding", ["obj", *PLY_FORMATS])
def test_concave_polygons_are_covered_exactly_and_keep_their_front(tmp_path, obj, encoding):
    rng = np.random.default_rng(0)
    vertices, faces, expected = [], [], 0
    turn = Rotation.from_rotvec(rng.normal(size=3)).as_matrix()
    for size in rng.integers(3, 14, 60):
        angle = 2 * np.pi * (np.arange(size) + rng.uniform(0, 0.45, size)) / size
        outline = rng.uniform(0.05, 1, (size, 1)) * np.c_[np.cos(angle), np.sin(angle)]
        expected += shapely.Polygon(outline).area
        faces.append(range(len(vertices), len(vertices) + size))
        vertices += (np.c_[outline, np.zeros(size)] @ turn.T + 1000).tolist()
    if encoding == "obj":
        lines = [["v", *v] for v in vertices] + [["f", *(k + 1 for k in f)] for f in faces]
        mesh = obj("\n".join(" ".join(map(str, line)) for line in lines))
    else:
        mesh = read_mesh(write_ply(tmp_path / "m.ply", encoding, vertices, faces))
        assert np.bincount(mesh.colour[:, 2]).tolist() == [len(face) - 2 for face in faces]
    areas = area_vectors(mesh) @ turn[:, 2]
    assert areas.min() > 0 and areas.sum() == pytest.approx(expected)


def test_a_wall_whose_outline_runs_round_a_window(obj, caplog):
    corners = [(0, 0), (3, 0), (3, 3), (0, 3), (1, 1), (1, 2), (2, 2), (2, 1)]
    mesh = obj("".join(f"v 5 {y} {z}\n" for y, z in corners) + "f 1 2 3 4 1 5 6 7 8 5")
    assert np.abs(area_vectors(mesh)).sum(axis=0).tolist() == [8, 0, 0] and not caplog.text


def test_negative_indices_count_back_from_their_face(obj):
    panel = "o p\nv 0 0 {0}\nv 1 0 {0}\nv 0 1 {0}\nf -3 -2 -1\n"
    mesh = obj("".join(panel.format(z) for z in range(3)))
    assert mesh.vertices_m[mesh.faces][..., 2].tolist() == [[0] * 3, [1] * 3, [2] * 3]


def test_continued_lines_comments_and_mixed_corners(obj, caplog):
    mesh = obj(
        "# from C:\\models\\\nv 0 0 0 1\n  v\t2 \\\r\n 0 0 # east\nv +2. 1e0 0\nv 0 1 0\n\n"
        "vn 0 0 1\nvt 0.5\nf 1//1 2//1 \\\n3//1\ns off\nf 1/1/1 3/1 4 # last"
    )
    assert area_vectors(mesh).tolist() == [[0, 0, 1]] * 2 and not caplog.text


@pytest.mark.parametrize("colour", ["1 0.2 0", "255 51 0"])
def test_vertex_colours(obj, colour):
    mesh = obj("".join(f"v {xyz} {colour}\n" for xyz in ("0 0 0", "1 0 0", "0 1 0")) + "f 1 2 3")
    assert mesh.colour.tolist() == [[255, 51, 0]]


@pytest.mark.parametrize("statement", ["a.mtl b c.mtl", "a.mtl\nmtllib b c.mtl"])
def test_several_libraries(tmp_path, obj, statement):
    (tmp_path / "a.mtl").write_text("newmtl red tyre\nKd 1 0 0")
    (tmp_path / "b c.mtl").write_text("newmtl grey\nKd 0.2\nmap_d -clamp on maps\\A b.png")
    (tmp_path / "maps").mkdir()
    Image.new("L", (1, 1), 255).save(tmp_path / "maps/a b.png")
    mesh = obj(f"{SQUARE}usemtl grey\n{FACE}usemtl red tyre\nf 1 2 3\nmtllib {statement}")
    found = sorted(zip(mesh.colour.tolist(), mesh.material, strict=True))
    assert found == [([51] * 3, Material.PLAIN)] * 2 + [([255, 0, 0], Material.RUBBER)]
    names = [path.name.lower() for path in companions(tmp_path / "m.obj")]
    assert names == ["a.mtl", "b c.mtl", "a b.png"]


@pytest.mark.parametrize(
    ("material", "grey"),
    [
        ("map_Kd -s 0.5 0.5 1 t.png", 120),
        ("map_Kd -s 0.5 0.5 t.png\nKd 0.5 0.5 0.5", 60),
        ("map_Kd -s 0.5 0.5 t.png\nKd 0 0 0", 120),
        ("map_Kd -blendu off -s .5 .5 -o 0.5 0.5 0 t.png", 80),
        ("map_Kd -o 7 -7 -clamp on t.png", 160),
        ("map_Kd -s 0.5 0.5 -mm 0.2 0.5 t.png", 111),
    ],
)
def test_texture_options_and_kd(tmp_path, obj, material, grey):
    Image.fromarray(np.array([[40, 80], [120, 160]], "u1")).save(tmp_path / "t.png")
    assert (obj(SQUARE + FACE, material).colour == grey).all()


@pytest.mark.parametrize(
    ("material", "area", "kinds"),
    [
        ("d 1\nTr 1", 1, {Material.PLAIN}),
        ("d 0.3", 1, {Material.GLASS}),
        ("Tr 0.7", 1, {Material.GLASS}),
        ("d 0", 0, set()),
        ("map_d grey.png", 0.25, {Material.PLAIN}),
        ("map_d alpha.png", 0.25, {Material.PLAIN}),
        ("map_d -imfchan r alpha.png", 1, {Material.PLAIN}),
    ],
)
def test_dissolve(tmp_path, obj, material, area, kinds):
    mask = np.array([[255, 0], [0, 0]], "u1")
    Image.fromarray(mask).save(tmp_path / "grey.png")
    Image.fromarray(np.dstack([mask | 255] * 3 + [mask])).save(tmp_path / "alpha.png")
    mesh = obj(SQUARE + FACE, material)
    assert area_vectors(mesh)[:, 2].sum() == pytest.approx(area) and set(mesh.material) == kinds


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("cstype bezier\nsurf 0 1 0 1 1 2 3 4", "free-form"),
        ("call other.obj", "'call'"),
        ("f 0 1 2", "missing or NaN"),
        ("f -5 1 2", "missing or NaN"),
        ("f 1 2 5", "missing or NaN"),
        ("v 1,5 0 0", "'1,5'"),
        ("v 1 0", "fewer than three"),
    ],
)
def test_refusals_name_their_cause(obj, text, words):
    with pytest.raises(PolecastError, match=f"m.obj.*{words}"):
        obj(SQUARE + FACE + text)


@pytest.mark.parametrize(
    ("text", "material", "words"),
    [
        ("l 1 2\np 3", None, "points, lines"),
        ("mtllib gone.mtl", None, "'gone.mtl' is missing"),
        ("usemtl b\nf 1 2 3", "", "defines 'b'"),
        ("", "map_Kd gone.png", "'gone.png' is missing"),
        ("", "Kd spectral a.rfl", "Kd spectral"),
        ("", "map_Kd clear.png", "Add a map_d"),
        ("usemap x", None, "'usemap'"),
    ],
)
def test_what_is_not_used_is_named(tmp_path, obj, caplog, text, material, words):
    Image.new("RGBA", (1, 1)).save(tmp_path / "clear.png")
    assert len(obj(SQUARE + FACE + text, material).faces) >= 2 and words in caplog.text


@pytest.mark.parametrize("encoding", PLY_FORMATS)
def test_a_ply_that_is_cut_short_is_refused(tmp_path, encoding):
    path = write_ply(tmp_path / "m.ply", encoding, np.eye(3), [(0, 1, 2)] * 3)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(PolecastError, match="ends inside its 'face'"):
        read_mesh(path)


def test_a_ply_with_two_textures_and_map_coordinates(tmp_path):
    for name, grey in (("a.png", 10), ("b.png", 20)):
        Image.fromarray(np.array([[0], [grey]], "u1")).save(tmp_path / name)
    (path := tmp_path / "m.ply").write_text(
        "ply\nformat ascii 1.0\ncomment TextureFile a.png\ncomment TextureFile b.png\n"
        "element vertex 3\nproperty float x\nproperty float y\nproperty float z\nelement face 2\n"
        "property list uchar int vertex_index\nproperty list uchar float texcoord\n"
        "property int texnumber\nend_header\n0 5400000.12 0\n1 0 0\n0 1 0\n"
        "3 0 1 2 6 0 0 1 0 0 1 0\n3 0 1 2 6 0 0 1 0 0 1 1\n"
    )
    mesh = read_mesh(path)
    assert mesh.colour[:, 0].tolist() == [10, 20] and mesh.vertices_m.max() == 5400000.12
    assert [one.name for one in companions(path)] == ["a.png", "b.png"]


@pytest.mark.parametrize("is_text", [True, False])
def test_a_coloured_ply_that_open3d_wrote(tmp_path, is_text):
    o3d = pytest.importorskip("open3d")
    reference = o3d.geometry.TriangleMesh.create_torus().paint_uniform_color([1, 0.2, 0])
    o3d.io.write_triangle_mesh(str(tmp_path / "m.ply"), reference, write_ascii=is_text)
    mesh = read_mesh(tmp_path / "m.ply")
    expected = np.asarray(reference.vertices)[np.asarray(reference.triangles)]
    np.testing.assert_allclose(mesh.vertices_m[mesh.faces], expected, atol=1e-5)
    assert (mesh.colour == [255, 51, 0]).all()
