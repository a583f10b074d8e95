"use strict";
// Draws each plot, and lets each table scroll and be saved.

const dataIn = (node) => JSON.parse(node.querySelector("script").textContent);

function draw(node, data, layout) {
  const axis = { automargin: true, gridcolor: "#e8ebee", zeroline: false, ticklabelstandoff: 4 };
  const whole = {
    height: 340,
    margin: { l: 8, r: 12, t: 28, b: 8 },
    font: { family: "system-ui, sans-serif", size: 12, color: "#1b2229" },
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
    ...layout,
    xaxis: { ...axis, ...layout.xaxis },
    yaxis: { ...axis, ...layout.yaxis },
  };
  // The buttons are named, since some of plotly's own send the figure to a server.
  const modeBarButtons = [["toImage", "resetScale2d"]];
  return Plotly.react(node, data, whole, { responsive: true, displaylogo: false, modeBarButtons });
}

function csvCell(cell) {
  const text = cell.textContent.trim();
  // A spreadsheet runs a cell that starts like a formula, and some split cells at a semicolon.
  const safe = /^-?\d+(\.\d+)?$/.test(text) ? text : text.replace(/(^|;)(?=[\s"]*[=+\-@])/g, "$1'");
  return `"${safe.replaceAll('"', '""')}"`;
}

function save(table, name) {
  const lines = [...table.rows].map((row) => [...row.cells].map(csvCell).join(",") + "\r\n");
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  link.download = name;
  link.click();
}

document.querySelectorAll("table").forEach((table, at) => {
  const [frame, scroller, button] = ["div", "div", "button"].map((tag) => document.createElement(tag));
  frame.className = "table";
  button.textContent = "Save as CSV";
  button.onclick = () => save(table, `table-${at + 1}.csv`);
  table.replaceWith(frame);
  scroller.append(table);
  frame.append(scroller, button);
  for (const cell of table.querySelectorAll("td")) {
    cell.classList.toggle("long", cell.textContent.length > 48);
  }
});

for (const figure of document.querySelectorAll("figure.plot")) {
  const { data, layout } = dataIn(figure);
  draw(figure.querySelector("div"), data, layout);
}
