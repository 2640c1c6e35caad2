"use strict";
const byId = (id) => document.getElementById(id);
const { sliders: axes, groups } = JSON.parse(byId("map-data").textContent);
const sliders = [...document.querySelectorAll(".level input")];
const states = [...document.querySelectorAll(".state select")];
const [rowChoice, columnChoice] = [byId("subsystem"), byId("across")];

function addHeading(row, text, scope) {
  row.append(Object.assign(document.createElement("th"), { textContent: text, scope }));
}

function paint(cell, content, machines) {
  if (!content) return Object.assign(cell, { className: "impossible", textContent: "·" });
  const [starting, waits, pauses] = content;
  const share = starting.length / machines;
  const marks = [...starting.map((label) => (label === "D" ? "R" : label)), waits && "W", pauses && "S"];
  cell.textContent = marks.filter(Boolean).join(",");
  const kinds = { repair: starting.includes("D"), most: share > 0.5, some: share, waits, pauses };
  cell.className = Object.keys(kinds).find((kind) => kinds[kind]) ?? "";
}

function drawMap() {
  const down = rowChoice.selectedIndex;
  if (columnChoice.selectedIndex === down) {
    columnChoice.selectedIndex = down + 1 < groups.length ? down + 1 : Math.max(down - 1, 0);
  }
  const across = columnChoice.selectedIndex;
  const group = groups[down];
  [...columnChoice.options].forEach((option, g) => (option.disabled = g === down));
  states.forEach((select, g) => (select.parentElement.hidden = g === down || g === across));

  let level = 0;
  axes.forEach(({ labels }, b) => {
    const position = sliders[b].valueAsNumber;
    sliders[b].ariaValueText = sliders[b].previousElementSibling.value = labels[position];
    level = level * labels.length + position;
  });
  const labels = across === down ? ["action"] : groups[across].states;
  const columns = labels.map((_, column) => {
    let index = level;
    groups.forEach((other, g) => {
      if (g === down) return;
      index = index * other.states.length + (g === across ? column : states[g].selectedIndex);
    });
    return group.columns[group.which[index]];
  });

  const table = byId("map");
  table.replaceChildren();
  table.createCaption().textContent =
    `Rows: ${group.name}.` + (across === down ? "" : ` Columns: ${groups[across].name}.`);
  const head = table.insertRow();
  for (const label of ["", ...labels]) addHeading(head, label, "col");
  group.rows.forEach((label, i) => {
    const row = table.insertRow();
    addHeading(row, label, "row");
    for (const column of columns) paint(row.insertCell(), group.cells[column[i]], group.machines);
  });
}

byId("map-controls").addEventListener("input", drawMap);
drawMap();
