"""The faces and edges that a picture of a solid shows."""

import numpy as np

#: The faces of a tetrahedron and of a hexahedron, in VTK's numbering of the corners.
_FACES = {
    4: [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]],
    8: [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}
#: In 3D, cells with a mean damage above this share of the highest are drawn as the crack. A fixed
#: level would hide a cohesive crack, which has lost much of its strength at a small damage.
_CRACKED = 0.5


def joined(points: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """For each point, the first that is in its place both before and after they have moved.

    That joins the pieces of a parallel run. The sides of a slit are joined only while they touch.
    """
    both = np.hstack([points, moved])
    _, first, same = np.unique(both, axis=0, return_index=True, return_inverse=True)
    return first[same.ravel()]


def faces_of(cells: np.ndarray) -> np.ndarray:
    table = np.array(_FACES[cells.shape[1]])
    return cells[:, table].reshape(-1, table.shape[1])


def single(faces: np.ndarray) -> np.ndarray:
    """The faces that occur only once."""
    _, first, count = np.unique(np.sort(faces), axis=0, return_index=True, return_counts=True)
    return faces[first[count == 1]]


def cracked(cells: np.ndarray, damage: np.ndarray, highest: float) -> np.ndarray:
    """The surface of the cells that count as the crack."""
    return single(faces_of(cells[damage[cells].mean(axis=1) > _CRACKED * highest]))


def triangles(polygons: np.ndarray) -> np.ndarray:
    return np.concatenate([polygons[:, [0, k, k + 1]] for k in range(1, polygons.shape[1] - 1)])


def normals(faces: np.ndarray, points: np.ndarray) -> np.ndarray:
    a, b, c = (points[faces[:, corner]] for corner in range(3))
    areas = np.cross(b - a, c - a)
    return areas / np.maximum(np.linalg.norm(areas, axis=1, keepdims=True), 1e-300)


def sharp_edges(faces: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The edges at which a surface turns by more than about 35 degrees."""
    edges = np.sort(np.stack([faces, np.roll(faces, 1, axis=1)], axis=2).reshape(-1, 2))
    order = np.lexsort(edges.T)
    edges, sides = edges[order], normals(faces, points)[order // faces.shape[1]]
    shared = (edges[1:] == edges[:-1]).all(axis=1)
    return edges[1:][shared & (np.abs((sides[1:] * sides[:-1]).sum(axis=1)) < 0.82)]
