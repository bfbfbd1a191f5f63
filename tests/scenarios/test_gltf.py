"""glTF files, built here byte by byte, against values that the specification gives."""

import base64
import io
import json

import numpy as np
import pytest
import shapely
from helpers import first_frame, flat
from PIL import Image

from polecast import PolecastError
from polecast.scenarios.materials import Material
from polecast.scenarios.mesh_files import assembly, companions, read_mesh

SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], "f4")
COMPONENTS = {"int8": 5120, "uint8": 5121, "int16": 5122, "uint16": 5123, "float32": 5126}
QUARTER_TURN = [0, 0, 0.5**0.5, 0.5**0.5]
REPEAT, CLAMP, MIRROR = 10497, 33071, 33648


def data_uri(data):
    return "data:application/octet-stream;base64," + base64.b64encode(data).decode()


class Gltf(dict):
    """A unit square that faces +z, whose UVs are its x and y."""

    def __init__(self, folder):
        self.path, self.node, self.attributes = folder / "m.gltf", {"mesh": 0}, {}
        self.primitive = {"attributes": self.attributes}
        super().__init__(asset={"version": "2.0"}, accessors=[], bufferViews=[], buffers=[])
        self.update(scenes=[{"nodes": [0]}], nodes=[self.node])
        self["meshes"] = [{"primitives": [self.primitive]}]
        self.attributes.update(POSITION=self.add(SQUARE), TEXCOORD_0=self.add(SQUARE[:, :2]))
        self.primitive["indices"] = self.add([[0], [1], [2], [0], [2], [3]], "u2")

    def add(self, values, dtype="f4", **fields):
        """Each row is padded, so every accessor of vectors has a stride and two offsets."""
        values, index = np.array(values, dtype), len(self["accessors"])
        count, width = values.shape
        rows = np.pad(values, [(0, 0), (0, 4 * (1 < width < 16))], constant_values=99)
        data = bytes(12) + rows.tobytes()
        self["buffers"].append({"uri": data_uri(data), "byteLength": len(data)})
        view = {"buffer": index, "byteOffset": 8, "byteLength": len(data) - 8}
        self["bufferViews"].append(view | ({"byteStride": rows[0].nbytes} if width > 1 else {}))
        kind = {1: "SCALAR", 16: "MAT4"}.get(width, f"VEC{width}")
        fields |= {"componentType": COMPONENTS[values.dtype.name], "count": count, "type": kind}
        self["accessors"].append({"bufferView": index, "byteOffset": 4, **fields})
        return index

    def paint(self, rgba=None, factor=(1, 1, 1, 1), wrap=(REPEAT, REPEAT), use=(), **material):
        model = {"baseColorFactor": factor}
        if rgba is not None:
            Image.fromarray(np.array(rgba, "u1")).save(png := io.BytesIO(), "PNG")
            self.update(images=[{"uri": data_uri(png.getvalue())}])
            self.update(textures=[{"source": 0, "sampler": 0}])
            self.update(samplers=[{"wrapS": wrap[0], "wrapT": wrap[1]}])
            model["baseColorTexture"] = {"index": 0, **dict(use)}
        self["materials"] = [{"pbrMetallicRoughness": model, **material}]
        self.primitive["material"] = 0
        return self

    def save(self):
        self.path.write_text(json.dumps(self))
        return self.path

    def read(self):
        return read_mesh(self.save(), "z")


@pytest.fixture
def gltf(tmp_path):
    return Gltf(tmp_path)


def front_areas(mesh):
    a, b, c = mesh.vertices_m[mesh.faces.T]
    return np.cross(b - a, c - a)[:, 2] / 2


def assert_rectangle(mesh, low, high):
    corners = [mesh.vertices_m.min(axis=0), mesh.vertices_m.max(axis=0)]
    np.testing.assert_allclose(corners, [low, high], atol=1e-6)
    assert front_areas(mesh).sum() == pytest.approx(np.subtract(high, low)[:2].prod())


def white(alpha):
    return np.dstack([np.full_like(alpha, 255)] * 3 + [alpha])


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u2"])
def test_quantized_positions(gltf, dtype):
    limits = np.iinfo(dtype)
    stored = np.where(SQUARE, limits.max, limits.min)
    gltf.attributes["POSITION"] = gltf.add(stored, dtype, normalized=True)
    low = -1 if limits.min else 0
    assert_rectangle(gltf.read(), [low] * 3, [1, 1, low])


