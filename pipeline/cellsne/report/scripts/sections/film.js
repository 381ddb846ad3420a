// The map at each step of its optimisation.

import { element } from "../lib/dom.js";
import { MapView } from "../map/view.js";

/** @param {import("../model/scene.js").Scene} scene @param {Parts["Film"]} part */
export function film(scene, { frames, cells }) {
  const last = frames.length - 1;
  const canvas = element("canvas", { id: "frame", role: "img", ariaLabel: "The map at one step" });
  const slider = element("input", {
    id: "step",
    type: "range",
    min: "0",
    max: `${last}`,
    value: `${last}`,
    ariaLabel: "Step",
  });
  const [play, caption] = [
    element("button", { id: "play" }, "Play"),
    element("output", { id: "step-name", className: "faint" }),
  ];
  const view = new MapView(canvas, scene, { ...frames[last], cells });
  let timer = 0;
  const show = () => {
    view.show({ ...frames[slider.valueAsNumber], cells });
    caption.textContent = view.layout.name;
  };
  const stop = () => {
    clearInterval(timer);
    timer = 0;
    play.textContent = "Play";
  };
  const advance = () => {
    slider.valueAsNumber = (slider.valueAsNumber + 1) % frames.length;
    show();
    if (slider.valueAsNumber === last) stop();
  };
  slider.oninput = () => {
    stop();
    show();
  };
  play.onclick = () => {
    if (timer) return stop();
    play.textContent = "Pause";
    timer = setInterval(advance, 250);
    advance();
  };
  show();
  return [canvas, element("div", { className: "row" }, play, slider, caption)];
}
