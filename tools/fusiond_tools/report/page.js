"use strict";
const { charts, seconds } = JSON.parse(document.getElementById("data").textContent);
const timed = [];
let following = false, wanted = null;

function layoutOf(chart) {
  const xaxis = { time: { range: [0, seconds], ticksuffix: " s", hoverformat: ".2f" },
                  map: { title: { text: "east (m)" } }, spectrum: { ticksuffix: " Hz", hoverformat: ".1f" } }[chart.kind];
  const yaxis = { title: { text: chart.unit }, hoverformat: ".2f", fixedrange: chart.kind === "time" };
  if (chart.log) Object.assign(yaxis, { type: "log", hoverformat: ".3~g", exponentformat: "none" });
  if (chart.kind === "map") yaxis.scaleanchor = "x";
  if (chart.rows) {
    Object.assign(yaxis, { type: "category", categoryarray: chart.rows, range: [chart.rows.length - 0.5, -0.5] });
  }
  return {
    xaxis: { zeroline: false, gridcolor: "#eee", ...xaxis }, yaxis: { zeroline: false, gridcolor: "#eee", ...yaxis },
    margin: { l: 105, r: 15, t: 30, b: chart.kind === "map" ? 45 : 25 }, showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    hovermode: chart.kind === "map" || chart.rows ? "closest" : "x unified",
  };
}

// What is in view sets the vertical range, so that a spike elsewhere does not flatten it.
function fit(plot, [from, to]) {
  let low = Infinity, high = -Infinity;
  for (const { x, y, visible } of plot.data) {
    if (visible === "legendonly") continue;
    x.forEach((t, k) => {
      if (t >= from && t <= to && Number.isFinite(y[k])) [low, high] = [Math.min(low, y[k]), Math.max(high, y[k])];
    });
  }
  if (plot.layout.yaxis.type === "log") [low, high] = [Math.log10(low), Math.log10(high)];
  const margin = (high - low) * 0.06 || 0.5;
  return Number.isFinite(low + high) ? { "yaxis.range": [low - margin, high + margin] } : {};
}

// A range that is asked for while the plots are still following the last one waits its turn.
function show([from, to]) {
  const range = (wanted = [from, to]);
  following = Promise.resolve(following).then(async () => {
    await Promise.all(timed.map((plot) => Plotly.update(plot, {}, { "xaxis.range": [...range], ...fit(plot, range) })));
    if (wanted === range) following = false;
  });
}

function unpacked(values) {
  if (!values.bdata) return values;
  return new Float32Array(Uint8Array.from(atob(values.bdata), (each) => each.charCodeAt(0)).buffer);
}

async function draw() {
  const settings = { responsive: true, displaylogo: false, showSendToCloud: false, modeBarButtons: [["zoom2d", "pan2d", "resetScale2d"]] };
  for (const [number, chart] of charts.entries()) {
    const plot = document.getElementById(`chart${number}`);
    const lines = chart.lines.map((line) => ({ ...line, x: unpacked(line.x), y: unpacked(line.y) }));
    await Plotly.newPlot(plot, lines, layoutOf(chart), { ...settings, doubleClick: chart.kind !== "time" && "reset" });
    if (chart.kind === "time") {
      timed.push(plot);
      plot.on("plotly_relayout", () => show(plot.layout.xaxis.range));
      // The browser counts clicks by when they were made. Plotly counts by when it hears of them, and a busy page misses some.
      plot.addEventListener("mousedown", (event) => event.detail === 2 && show([0, seconds]), true);
    }
    await new Promise((done) => setTimeout(done));
  }
  document.body.dataset.drawn = "yes";
}

for (const button of document.querySelectorAll("button[data-from]")) {
  button.addEventListener("click", () => {
    show([Number(button.dataset.from), Number(button.dataset.to)]);
    document.getElementById("charts").scrollIntoView();
  });
}
draw();