@pytest.mark.parametrize("has_base", [True, False])
def test_sparse_positions(gltf, has_base):
    rows, values = gltf.add([[1], [2], [3]], "u1"), gltf.add(3 * SQUARE[1:].reshape(-1, 1))
    gltf["accessors"][0]["sparse"] = {
        "count": 3,
        "indices": {"bufferView": rows, "byteOffset": 4, "componentType": 5121},
        "values": {"bufferView": values, "byteOffset": 4},
    }
    if not has_base:
        del gltf["accessors"][0]["bufferView"]
    assert_rectangle(gltf.read(), [0, 0, 0], [3, 3, 0])


@pytest.mark.parametrize(("mode", "order"), [(5, [0, 1, 3, 2]), (6, [0, 1, 2, 3])])
def test_strips_and_fans_keep_their_front(gltf, mode, order):
    gltf.primitive["mode"] = mode
    gltf.attributes["POSITION"] = gltf.add(SQUARE[order])
    del gltf.primitive["indices"]
    assert_rectangle(gltf.read(), [0, 0, 0], [1, 1, 0])


def test_the_default_scene_with_a_mirrored_child_and_a_hidden_one(gltf):
    matrix = [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, 10, 0, 5, 1]
    gltf["nodes"] += [
        {"matrix": matrix, "children": [2, 3]},
        {"mesh": 0, "scale": [-2, 3, 1], "rotation": QUARTER_TURN},
        {"children": [4], "extensions": {"KHR_node_visibility": {"visible": False}}},
        {"mesh": 0},
    ]
    gltf.update(scene=1, scenes=[{"nodes": [0]}, {"nodes": [1]}])
    assert_rectangle(gltf.read(), [7, -2, 5], [10, 0, 5])


def test_instances_are_placed_inside_their_node(gltf):
    attributes = {
        "TRANSLATION": gltf.add([[0, 0, 0], [2, 0, 0], [3, 0, 0]]),
        "ROTATION": gltf.add(
            [[0, 0, 0, 127], [0, 0, 90, 90], [0, 0, 0, 127]], "i1", normalized=True
        ),
        "SCALE": gltf.add([[1, 1, 1], [1, 1, 1], [-1, 1, 1]]),
    }
    gltf.node.update(scale=[2, 1, 1], translation=[0, 0, 4])
    gltf.node["extensions"] = {"EXT_mesh_gpu_instancing": {"attributes": attributes}}
    assert_rectangle(gltf.read(), [0, 0, 4], [6, 1, 4])


def test_morph_weights_come_from_the_node_or_else_the_mesh(gltf):
    gltf.primitive["targets"] = [{"POSITION": gltf.add(4 * SQUARE)}]
    gltf["meshes"][0]["weights"] = [0.5]
    assert_rectangle(gltf.read(), [0, 0, 0], [3, 3, 0])
    gltf.node["weights"] = [0.25]
    assert_rectangle(gltf.read(), [0, 0, 0], [2, 2, 0])


def test_a_skin_places_its_mesh_and_the_node_does_not(gltf):
    gltf.attributes["JOINTS_0"] = gltf.add([[0, 1, 0, 0]] * 4, "u1")
    gltf.attributes["WEIGHTS_0"] = gltf.add([[1, 0, 0, 0]] * 2 + [[0.5, 0.5, 0, 0]] * 2)
    unbind = np.eye(4)
    unbind[1, 3] = -1
    binds = gltf.add([np.eye(4).ravel(), unbind.T.ravel()])
    gltf["skins"] = [{"joints": [1, 2], "inverseBindMatrices": binds}]
    gltf["nodes"] += [{"scale": [-1, 1, 1], "children": [2]}, {"translation": [0, 5, 0]}]
    gltf.node.update(skin=0, translation=[50, 0, 0])
    assert_rectangle(gltf.read(), [-1, 0, 0], [0, 3, 0])


