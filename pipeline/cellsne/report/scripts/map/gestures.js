// Pointer and keyboard on the large map.

/** @typedef {import("./view.js").MapView} MapView */
/** @typedef {import("./lasso.js").Lasso} Lasso */
/** @typedef {(point: Point | null) => void} Hover */

/** @type {Record<string, Point>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
/** @type {Record<string, number>} */
const ZOOM_KEYS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };

/** @param {HTMLElement} element @returns {Point} */
export const middleOf = ({ clientWidth, clientHeight }) => [clientWidth / 2, clientHeight / 2];

/** @param {MapView} view @param {number} right @param {number} down @param {boolean} isShifted */
function drag(view, right, down, isShifted) {
  if (view.layout.dims === 3 && !isShifted) view.turn(right, down);
  else view.pan(right, down);
}

/** @param {MapView} view @param {Lasso} lasso @param {Hover} hover */
export function listenToPointer(view, lasso, hover) {
  const { canvas } = view;
  /** @type {Map<number, Point>} */
  const pointers = new Map();
  /** @param {MouseEvent} event @returns {Point} */
  const placeOf = ({ clientX, clientY }) => {
    const { left, top } = canvas.getBoundingClientRect();
    return [clientX - left, clientY - top];
  };
  canvas.onpointerdown = (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    if (!lasso.isOn) pointers.set(event.pointerId, placeOf(event));
    else {
      lasso.drop();
      lasso.extend(placeOf(event), event.shiftKey);
    }
    hover(placeOf(event));
  };
  canvas.onpointerup = (event) => {
    pointers.delete(event.pointerId);
    if (!lasso.isDrawing) return;
    lasso.extend(placeOf(event), event.shiftKey);
    lasso.close();
  };
  canvas.onpointercancel = (event) => {
    pointers.delete(event.pointerId);
    lasso.drop();
  };
  canvas.onpointerleave = (event) => event.pointerType === "mouse" && hover(null);
  canvas.onpointermove = (event) => {
    const [point, last] = [placeOf(event), pointers.get(event.pointerId)];
    const isLassoing = lasso.isDrawing && !lasso.tip;
    hover(last || isLassoing ? null : point);
    if (isLassoing) lasso.extend(point, event.shiftKey);
    if (!last) return;
    pointers.set(event.pointerId, point);
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    if (!other) return drag(view, point[0] - last[0], point[1] - last[1], event.shiftKey);
    const [now, before] = [point, last].map(
      ([x, y]) => Math.hypot(x - other[0], y - other[1]) || 1,
    );
    view.zoom(now / before, other);
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    hover(null);
    if (!lasso.isDrawing)
      view.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), placeOf(event));
  };
}

/**
 * Arrows move the tip, Space sets a corner and Enter closes. Says if the key was one of these.
 * @param {Lasso} lasso @param {KeyboardEvent} event
 */
function steer(lasso, { key, shiftKey }) {
  const middle = middleOf(lasso.view.canvas);
  const tip = lasso.tip ?? middle;
  if (key in ARROWS) {
    const [x, y] = tip.map((at, axis) =>
      Math.min(Math.max(at + ARROWS[key][axis] * (shiftKey ? 50 : 10), 0), 2 * middle[axis]),
    );
    lasso.moveTip([x, y]);
  } else if (key === " ") {
    lasso.moveTip(tip);
    lasso.extend(tip, false);
  } else if (key === "Enter") {
    lasso.extend(tip, shiftKey);
    lasso.close();
  } else return false;
  return true;
}

/** @param {MapView} view @param {Lasso} lasso @param {Hover} hover */
export function listenToKeys(view, lasso, hover) {
  view.canvas.onkeydown = (event) => {
    const { key } = event;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (lasso.isOn && steer(lasso, event)) hover(lasso.tip);
    else if (key in ARROWS) drag(view, -40 * ARROWS[key][0], -40 * ARROWS[key][1], event.shiftKey);
    else if (key in ZOOM_KEYS) view.zoom(ZOOM_KEYS[key]);
    else return;
    event.preventDefault();
  };
  view.canvas.onblur = () => {
    hover(null);
    if (lasso.tip) lasso.drop();
  };
}
