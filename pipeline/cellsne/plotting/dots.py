"""A Matplotlib artist for more cells than a scatter plot draws in good time."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backend_bases import RendererBase

from cellsne.plotting.marks import dots_on_top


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
        radius = float(np.asarray(renderer.points_to_pixels(self.diameter))) * zoom / 2
        on_top = dots_on_top(x, y, width, height, radius)

        context = renderer.new_gc()
        context.set_clip_rectangle(box)
        renderer.draw_image(context, box.x0, box.y0, self.colors.take(on_top, axis=0))
        context.restore()
