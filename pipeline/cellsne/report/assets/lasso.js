// Selecting the cells inside a path that the pointer draws.

/** The path is filled on a hidden canvas, so the cost does not grow with its length. */
function cellsInside(view, path) {
  const { clientWidth: width, clientHeight: height } = view.canvas;
  const context = element("canvas", { width, height }).getContext("2d");
  for (const point of path) context.lineTo(...point);
  context.fill();
  const { data } = context.getImageData(0, 0, width, height);
  return Uint8Array.from(view.x, (x, cell) => data[4 * (Math.floor(view.y[cell]) * width + Math.floor(x)) + 3] > 127);
}

function finishLasso(view, add) {
  const { coloring } = view;
  const inside = cellsInside(view, view.lasso);
  if (add) coloring.selected?.forEach((flag, cell) => (inside[cell] |= flag));
  view.lasso = null;
  coloring.select(inside.includes(1) ? inside : null);
}