def test_colours_multiply_in_linear_light(gltf):
    assert (gltf.read().colour == 140).all()
    assert (gltf.paint(factor=[0.5, 0.02, 1, 0]).read().colour == [188, 39, 255]).all()
    gltf.paint([[[188, 255, 77, 0]]], factor=[0.5, 0.02, 1, 1])
    assert (gltf.read().colour == [137, 39, 77]).all()
    gltf.attributes["COLOR_0"] = gltf.add([[65535, 65535, 0]] * 4, "u2", normalized=True)
    assert (gltf.read().colour == [137, 39, 0]).all()
    old_model = {"diffuseFactor": [1, 0.5, 1, 1], "diffuseTexture": {"index": 0}}
    gltf["materials"][0]["extensions"] = {"KHR_materials_pbrSpecularGlossiness": old_model}
    assert (gltf.read().colour == [188, 188, 0]).all()


def test_a_texture_transform_on_a_second_uv_set(gltf):
    # The extension's own example, which shows only the lower left quarter of the image.
    transform = {"offset": [0, 1], "rotation": np.pi / 2, "scale": [0.5, 0.5], "texCoord": 1}
    gltf.attributes.update(TEXCOORD_1=1, TEXCOORD_0=gltf.add([[9.3, 9.3]] * 4))
    use = {"extensions": {"KHR_texture_transform": transform}}
    assert (gltf.paint([[10, 20], [30, 40]], use=use).read().colour == 30).all()


@pytest.mark.parametrize("seed", range(18))
def test_cutouts_equal_the_union_of_the_opaque_texels(gltf, seed):
    rng = np.random.default_rng(seed)
    modes = {REPEAT: "wrap", CLAMP: "edge", MIRROR: "symmetric"}
    wrap = list(modes)[seed % 3], list(modes)[seed // 3 % 3]
    alpha, uv = rng.integers(0, 256, (5, 7)), rng.uniform(-2, 3, (3, 2)).astype("f4")
    gltf.attributes.update(POSITION=gltf.add(np.c_[uv, [0] * 3]), TEXCOORD_0=gltf.add(uv))
    del gltf.primitive["indices"]
    gltf.paint(white(alpha), [1, 1, 1, 0.8], wrap, alphaMode="MASK", alphaCutoff=0.3)
    mesh = gltf.read()

    tiled = np.pad(alpha, [(0, 0), (14, 14)], modes[wrap[0]])
    row, column = np.nonzero(np.pad(tiled, [(10, 10), (0, 0)], modes[wrap[1]]) * 0.8 / 255 >= 0.3)
    texels = shapely.box(column / 7 - 2, row / 5 - 2, (column + 1) / 7 - 2, (row + 1) / 5 - 2)
    face = shapely.Polygon(uv)
    expected = shapely.union_all(texels) & face
    pieces = shapely.polygons(mesh.vertices_m[mesh.faces][..., :2])
    assert shapely.area(pieces).sum() == pytest.approx(expected.area)
    assert shapely.covers(expected.buffer(1e-9), pieces).all()
    assert ((front_areas(mesh) > 0) == face.exterior.is_ccw).all()


def test_too_many_holes_keep_their_share_and_are_named(gltf, monkeypatch, caplog):
    monkeypatch.setattr(assembly, "MAX_CUTOUT_CELLS", 5000)
    gltf.attributes["TEXCOORD_0"] = gltf.add(1024 * SQUARE[:, :2])
    mesh = gltf.paint(white([[255, 0], [0, 0]]), alphaMode="MASK", name="fence").read()
    assert front_areas(mesh).sum() == pytest.approx(0.25, abs=0.03) and len(mesh.faces) < 10_000
    assert "'fence' are approximate" in caplog.text


def test_vertex_alpha_cuts_a_face(gltf):
    gltf.attributes["COLOR_0"] = gltf.add([[1, 1, 1, x] for x in SQUARE[:, 0]])
    mesh = gltf.paint(alphaMode="MASK", alphaCutoff=0.25).read()
    assert_rectangle(mesh, [0.25, 0, 0], [1, 1, 0])


def test_blended_and_transmissive_faces_are_glass(gltf):
    def materials():
        return set(gltf.read().material)

    gltf.paint(white([[0, 100]]), alphaMode="BLEND")
    assert_rectangle(gltf.read(), [0.5, 0, 0], [1, 1, 0])
    assert materials() == {Material.GLASS}
    assert set(read_mesh(gltf.path, material=Material.METAL).material) == {Material.METAL}
    gltf.paint(alphaMode="BLEND")
    assert materials() == {Material.PLAIN}
    gltf.paint(extensions={"KHR_materials_transmission": {"transmissionFactor": 1}})
    assert materials() == {Material.GLASS}


@pytest.mark.parametrize("ground", [True, False])
def test_an_invisible_panel_gives_no_returns(gltf, caplog, ground):
    def returns(alpha):
        gltf.paint(white([[alpha]]), alphaMode="MASK", name="panel")
        panel = {"path": gltf.save(), "scale": 20, "position_m": [-10, 5]}
        site = {"meshes": [panel], "ground": ground}
        return len(first_frame(flat(height_m=2, pitch_deg=0, top={"site": site})).points)

    bare = len(first_frame(flat(height_m=2, pitch_deg=0)).points) if ground else 0
    assert returns(0) == bare < returns(255)
    assert "'panel' are invisible" in caplog.text


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda g: g.update(extensionsRequired=["ACME_voxels"]), "requires ACME_voxels"),
        (lambda g: g.update(asset={"version": "1.0"}), "only glTF 2"),
        (lambda g: g["buffers"][0].update(uri="gone.bin"), "'gone.bin' is missing"),
        (lambda g: g["accessors"][0].update(count=5), "does not fit"),
        (lambda g: g["accessors"][0].update(count=3), "missing or NaN vertex"),
        (lambda g: g.node.update(children=[0]), "its own ancestor"),
        (lambda g: g.node.update(mesh=-1), "does not exist"),
        (lambda g: g.primitive.update(mode=1), "no triangles"),
    ],
)
def test_refusals_name_their_cause(gltf, change, words):
    change(gltf)
    with pytest.raises(PolecastError, match=f"m.gltf.*{words}"):
        gltf.read()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda g: g.update(extensionsUsed=["ACME_voxels"]), "ACME_voxels"),
        (lambda g: g.update(extensionsRequired=["KHR_techniques_webgl"]), "techniques"),
        (lambda g: g.update(animations=[{}]), "animations"),
        (lambda g: g["images"][0].update(uri="gone.png"), "'gone.png' is missing"),
        (lambda g: g.update(textures=[{"extensions": {"KHR_texture_basisu": {}}}]), "basisu"),
        (lambda g: g.attributes.pop("TEXCOORD_0"), "no UV coordinates"),
    ],
)
def test_what_is_not_used_is_named(gltf, caplog, change, words):
    change(gltf.paint([[9]]))
    assert len(gltf.read().faces) == 2 and words in caplog.text


