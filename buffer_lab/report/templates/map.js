"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("map-data").textContent);

function addHeading(row, text, scope) {
  row.append(Object.assign(document.createElement("th"), { textContent: text, scope }));
}

function drawMap() {
  const name = byId("subsystem").value;
  const side = data[name];
  const position = byId("level").valueAsNumber;
  const table = byId("map");
  byId("level-shown").value = data.levels[position];
  byId("level").ariaValueText = data.levels[position];
  table.replaceChildren();
  table.createCaption().textContent = `Rows: ${name}. Columns: ${side.other}.`;
  const head = table.insertRow();
  for (const label of ["", ...side.columns]) addHeading(head, label, "col");
  side.cells[position].forEach((cells, i) => {
    const row = table.insertRow();
    addHeading(row, side.rows[i], "row");
    for (const number of cells) {
      const text = side.texts[number];
      const share = text ? text.split(",").length / side.machines : 0;
      const cell = row.insertCell();
      const lightness = share > 0.5 ? 55 - 25 * share : 96 - 36 * share;
      cell.textContent = text;
      cell.style.background = `hsl(202 ${share ? 75 : 25}% ${lightness}%)`;
      cell.style.color = share > 0.5 ? "white" : "";
    }
  });
}

for (const id of ["subsystem", "level"]) byId(id).addEventListener("input", drawMap);
drawMap();
