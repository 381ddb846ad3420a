// Prints the page's rank-sum test of the case on standard input, for test_scripts.py.

import { readFileSync } from "node:fs";
import { rankSums } from "../../../pipeline/cellsne/report/scripts/data/wilcoxon.js";

const cases = JSON.parse(readFileSync(0, "utf8"));
console.log(
  JSON.stringify(cases.map((each) => rankSums(each.band, each.levels, each.sides, each.sizes))),
);
