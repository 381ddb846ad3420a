import assert from "node:assert/strict";
import { test } from "node:test";
import { csv, percent } from "../../../pipeline/cellsne/report/scripts/lib/format.js";
import { bitsOf, crossTable } from "../../../pipeline/cellsne/report/scripts/lib/masks.js";
import { Problem } from "../../../pipeline/cellsne/report/scripts/lib/problem.js";
import { passesOf } from "../../../pipeline/cellsne/report/scripts/map/painter.js";
import {
  BLANK,
  COLORED,
  coloringOf,
} from "../../../pipeline/cellsne/report/scripts/model/coloring.js";
import {
  expressionScale,
  GeneNames,
} from "../../../pipeline/cellsne/report/scripts/model/genes.js";
import { CellSelection } from "../../../pipeline/cellsne/report/scripts/model/selection.js";

test("genes are found by any spelling, and the exact one wins", () => {
  const names = new GeneNames(["Abc", "ABC", "CD4 TotalA"], [["ENSG01.2", "ENSG02.1", "x"]]);
  assert.deepEqual(names.parse("ABC abc; cd4 totala, ensg02.9"), [1, 0, 2]);
  assert.throws(() => names.parse("nothing"), Problem);
});

test("suggestions keep the typed number whole", () => {
  const names = new GeneNames(["CD300A", "CD34", "CD3EAP", "CD33", "CD3E", "CD3D", "CD4"], []);
  assert.deepEqual(names.suggest("cd3", 5), ["CD3D", "CD3E", "CD3EAP", "CD33", "CD34"]);
});

test("a selection changes no cell's colour of a gene, and a clipped scale is marked", () => {
  const gene = {
    values: Float32Array.from({ length: 1000 }, (_, cell) => (cell === 999 ? 50 : cell % 4)),
    offset: 0,
    unit: 1,
  };
  const column = { name: "G", isExpression: true, ...gene, ...expressionScale(gene) };
  const report = { ramp: ["#000000", "#111111", "#222222", "#333333"], missing: "#dddddd" };
  const none = CellSelection.none(1000);
  const some = none.plus([{ column: { groups: [{ id: "a" }], values: gene.values }, id: "a" }]);
  const [plain, ringed] = [none, some].map((selection) =>
    coloringOf(report, column, selection, null),
  );
  assert.deepEqual(ringed.shades, plain.shades);
  assert.deepEqual(
    [0, 1, 3, 999].map((cell) => plain.palette[plain.shades[cell]].color),
    ["#dddddd", "#111111", "#333333", "#333333"],
  );
  assert.deepEqual(plain.key.scale.ends, ["0", "≥ 3"]);
});

test("on a crowded map, cells with a gene are not drawn over those without", () => {
  const palette = [BLANK, COLORED].map((layer) => ({ layer, color: `layer ${layer}` }));
  const most = (isCrowded) =>
    Math.max(
      ...passesOf({ coloring: { palette, rings: [] }, isCrowded }).map(
        ({ colors }) => colors.filter(Boolean).length,
      ),
    );
  assert.deepEqual([most(false), most(true)], [1, 2]);
});

test("tables count weights, with unlabelled cells last", () => {
  const counts = crossTable([1, 2, 4], [0, -1, 0], 1, [1, 0, -1], 2);
  assert.deepEqual(
    counts.map((row) => [...row]),
    [
      [0, 1, 4],
      [2, 0, 0],
    ],
  );
});

test("formats", () => {
  assert.deepEqual([0, 0.0001, 0.004, 0.5, 0.996, 0.9999, 1].map(percent), [
    "0%",
    "<0.1%",
    "0.4%",
    "50%",
    "99.6%",
    ">99.9%",
    "100%",
  ]);
  assert.equal(csv([["=1", 'a "b"', "c"]]), `'=1,"a ""b""",c\n`);
  assert.deepEqual([...bitsOf([1, 0, 1, 0, 0, 0, 0, 0, 1])], [5, 1]);
});
