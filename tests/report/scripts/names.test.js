import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { BrowserNames } from "../../../pipeline/cellsne/report/scripts/data/browser_names.js";
import { Names } from "../../../pipeline/cellsne/report/scripts/model/names.js";

let kept;
beforeEach(() => {
  kept = new Map();
  const value = {
    getItem: (key) => kept.get(key) ?? null,
    setItem: (key, text) => kept.set(key, text),
  };
  Object.defineProperty(globalThis, "localStorage", { value, configurable: true });
});

/** Twenty cells in two clusters, with these names in the run. Their rows in the input begin at `first`. */
function openPage(stored = [], first = 0) {
  const cells = Int32Array.from({ length: 20 }, (_, cell) => cell);
  const naming = {
    input: "i",
    folder: "f",
    clustering: "k",
    rows: cells.map((cell) => cell + first),
  };
  const report = {
    shown: 20,
    weights: null,
    palette: ["#000000"],
    naming,
    cellNames: [...cells].map((cell) => `c${cell}`),
  };
  const groups = ["1", "2"].map((id) => ({ id, name: `${id}: GENE`, size: 10, color: id }));
  const names = new Names(
    report,
    { groups, values: cells.map((cell) => cell / 10) },
    {
      groups: stored.map((name) => ({ name })),
      values: cells.map((cell) => (cell in stored ? cell : -1)),
    },
  );
  const store = new BrowserNames(report, "older");
  store.attach(names);
  const give = (name, ...some) => names.typist(Int32Array.from(some), [], "unname")(name);
  return { names, store, give, all: () => [...cells].map((cell) => names.nameOf(cell)) };
}

test("any edits are undone and redone exactly, and survive a reload", () => {
  const { names, give, all } = openPage(["a", "b"]);
  const states = [all()];
  for (let step = 1; step < 30; step++) {
    give(["", "a", "x", "y"][step % 4], ...new Set([step % 20, (7 * step) % 20, (13 * step) % 3]));
    states.push(all());
  }
  assert.deepEqual(openPage(["a", "b"]).all(), states.at(-1));
  for (const state of states.slice(0, -1).reverse()) {
    names.undo();
    assert.deepEqual(all(), state);
  }
  assert.ok(!names.canUndo);
  for (const state of states.slice(1)) {
    names.redo();
    assert.deepEqual(all(), state);
  }
});

test("the letters of one name are one step, and an emptied box for a selection changes nothing", () => {
  const { names } = openPage(["old"]);
  const type = names.typist(Int32Array.of(0), [], "leave");
  for (const text of ["n", "ne", " ne  w\n"]) type(text);
  assert.equal(names.nameOf(0), "ne w");
  type("");
  assert.equal(names.nameOf(0), "old");
  assert.ok(!names.canUndo);
});

test("a cluster takes a name only from all its cells, or nearly all and then with the share", () => {
  const { names, give } = openPage();
  const title = () => names.clusters.groups[0].name;
  give("T", 0, 1, 2, 3, 4, 5);
  assert.equal(title(), "1: GENE");
  give("T", 6, 7, 8);
  assert.equal(title(), "1: T (90%)");
  give("T", 9);
  assert.equal(title(), "1: T");
});

test("names of cells that a page lacks are kept for a page that has them", () => {
  openPage().give("early", 0);
  openPage([], 5).give("late", 19);
  assert.equal(openPage().names.nameOf(0), "early");
  assert.equal(openPage([], 5).names.nameOf(19), "late");
});

test("a typo does not come back after its correction, however often the run's names change", async () => {
  const page = openPage();
  page.give("B cel", 0);
  assert.equal(await page.store.table(), "cluster,cell,name,clustering,keeps\n,c0,B cel,,\n");
  page.give("NK", 1);
  for (const name of ["B cell", "B"])
    assert.deepEqual(openPage([name]).all().slice(0, 2), [name, "NK"]);
});

test("the names that release 0.3 kept are read, and Discard leaves them to other runs", () => {
  const older = '{"cells":[["B",[0,2]]],"clusters":{},"clustering":"k","downloadedOver":false}';
  kept.set("older", older);
  const page = openPage();
  assert.deepEqual(page.all().slice(0, 3), ["B", "", "B"]);
  page.store.discard();
  assert.equal(openPage().names.nameOf(0), "");
  assert.equal(kept.get("older"), older);
});

test("format 2 of the browser's names is read", () => {
  kept.set(
    "cellsne names 2 i f",
    '{"edits":[{"name":"B","over":"","state":"typed","gaps":[1,2]}],"clusters":{},"clustering":"k"}',
  );
  assert.deepEqual(openPage().all().slice(0, 4), ["", "B", "", "B"]);
});

test("a browser that keeps nothing is reported", () => {
  globalThis.localStorage.setItem = () => assert.fail("full");
  const { store, give } = openPage();
  give("B", 0);
  assert.match(store.status.text, /cannot keep them/);
});
