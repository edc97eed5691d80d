const figures = JSON.parse(document.getElementById("figures").textContent);
const config = { displaylogo: false, showSendToCloud: false, modeBarButtons: [["toImage", "resetScale2d"]] };

function drawCharts() {
  for (const [name, figure] of Object.entries(figures)) {
    const chart = document.getElementById("chart-" + name), layout = structuredClone(figure.layout);
    if (chart.layout?.width === chart.clientWidth) continue;
    layout.width = chart.clientWidth;
    if (layout.width < 720 && layout.xaxis.dtick === 1 && layout.xaxis.range[1] > 8) {
      layout.xaxis.dtick = layout.width < 450 ? 4 : 2;
    }
    // A finger on a chart should scroll the page.
    if (matchMedia("(pointer: coarse)").matches) layout.dragmode = false;
    Plotly.newPlot(chart, figure.data, layout, config);
  }
}

function fitTables() {
  for (const table of document.querySelectorAll(".scroll table")) {
    table.classList.remove("stacked");
    if (table.offsetWidth <= table.parentNode.clientWidth + 1) continue;
    const labels = [...table.tHead.rows[0].cells].map((cell) => cell.textContent);
    for (const cell of table.querySelectorAll("td")) cell.dataset.label = labels[cell.cellIndex];
    table.classList.add("stacked");
  }
}

for (const fit of [drawCharts, fitTables]) {
  fit();
  addEventListener("resize", fit);
}
for (const event of ["beforeprint", "afterprint"]) {
  addEventListener(event, () => {
    document.body.classList.toggle("printing", event === "beforeprint");
    dispatchEvent(new Event("resize"));
  });
}

for (const input of document.querySelectorAll("input[data-filters]")) {
  input.addEventListener("input", () => {
    for (const row of document.getElementById(input.dataset.filters).tBodies[0].rows) {
      row.hidden = !row.textContent.toLowerCase().includes(input.value.toLowerCase());
    }
  });
}
