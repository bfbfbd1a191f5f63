"""Small map files, written by the formats' specifications."""

import numpy as np
from pyproj import Geod

import polecast
from polecast.scenarios.world import build_world


def xodr_lane(id, kind="driving", width=3.5, links=""):
    return (
        f'<lane id="{id}" type="{kind}"><link>{links}</link>'
        f'<width sOffset="0" a="{width}" b="0" c="0" d="0"/></lane>'
    )


def xodr_road(id=1, start=(0, 20, 0), length=300, left=("driving",), right=("driving",), **more):
    """`start` is x, y and heading. A lane is a type, or a type and a width."""

    def side(kinds, sign):
        lanes = [
            xodr_lane(sign * k, *([kind] if isinstance(kind, str) else kind))
            for k, kind in enumerate(kinds, 1)
        ]
        return "".join(lanes[::-sign])

    heights = "".join(
        f'<elevation s="{s}" a="{a}" b="{b}" c="{c}" d="0"/>' for s, a, b, c in more.get("z", ())
    )
    return (
        f'<road id="{id}" length="{length}" junction="-1" {more.get("attributes", "")}>'
        f"<link>{more.get('link', '')}</link>"
        '<planView><geometry s="0" x="{}" y="{}" hdg="{}" '.format(*start)
        + f'length="{length}">{more.get("curve", "<line/>")}</geometry></planView>'
        f"<elevationProfile>{heights}</elevationProfile>{more.get('inside', '')}"
        f'<lanes>{more.get("offset", "")}<laneSection s="0"><left>{side(left, 1)}</left>'
        f'<center><lane id="0" type="none"/></center><right>{side(right, -1)}</right>'
        "</laneSection></lanes></road>"
    )


def xodr(folder, *parts, header=""):
    head = f'<header revMajor="1" revMinor="7">{header}</header>'
    (folder / "m.xodr").write_text(f"<OpenDRIVE>{head}{''.join(parts)}</OpenDRIVE>")
    return folder / "m.xodr"


def flyover(folder):
    """A level road along y = 0, and one along x = 0 that climbs to 7 m over it."""
    hump = [(0, 0, 0, 0), (50, 0, 0.07, 0), (150, 7, 0, 0), (250, 7, -0.07, 0), (350, 0, 0, 0)]
    upper = xodr_road(2, (0, -200, np.pi / 2), 400, z=hump)
    return xodr(folder, xodr_road(1, (-200, 0, 0), 400), upper)


def flyover_z(y):
    return np.interp(y, [-150, -50, 50, 150], [0, 7, 7, 0])


class Osm:
    """Places are metres east and north of an origin, by the geodesic and not by a projection."""

    def __init__(self, origin=(48.1, 9.0)):  # on a UTM meridian, where grid north is true north
        self.origin, self.nodes, self.ways, self.relations = origin, {}, [], []

    def degrees(self, x, y):
        bearing = np.degrees(np.arctan2(x, y))
        lon, lat, _ = Geod(ellps="WGS84").fwd(*self.origin[::-1], bearing, np.hypot(x, y))
        return round(lat, 7), round(lon, 7)

    def node(self, x, y, **tags):
        return self.nodes.setdefault((x, y), (len(self.nodes) + 1, *self.degrees(x, y), tags))[0]

    def way(self, points, **tags):
        self.ways.append((len(self.ways) + 1, [self.node(*point) for point in points], tags))
        return len(self.ways)

    def box(self, x0, y0, x1, y1, **tags):
        return self.way([(x0, y0), (x1, y0), (x1, y1), (x0, y1), (x0, y0)], **tags)

    def relation(self, members, **tags):
        self.relations.append((len(self.relations) + 1, members, tags))

    def crossroads(self, **tags):
        tags = {"highway": "secondary", "lanes": "2", **tags}
        self.way([(-150, 0), (0, 0), (150, 0)], **tags)
        self.way([(0, -150), (0, 0), (0, 150)], **tags)
        return self

    def write(self, path, layout="plain"):
        def tagged(tags):
            return "".join(f'<tag k="{k.replace("__", ":")}" v="{v}"/>' for k, v in tags.items())

        place = {id: f'lat="{lat}" lon="{lon}"' for id, lat, lon, _ in self.nodes.values()}
        nodes = [
            f'<node id="{id}" {place[id]}>{tagged(tags)}</node>'
            for id, *_, tags in self.nodes.values()
            if tags or layout != "geom"
        ]
        ways = [
            f'<way id="{id}">'
            + "".join(f'<nd ref="{n}" {place[n] * (layout == "geom")}/>' for n in refs)
            + f"{tagged(tags)}</way>"
            for id, refs, tags in self.ways
        ]
        relations = [
            f'<relation id="{id}">'
            + "".join(f'<member type="way" ref="{way}" role="{role}"/>' for way, role in members)
            + f"{tagged(tags)}</relation>"
            for id, members, tags in self.relations
        ]
        parts = nodes + ways + relations
        if layout == "ways first":  # `out body; >; out skel;` repeats tagged nodes, without tags
            parts = ways + relations + nodes + [f'<node id="{n}" {at}/>' for n, at in place.items()]
        path.write_text(f'<osm version="0.6"><note>x</note>{"".join(parts)}</osm>')
        return path


def on_site(site, position=(12, 12), **top):
    sensor = {"model": "os1-64", "height_m": 6, "pitch_deg": 10, "yaw_deg": -135, "ideal": True}
    unit = {"name": "pole", "position_m": position, "sensors": [sensor]}
    return {"site": site, "units": [unit], **top}


def traffic(scenario, seconds=20, overrides=None):
    """The world, and everyone's boxes at each second."""
    world = build_world(polecast.load_scenario(scenario, overrides), 10 * seconds)
    return world, polecast.Boxes.concatenate([world.actors_at(t).boxes for t in range(seconds)])
