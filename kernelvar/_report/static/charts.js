// Draws each element that has a `data-figure`, and draws it again when that has changed.
"use strict";

const drawnFigures = new WeakMap();

function chartLayout(own, narrow) {
  const axis = { automargin: true, gridcolor: "#e9edf1", zerolinecolor: "#c5ced8" };
  return {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#3e4c59" },
    margin: { l: 8, r: 12, t: 8, b: 8 },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", tracegroupgap: 0, maxheight: 0.4 },
    hovermode: "x unified",
    hoverlabel: { namelength: -1 },
    dragmode: narrow ? false : "zoom", // on a phone, a finger must scroll the page
    uirevision: "kept", // a refresh keeps the reader's zoom
    ...own,
    xaxis: { ...axis, showgrid: false, ticks: "outside", tickcolor: "#c5ced8", ...own.xaxis },
    yaxis: { ...axis, ticklabelstandoff: 4, ...own.yaxis },
  };
}

function followLink(event) {
  const link = event.points[0].customdata;
  if (link) location.assign(link);
}

async function drawCharts() {
  const narrow = matchMedia("(max-width: 640px)").matches;
  for (const element of document.querySelectorAll("[data-figure]")) {
    const source = element.dataset.figure;
    if (drawnFigures.get(element) === source) continue;
    const isNew = !drawnFigures.has(element);
    drawnFigures.set(element, source);
    const { data, layout } = JSON.parse(source);
    await Plotly.react(element, data, chartLayout(layout, narrow), {
      responsive: true,
      displaylogo: false,
      displayModeBar: element.classList.contains("map"),
      modeBarButtons: [["zoom2d", "pan2d", "zoomIn2d", "zoomOut2d", "autoScale2d"]],
    });
    if (isNew) element.on("plotly_click", followLink);
  }
}

drawCharts();
