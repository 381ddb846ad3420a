// The panel in which clusters are named and merged.

function buildNaming(explorer, names) {
  const fields = names.clusters.groups.map(({ name, color }, code) => {
    const input = element("input", { type: "text", maxLength: 120, placeholder: "Name" });
    input.onchange = () => {
      names.give(input.value, (cell) => names.clusters.values[cell] === code, [code]);
      explorer.choose(names.column);
    };
    byId("cluster-names").append(element("label", {}, swatch(color), element("span", { className: "name", title: name }, name), input));
    return input;
  });
  const show = () => {
    fields.forEach((input, code) => (input.value = names.clusterName(code)));
    byId("save-names").disabled = byId("discard-names").disabled = !names.ofRows.size;
    const where = names.unsaved ? "This browser cannot keep them: download them before you close the page." : "They are kept in this browser only.";
    byId("names-note").textContent = names.changed
      ? `${whole(names.changed)} cells have new names. ${where} To store them in the run, download them and use “cellsne label RUN names.csv”.`
      : "Give two clusters the same name to merge them.";
    if (explorer.coloring.column === names.column) explorer.choose(names.column);
  };
  byId("save-names").onclick = () => download("names.csv", names.table());
  byId("discard-names").onclick = () => confirm("Discard the names that are kept in this browser?") && names.discard();
  names.addEventListener("change", show);
  show();
}
