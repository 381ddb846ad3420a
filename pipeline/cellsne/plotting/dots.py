"""A Matplotlib artist for more cells than a scatter plot draws in good time."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase


class Dots(Artist):
    """Round dots, painted as one image at the resolution of the output. Later ones lie on top."""

    zorder = 1

    def __init__(self, positions: np.ndarray, colors: np.ndarray, diameter: float) -> None:
        """`colors` (cells, 4) are 8-bit RGBA, and `diameter` is in points."""
        super().__init__()
        self.positions = positions
        self.colors = np.vstack([np.zeros((1, 4), np.uint8), colors])
        self.diameter = diameter

    def draw(self, renderer: RendererBase) -> None:
        if self.axes is None or not self.get_visible():
            return
        box, zoom = self.axes.bbox, renderer.get_image_magnification()
        width, height = (int(side * zoom) + 1 for side in box.size)
        x, y = ((self.axes.transData.transform(self.positions) - box.p0) * zoom).T
        inside = np.flatnonzero((x >= 0) & (x < width) & (y >= 0) & (y < height))

        radius = float(np.asarray(renderer.points_to_pixels(self.diameter))) * zoom / 2
        reach = int(radius)
        centers = np.zeros((height + 2 * reach, width + 2 * reach), np.int32)
        at = (y[inside].astype(int) + reach, x[inside].astype(int) + reach)
        np.maximum.at(centers, at, inside.astype(np.int32) + 1)
        on_top = np.zeros((height, width), np.int32)
        for row, column in np.ndindex(2 * reach + 1, 2 * reach + 1):
            if np.hypot(row - reach, column - reach) <= radius:
                np.maximum(on_top, centers[row : row + height, column : column + width], out=on_top)

        context = renderer.new_gc()
        context.set_clip_rectangle(box)
        renderer.draw_image(context, box.x0, box.y0, self.colors.take(on_top, axis=0))
        context.restore()
