// Small charts, drawn as SVG from the parts that parts.py declares.

import { element, shape } from "../lib/dom.js";
import { rounded, shortened } from "../lib/format.js";
import { axisOf, tickName } from "./axes.js";

/** @typedef {ReturnType<typeof axisOf>} Scale */

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [380, 210, 54, 368, 10, 172];

/** @param {string} words @param {string} anchor @param {Record<string, string | number>} attributes */
const text = (words, anchor, attributes) =>
  shape("text", { "text-anchor": anchor, ...attributes }, words);

/** Bars stand between successive values of x, so they have one more x than y. @param {Mark} mark @param {Scale} x @param {Scale} y */
function outline({ style, x: xs, y: ys }, x, y) {
  const steps = ys.map((value, at) => {
    const point = `${x.place(xs[at])} ${y.place(value)}`;
    if (style === "bars")
      return `M${point}H${x.place(xs[at + 1]) - 0.6}V${y.place(0)}H${x.place(xs[at])}z`;
    return style === "line" ? `${at ? "L" : "M"}${point}` : `M${point}h0`;
  });
  return steps.join("");
}

/** @param {Parts["Plot"]} part */
export function plot({ title, marks, rules, ...axes }) {
  const floor = marks.some(({ style }) => style === "bars") ? [0] : [];
  const x = axisOf(
    axes.x.log,
    [...marks.flatMap((mark) => mark.x), ...rules.map(([at]) => at)],
    LEFT,
    RIGHT,
  );
  const y = axisOf(axes.y.log, [...marks.flatMap((mark) => mark.y), ...floor], BOTTOM, TOP);
  return shape(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title },
    ...y.ticks.flatMap((tick) => [
      shape("path", { class: "gridline", d: `M${LEFT} ${y.place(tick)}H${RIGHT}` }),
      text(tickName(tick), "end", { x: LEFT - 6, y: y.place(tick) + 4 }),
    ]),
    ...x.ticks.map((tick) => text(tickName(tick), "middle", { x: x.place(tick), y: BOTTOM + 16 })),
    ...marks
      .filter((mark) => mark.y.length)
      .map((mark) => shape("path", { class: mark.style, d: outline(mark, x, y) })),
    ...rules.flatMap(([at, name], index) => {
      const isOnRight = x.place(at) > (LEFT + RIGHT) / 2;
      return [
        shape("path", { class: "rule", d: `M${x.place(at)} ${TOP}V${BOTTOM}` }),
        text(name, isOnRight ? "end" : "start", {
          class: "rule-name",
          x: x.place(at) + (isOnRight ? -5 : 5),
          y: TOP + 10 + 14 * index,
        }),
      ];
    }),
    text(axes.x.name, "middle", { x: (LEFT + RIGHT) / 2, y: HEIGHT - 4 }),
    text(axes.y.name, "middle", { transform: `translate(11 ${(TOP + BOTTOM) / 2}) rotate(-90)` }),
  );
}

/** @param {Parts["Bars"]} part */
export function bars({ rows }) {
  const most = Math.max(...rows.map(([, value]) => value)) || 1;
  const cells = rows.flatMap(([name, value, words]) => [
    element("span", {}, name),
    element("span", { className: "bar", style: `width: ${(100 * value) / most}%` }),
    element("span", { className: "amount" }, words),
  ]);
  return element("div", { className: "amounts" }, ...cells);
}

/** @param {Parts["Boxes"]} part */
export function boxes({ title, unit, limits, rows }) {
  const [left, step] = [100, 20];
  const bottom = step * rows.length + 4;
  const x = axisOf(false, [0, ...rows.flatMap(([, box]) => box), ...limits], left, RIGHT);
  const drawn = rows.flatMap(([name, box], at) => {
    const [[low, first, median, third, high], y] = [box.map(x.place), step * (at + 0.5)];
    const d = `M${low} ${y}H${first}M${third} ${y}H${high}M${first} ${y - 6}H${third}v12H${first}zM${median} ${y - 6}v12`;
    return [
      text(shortened(name, 14), "end", { x: left - 8, y: y + 4 }),
      shape("path", { class: "box", d }, shape("title", {}, `${name}: median ${rounded(box[2])}`)),
    ];
  });
  return shape(
    "svg",
    { viewBox: `0 0 ${WIDTH} ${bottom + 36}`, role: "img", "aria-label": title },
    ...drawn,
    ...limits.map((limit) => shape("path", { class: "rule", d: `M${x.place(limit)} 0V${bottom}` })),
    ...x.ticks.map((tick) => text(tickName(tick), "middle", { x: x.place(tick), y: bottom + 14 })),
    text(unit, "middle", { x: (left + RIGHT) / 2, y: bottom + 30 }),
  );
}
