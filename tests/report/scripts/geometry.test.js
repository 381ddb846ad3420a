import assert from "node:assert/strict";
import { test } from "node:test";
import {
  dotsInView,
  gridOf,
  homeCamera,
  projectionOf,
  toPlane,
  zoomed,
} from "../../../pipeline/cellsne/report/scripts/map/camera.js";
import { planeOf } from "../../../pipeline/cellsne/report/scripts/model/plane.js";
import {
  clipped,
  insideTest,
  simplified,
} from "../../../pipeline/cellsne/report/scripts/model/polygon.js";
import { axisOf } from "../../../pipeline/cellsne/report/scripts/sections/axes.js";

let seed = 1;
const random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
const points = (count, size = 1) =>
  Array.from({ length: count }, () => [size * random(), size * random()]);

/** By the angle that the path turns through, seen from the point. */
function windsRound(path, [x, y]) {
  const angles = path.map((from, at) => {
    const [[ax, ay], [bx, by]] = [from, path[(at + 1) % path.length]].map((p) => [
      p[0] - x,
      p[1] - y,
    ]);
    return Math.atan2(ax * by - ay * bx, ax * bx + ay * by);
  });
  return Math.abs(angles.reduce((a, b) => a + b)) > 1;
}

test("a lasso holds the points that it winds round, even if it crosses itself", () => {
  for (const corners of [3, 5, 40]) {
    const path = points(corners);
    const isInside = insideTest(path);
    for (const point of points(2000)) assert.equal(isInside(...point), windsRound(path, point));
  }
});

test("clipping keeps what is in the box, and nothing else", () => {
  const path = points(9, 3).map(([x, y]) => [x - 1, y - 1]);
  const isInside = insideTest(clipped(path, 1, 0.8));
  for (const point of points(2000, 1.5)) {
    assert.equal(isInside(...point), point[0] < 1 && point[1] < 0.8 && windsRound(path, point));
  }
});

test("a simplified loop is short, and holds the same points away from its edge", () => {
  const loop = Array.from({ length: 1001 }, (_, at) =>
    [Math.cos, Math.sin].map((f) => 100 * f((at * Math.PI) / 500)),
  );
  const short = simplified(loop, 0.5);
  assert.ok(short.length < 70);
  assert.ok(loop.every(([x, y]) => insideTest(short)(0.994 * x, 0.994 * y)));
});

/** Four islands in the corners, with nothing between them. */
function islands(dims) {
  const positions = Float32Array.from(
    { length: 400 * dims },
    (_, at) => 50 * ((Math.floor(at / dims) >> (at % dims)) & 1) + random(),
  );
  return { positions, dims };
}

test("a pixel leads back to the dot's place in the plane", () => {
  const [layout, camera] = [islands(3), { zoom: 2.5, x: 0.1, y: -0.2, yaw: 0.7, pitch: -0.4 }];
  const grid = gridOf(layout, 3, 900, 600, 46);
  const [screen, plane] = [projectionOf(layout, camera, grid), planeOf(layout, 0.7, -0.4)];
  const [x, y] = toPlane(camera, grid, [screen.x.at(7), screen.y.at(7)]);
  assert.ok(Math.hypot(x - plane.x.at(7), y - plane.y.at(7)) < 1e-9);
});

test("zooming in anywhere keeps cells in view", () => {
  const layout = islands(2);
  const grid = gridOf(layout, 1, 600, 600, 0);
  for (const about of [undefined, [1, 1], ...points(20, 600)]) {
    let camera = { ...homeCamera(layout), x: random() < 0.2 ? 9 : 0 };
    for (let step = 0; step < 25; step++) {
      camera = zoomed(layout, camera, grid, 1.6, { about });
      assert.ok(dotsInView(layout, camera, grid).length > 0);
    }
  }
});

test("axes have round ticks within their ends", () => {
  assert.deepEqual(axisOf(false, [-3, 47], 0, 1).ticks, [0, 10, 20, 30, 40]);
  assert.deepEqual(axisOf(true, [3, 4000], 0, 1).ticks, [10, 100, 1000]);
  assert.equal(axisOf(false, [5, 5], 0, 100).place(5), 50);
});