def test_a_buffer_whose_name_is_escaped(gltf, tmp_path):
    stored = tmp_path / "Süd 1.bin"
    stored.write_bytes(base64.b64decode(gltf["buffers"][0]["uri"].split(",")[1]))
    gltf["buffers"][0]["uri"] = "Süd%201.bin"
    assert_rectangle(gltf.read(), [0, 0, 0], [1, 1, 0])
    assert companions(gltf.path) == [stored]


def test_a_scene_of_nested_nodes_equals_what_assimp_reads(tmp_path):
    o3d = pytest.importorskip("open3d")
    import trimesh

    rng, scene, parent = np.random.default_rng(1), trimesh.Scene(), None
    for k in range(5):
        matrix = trimesh.transformations.compose_matrix(
            rng.uniform(0.5, 2, 3), None, rng.normal(size=3), rng.normal(size=3)
        )
        box = trimesh.creation.box(rng.uniform(1, 2, 3))
        parent = scene.add_geometry(box, f"n{k}", parent_node_name=parent, transform=matrix)
    scene.export(path := tmp_path / "m.glb")
    actual, reference = read_mesh(path, "z"), o3d.io.read_triangle_mesh(str(path))
    expected = np.asarray(reference.vertices)[np.asarray(reference.triangles)].mean(axis=1)
    middles = actual.vertices_m[actual.faces].mean(axis=1)
    np.testing.assert_allclose(np.sort(middles, axis=0), np.sort(expected, axis=0), atol=1e-4)
