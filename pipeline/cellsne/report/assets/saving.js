// Downloads: tables, and the view as a picture with its legend.

function download(name, content) {
  const link = element("a", { download: name, href: URL.createObjectURL(new Blob([content])) });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

/** An apostrophe keeps a spreadsheet from running a name as a formula; cellsne takes it off again. */
function csv(rows) {
  const field = (text) => {
    const guarded = text.replace(/^(?=[=+@-])/, "'");
    return /[",;\t\r\n]/.test(guarded) ? `"${guarded.replaceAll('"', '""')}"` : guarded;
  };
  return rows.map((row) => `${row.map(field).join(",")}\n`).join("");
}

/** The size of the picture, and the boxes and texts of the legend to the right of the map. */
function legendLayout(report, view) {
  const { column } = view.coloring;
  const { clientWidth: edge, clientHeight: height } = view.canvas;
  const [left, step, across] = [edge + 10, 18, 230];
  const texts = [{ text: shortened(column.name, 32), x: left, y: 20 }];
  const boxes = [];
  const rows = Math.floor((height - 40) / step);
  const groups = column.groups && [...column.groups, ...(column.unlabeled ? [{ name: "no label", color: report.missing }] : [])];
  groups?.forEach(({ name, color }, at) => {
    const [x, y] = [left + across * Math.floor(at / rows), 44 + step * (at % rows)];
    boxes.push({ x, y: y - 10, width: 11, height: 11, fill: color });
    texts.push({ text: shortened(name, 30), x: x + 17, y });
  });
  if (!groups) {
    report.ramp.forEach((fill, at) => boxes.push({ x: left + 2 * at, y: 34, width: 2.5, height: 12, fill }));
    column.range.forEach((end, at) => texts.push({ text: rounded(end), x: left + 112 * at, y: 62 }));
  }
  return { width: left + across * (Math.ceil((groups?.length ?? 1) / rows) || 1), height, boxes, texts };
}

function savePng(report, view) {
  const { width, height, boxes, texts } = legendLayout(report, view);
  // Fine enough for print, as far as browsers allow a canvas to be that wide.
  const ratio = Math.min(3, 16000 / width);
  const canvas = element("canvas", { width: width * ratio, height: height * ratio });
  const context = Object.assign(canvas.getContext("2d"), { fillStyle: "#fff", font: "12px sans-serif" });
  context.fillRect(0, 0, canvas.width, canvas.height);
  view.draw(ratio);
  context.drawImage(view.canvas, 0, 0);
  view.draw();
  context.scale(ratio, ratio);
  for (const box of boxes) Object.assign(context, { fillStyle: box.fill }).fillRect(box.x, box.y, box.width, box.height);
  context.fillStyle = INK;
  for (const { text, x, y } of texts) context.fillText(text, x, y);
  canvas.toBlob((blob) => download("map.png", blob));
}

function saveSvg(report, view) {
  view.draw();
  const { width, height, boxes, texts } = legendLayout(report, view);
  const { colors, inFront } = view.coloring;
  const order = [...view.x.keys()].filter((cell) => !Number.isNaN(view.x[cell]));
  order.sort((a, b) => inFront[a] - inFront[b] || view.z[a] - view.z[b]);
  const dots = shape("g", { id: "cells" });
  for (const cell of order) {
    const fill = `#${colors[cell].toString(16).padStart(6, "0")}`;
    dots.append(shape("circle", { cx: view.x[cell].toFixed(1), cy: view.y[cell].toFixed(1), r: view.radiusOf(inFront[cell]).toFixed(2), fill }));
  }
  // XML cannot hold control characters, even escaped.
  const write = ({ text, x, y }, style = {}) => shape("text", { x, y, fill: INK, ...style }, text.replace(/[\0-\x1f]/g, " "));
  const onMap = { "text-anchor": "middle", dy: "0.35em", "font-weight": 600, stroke: "#fff", "stroke-width": 3, "paint-order": "stroke" };
  const picture = shape(
    "svg",
    { width, height, viewBox: `0 0 ${width} ${height}`, "font-family": "sans-serif", "font-size": 12 },
    shape("rect", { width, height, fill: "#fff" }),
    dots,
    ...view.texts.map((text) => write(text, onMap)),
    ...boxes.map((box) => shape("rect", box)),
    ...texts.map((text) => write(text)),
  );
  download("map.svg", new XMLSerializer().serializeToString(picture));
}
