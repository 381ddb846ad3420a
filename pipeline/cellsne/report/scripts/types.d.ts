// The data that Python gives the page, and the interface of its two sources.

type Numbers = Uint8Array | Int16Array | Int32Array | Float32Array;
/** A 0 or a 1 for each cell of the page. */
type Mask = Uint8Array;
type Point = [x: number, y: number];

interface Group {
  /** What a link calls the group. A cluster keeps it when it is named. */
  id: string;
  name: string;
  size: number;
  color: string;
}

interface ColumnBase {
  key: string;
  aliases?: string[];
  name: string;
  section?: string;
  note: string;
  onHover?: boolean;
  /** One for each cell of the page. From a server, only after `Source.loadColumn`. */
  values: Numbers;
}

/** Its values index its groups; -1 is a cell without a label. */
interface Grouping extends ColumnBase {
  groups: Group[];
  unlabeled: number;
}

/** Each number stands for `offset + unit * value`. NaN is a cell without a value. */
interface Scaled {
  values: Numbers;
  offset: number;
  unit: number;
}

interface Measure extends ColumnBase, Scaled {
  groups?: undefined;
  /** The ends of the colour scale, and the lowest and highest value. */
  range: [number, number];
  extent: [number, number];
  isExpression?: boolean;
  hasGaps: boolean;
}

type Column = Grouping | Measure;

interface Layout {
  name: string;
  dims: number;
  /** From a server, only after `Source.loadLayout`. */
  positions: Float32Array;
  /** Which of the page's cells these are, if not the first. */
  cells?: Int32Array;
}

type GeneRow = [
  gene: number,
  score: number,
  log2Fold: number | null,
  share: number,
  otherShare: number,
];

interface MarkerSet {
  column: string;
  groups: { name: string; rows: GeneRow[] }[];
  genes: number[];
  means: number[][];
  shares: number[][];
}

/** The genes that a file holds in bands, for the page's `cells`. */
interface GeneSample {
  held: Int32Array;
  cells: Int32Array;
  bands: number;
  bandGenes: number;
  levels: number;
}

interface Naming {
  clusterColumn: string;
  labelColumn: string;
  /** Only in a file: hashes of the input, the run's folder and its clusters. */
  input: string;
  folder: string;
  clustering: string;
  /** The row in the input of each cell of the page. */
  rows: Int32Array;
}

/** The page's cells are shuffled, so the first ones are always a sample of them. */
interface Report {
  facts: string;
  /** The run's cells, and those of them that the page has. */
  cells: number;
  shown: number;
  /** How many cells each one stands for, if the page has a sample. */
  weights: Float32Array | null;
  sampling: string;
  color: string;
  sampleColumn: string | null;
  columns: Column[];
  layouts: Layout[];
  genes: {
    symbols: string[];
    aliases: string[][];
    featured: ({ gene: number; note: string } & Scaled)[];
    expression: string;
  };
  markers: MarkerSet[];
  naming: Naming;
  palette: string[];
  ramp: string[];
  missing: string;
  /** Only in a file. */
  sections: Section[];
  cellNames: string[];
  geneSample: GeneSample | null;
  /** Only from a server. */
  server?: { isReadOnly: boolean; whyNoSubsets: string | null };
}

interface Task {
  signal: AbortSignal;
  onProgress(message: string, share?: number): void;
}

interface NameStore {
  /** Puts the kept names into `names`, and from then on keeps each change. */
  attach(names: import("./model/names.js").Names): void;
  /** Where the names are now, in words for the reader. */
  status: { text: string; isWarning: boolean };
  /** A file for `cellsne label`. */
  table(): Promise<BlobPart>;
  /** Goes back to the names that the run has, where those are kept apart. */
  discard?: () => void;
}

/** Where the page's data come from: the file itself, or `cellsne view`. */
interface Source {
  report: Report;
  nameStore: NameStore;
  sections(): Promise<Section[]>;
  loadColumn(column: Column): Promise<void>;
  loadLayout(layout: Layout): Promise<void>;
  geneValues(gene: number): Promise<Scaled>;
  cellName(cell: number): Promise<string>;
  barcodes(cells: Mask): Promise<BlobPart>;
  /** Of two sets of cells that do not overlap. The note says if they were sampled. */
  topGenes(cells: Mask, others: Mask, task: Task): Promise<{ rows: GeneRow[]; note: string }>;
  /** Makes a run of these cells alone, and gives its address. */
  mapCells?: (cells: Mask, task: Task) => Promise<string>;
}

// Sections, as parts.py declares them.

interface Axis {
  name: string;
  log: boolean;
}
interface Mark {
  style: "line" | "bars" | "dots" | "background";
  x: number[];
  y: number[];
}
interface Card {
  title: string;
  note: string;
}
interface Parts {
  Text: { text: string; title: string; tone: string };
  Bullets: { title: string; items: string[] };
  Table: Card & { header: string[]; rows: (string | { gene: number })[][] };
  Tile: Card & { value: string; verdict: string };
  Plot: Card & { x: Axis; y: Axis; marks: Mark[]; rules: [number, string][] };
  Bars: Card & { rows: [string, number, string][] };
  Boxes: Card & { unit: string; rows: [string, number[]][]; limits: number[] };
  SmallMap: Card & { layout: Layout; rows: string[][] };
  Film: Card & { frames: Layout[]; cells: Int32Array };
  DotPlots: object;
  Paste: { text: string };
  Pairs: { rows: [string, string][] };
  Row: { parts: Part[]; width: number };
  Folded: { title: string; parts: Part[] };
}
type Part = { [Kind in keyof Parts]: { kind: Kind } & Parts[Kind] }[keyof Parts];

interface Section {
  id: string;
  title: string;
  lead: string;
  nav: string;
  flag: string;
  folded: boolean;
  parts: Part[];
}
