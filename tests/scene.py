"""A textured room, rendered along a simulated flight, with the files that ORB-SLAM needs."""

import cv2
import numpy as np

from fusiond.filter.rotation import to_matrix

WIDTH, HEIGHT, FOCAL = 640, 480, 450.0
TEXELS_PER_M, PATCHES_PER_M2 = 80, 50
SETTINGS = f"""%YAML:1.0
File.version: "1.0"
Camera.type: "PinHole"
Camera1.fx: {FOCAL}
Camera1.fy: {FOCAL}
Camera1.cx: {WIDTH / 2}
Camera1.cy: {HEIGHT / 2}
Camera1.k1: 0.0
Camera1.k2: 0.0
Camera1.p1: 0.0
Camera1.p2: 0.0
Camera.width: {WIDTH}
Camera.height: {HEIGHT}
Camera.fps: 10
Camera.RGB: 1
ORBextractor.nFeatures: 1000
ORBextractor.scaleFactor: 1.2
ORBextractor.nLevels: 8
ORBextractor.iniThFAST: 20
ORBextractor.minThFAST: 7
Viewer.KeyFrameSize: 0.05
Viewer.KeyFrameLineWidth: 1.0
Viewer.GraphLineWidth: 0.9
Viewer.PointSize: 2.0
Viewer.CameraSize: 0.08
Viewer.CameraLineWidth: 3.0
Viewer.ViewpointX: 0.0
Viewer.ViewpointY: -0.7
Viewer.ViewpointZ: -1.8
Viewer.ViewpointF: 500.0
"""


def write_vocabulary(path, branches=6, levels=6):
    """A full tree of random descriptors tracks as well as a trained one. The loader minds a final newline."""
    rng, lines, parents = np.random.default_rng(1), [f"{branches} {levels} 0 0"], [0]
    for level in range(1, levels + 1):
        leaf, first = int(level == levels), len(lines)
        for parent in parents:
            lines += [
                f"{parent} {leaf} {' '.join(map(str, row))} {leaf}"
                for row in rng.integers(256, size=(branches, 32)).tolist()
            ]
        parents = range(first, len(lines))
    path.write_text("\n".join(lines))


def texture(rng, width, height):
    """Corners that never repeat."""
    size = np.array((width, height)) * TEXELS_PER_M
    image = np.full(size[::-1].astype(int), 128, np.uint8)
    for _ in range(int(width * height * PATCHES_PER_M2)):
        patch = (
            rng.uniform(0, size).tolist(),
            (rng.uniform(0.04, 0.4, 2) * TEXELS_PER_M).tolist(),
            rng.uniform(0, 180),
        )
        cv2.fillConvexPoly(image, cv2.boxPoints(patch).astype(np.int32), int(rng.integers(256)), cv2.LINE_AA)
    return cv2.GaussianBlur(image, (0, 0), 0.7)


class Room:
    def __init__(self, low, high):
        """Between two corners, in north, east and down."""
        self._rng, self._faces = np.random.default_rng(2), []
        low, size = np.asarray(low, float), np.subtract(high, low)
        for normal in range(3):
            a, b = np.eye(3)[[axis for axis in range(3) if axis != normal]]
            for corner in (low, low + size * np.eye(3)[normal]):
                self._faces.append(
                    (
                        np.column_stack((a / TEXELS_PER_M, b / TEXELS_PER_M, corner)),
                        texture(self._rng, a @ size, b @ size),
                    )
                )
        columns, rows = np.meshgrid(np.arange(WIDTH, dtype=np.float32), np.arange(HEIGHT, dtype=np.float32))
        self._pixels = columns, rows

    def render(self, position, camera_to_ned):
        lens = np.array(((FOCAL, 0, WIDTH / 2), (0, FOCAL, HEIGHT / 2), (0, 0, 1)))
        image, nearest = np.zeros((HEIGHT, WIDTH), np.uint8), np.zeros((HEIGHT, WIDTH), np.float32)
        for plane, picture in self._faces:
            to_texel = np.linalg.inv(lens @ to_matrix(camera_to_ned).T @ (plane - np.outer(position, (0, 0, 1))))
            a, b, c = to_texel[2].tolist()
            inverse_depth = (
                a * self._pixels[0] + b * self._pixels[1] + c
            )  # from inside a box, the nearest plane is the one seen
            if (seen := inverse_depth > nearest).any():
                warped = cv2.warpPerspective(
                    picture, to_texel, (WIDTH, HEIGHT), flags=cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
                )
                np.copyto(image, warped, where=seen)
                np.maximum(nearest, inverse_depth, out=nearest)
        return np.clip(image + 2 * self._rng.standard_normal(image.shape, np.float32), 0, 255).astype(np.uint8)
