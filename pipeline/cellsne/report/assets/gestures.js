// Pointer and keyboard on the large map.

function listenToGestures(view, onHover) {
  const { canvas } = view;
  const pointers = new Map();
  const move = (right, down, event) =>
    view.layout.dims === 3 && !event.shiftKey ? view.turn(right, down) : view.pan(right, down);

  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    if (view.lassoing) return void (view.lasso = [[event.offsetX, event.offsetY]]);
    pointers.set(event.pointerId, [event.offsetX, event.offsetY]);
    onHover(view.pick(event.offsetX, event.offsetY));
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => {
    pointers.delete(event.pointerId);
    if (view.lasso) finishLasso(view, event.shiftKey);
  };
  canvas.onpointerleave = (event) => event.pointerType === "mouse" && onHover(-1);
  canvas.onpointermove = (event) => {
    const { offsetX: x, offsetY: y, pointerId } = event;
    if (view.lasso) {
      view.lasso.push([x, y]);
      onHover(-1);
      return view.redraw();
    }
    if (!pointers.has(pointerId)) return onHover(view.pick(x, y));
    onHover(-1);
    const [lastX, lastY] = pointers.get(pointerId);
    pointers.set(pointerId, [x, y]);
    const other = [...pointers].find(([id]) => id !== pointerId)?.[1];
    if (!other) return move(x - lastX, y - lastY, event);
    const spread = (fromX, fromY) => Math.hypot(fromX - other[0], fromY - other[1]) || 1;
    view.zoom(spread(x, y) / spread(lastX, lastY), ...other);
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    onHover(-1);
    view.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), event.offsetX, event.offsetY);
  };
  canvas.onkeydown = (event) => {
    const arrow = { ArrowLeft: [40, 0], ArrowRight: [-40, 0], ArrowUp: [0, 40], ArrowDown: [0, -40] }[event.key];
    const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[event.key];
    if (event.ctrlKey || event.metaKey || !(arrow || factor)) return;
    event.preventDefault();
    if (arrow) move(...arrow, event);
    else view.zoom(factor);
  };
}
