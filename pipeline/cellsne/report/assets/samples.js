// Comparing samples: what each is made of, and its quality before filtering.

function showComposition({ report, view, coloring }, clusters) {
  const { split } = view;
  byId("composition").hidden = !split;
  if (!split) return;
  const column = coloring.grouping === split ? clusters : coloring.grouping;
  const rows = view.panelNames.flatMap((name, panel) => {
    const sizes = groupSizes(report, column, (cell) => view.panelOf(cell) === panel);
    const total = sizes.reduce((sum, size) => sum + size);
    const parts = sizes.flatMap((size, code) => {
      const group = column.groups[code] ?? { name: "no label", color: report.missing };
      const title = `${group.name}: ${percent(size / total)}`;
      return size ? element("span", { title, role: "img", ariaLabel: title, style: `flex: ${size / total}; background: ${group.color}` }) : [];
    });
    const cells = split.groups[panel]?.size ?? split.unlabeled;
    return [element("span", {}, name), element("span", { className: "stack" }, ...parts), element("span", { className: "amount" }, whole(cells))];
  });
  const estimated = report.sampling ? [faint("Shares are estimated from the drawn cells.")] : [];
  byId("composition").replaceChildren(heading(`${column.name}, by ${split.name}`), element("div", { className: "amounts" }, ...rows), ...estimated);
}

function boxPlot({ title, unit, limits, boxes }, names) {
  const [left, step] = [100, 20];
  const bottom = step * boxes.length + 4;
  const x = axisOf({ log: false }, [0, ...boxes.flat(), ...limits], left, CHART.right);
  const rows = boxes.flatMap((box, at) => {
    const [[low, first, median, third, high], y] = [box.map(x.place), step * (at + 0.5)];
    return [
      shape("text", { x: left - 8, y: y + 4, "text-anchor": "end" }, shortened(names[at], 14)),
      shape("path", { class: "box", d: `M${low} ${y}H${first}M${third} ${y}H${high}M${first} ${y - 6}H${third}v12H${first}zM${median} ${y - 6}v12` }, shape("title", {}, `${names[at]}: median ${rounded(box[2])}`)),
    ];
  });
  return shape(
    "svg",
    { viewBox: `0 0 ${CHART.width} ${bottom + 36}`, role: "img", "aria-label": `${title}, by sample` },
    ...rows,
    ...limits.map((limit) => shape("path", { class: "rule", d: `M${x.place(limit)} 0V${bottom}` })),
    ...x.ticks.map((tick) => shape("text", { x: x.place(tick), y: bottom + 14, "text-anchor": "middle" }, tickName(tick))),
    shape("text", { x: (left + CHART.right) / 2, y: bottom + 30, "text-anchor": "middle" }, unit),
  );
}

function buildSamples({ samples }) {
  byId("samples").hidden = !samples;
  if (!samples) return;
  const { column, names, tally, measures } = samples;
  const rows = names.map((name, at) => [name, ...tally.map(([, counts]) => whole(counts[at]))]);
  byId("sample-tally").append(table([column, ...tally.map(([name]) => name)], rows));
  byId("sample-boxes").append(...measures.map((measure) => card(heading(measure.title), element("div", { className: "scroll" }, boxPlot(measure, names)))));
}
