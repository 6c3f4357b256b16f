"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const BLUE = "#2166ac", RED = "#d6402b", GREY = "#5a6877", AMBER = "#d99a1e", GREEN = "#2e8b57";
const DRAWN_BUCKETS = 1500;
const CONFIG = { responsive: true, displayModeBar: false, showTips: false, doubleClick: "reset" };
const X_AXIS = data.timed ? { type: "date" } : { title: { text: "row", standoff: 4 }, tickformat: "," };
const LEGEND = { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" };

function unpack([itemBytes, text]) {
  const bytes = Uint8Array.from(atob(text), (character) => character.charCodeAt(0));
  return Array.from(new (itemBytes === 8 ? Float64Array : Float32Array)(bytes.buffer));
}

// Plotly reads some HTML in its labels, and would shift numeric dates to the viewer's zone.
const asText = (name) => name.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");
const shown = (x) => (data.timed ? new Date(x).toISOString().slice(0, -1) : x);

function draw(id, traces, layout) {
  const base = { font: { family: "system-ui, sans-serif", size: 12, color: GREY }, legend: LEGEND,
    margin: { l: 55, r: 10, t: 28, b: 40 }, height: 300 };
  return Plotly.react(id, traces, { ...base, ...layout }, CONFIG);
}

function line(name, x, y, color, more = {}) {
  return { name, x: x.map(shown), y, mode: "lines", line: { color, width: 1.3, ...more } };
}

// One trace for all stretches: thousands of shapes would be slow.
function bands(name, spans, top, color, fillcolor) {
  return { name, x: spans.flatMap(([a, b]) => [shown(a), shown(a), shown(b), shown(b), null]),
    y: spans.flatMap(() => [0, top, top, 0, null]), yaxis: "y2", mode: "lines", fill: "toself",
    fillcolor, line: { color, width: 1 }, hoverinfo: "skip" };
}

const timeline = Object.fromEntries(Object.entries(data.timeline).map(([name, packed]) => [name, unpack(packed)]));
const whole = [timeline.x[0], timeline.x.at(-1)];
let chosen = null, view = whole;

// Each bucket in view keeps its lowest and its highest score.
function pointsInView() {
  const first = Math.max(0, timeline.x.findIndex((x) => x >= view[0]) - 1);
  const end = Math.min(timeline.x.length, timeline.x.findLastIndex((x) => x <= view[1]) + 2);
  const size = Math.max(1, Math.ceil((end - first) / DRAWN_BUCKETS)), picked = [];
  for (let start = first; start < end; start += size) {
    let low = start, high = start;
    for (let i = start; i < Math.min(start + size, end); i++) {
      if (timeline.score[i] < timeline.score[low] || Number.isNaN(timeline.score[low])) low = i;
      if (timeline.score[i] > timeline.score[high] || Number.isNaN(timeline.score[high])) high = i;
    }
    picked.push(...new Set([Math.min(low, high), Math.max(low, high)]));
  }
  return picked;
}

function drawTimeline() {
  const picked = pointsInView(), of = (name) => picked.map((i) => timeline[name][i]);
  const scores = of("score").filter(Number.isFinite);
  const isWide = Math.max(...scores) > 12 * data.threshold;
  const traces = [
    line("score", of("x"), of("score"), BLUE),
    line("threshold", of("x"), of("threshold"), "#1c2733", { dash: "dash", width: 1, shape: "hv" }),
    bands("alarm", data.alarms, 1, "rgba(214,64,43,.18)", "rgba(214,64,43,.13)"),
    ...(data.conditions.length ? [bands("condition", data.conditions, 1, "rgba(123,79,168,.25)", "rgba(123,79,168,.1)")] : []),
    ...(data.labels ? [bands("labelled anomalous", data.labels, 0.04, AMBER, AMBER)] : []),
  ];
  const annotations = chosen && chosen.span[1] >= view[0] && chosen.span[0] <= view[1]
    ? [{ x: shown((Math.max(chosen.span[0], view[0]) + Math.min(chosen.span[1], view[1])) / 2), y: 1, yref: "paper",
      yanchor: "top", text: `event ${chosen.number}`, showarrow: false, font: { color: RED }, bgcolor: "#fff" }] : [];
  return draw("timeline", traces, { annotations, height: 270, hovermode: "x",
    xaxis: { ...X_AXIS, range: view.map(shown) },
    yaxis: { title: { text: "score" }, fixedrange: true, ...(isWide ? { type: "log", dtick: 1 } : { rangemode: "tozero" }) },
    yaxis2: { overlaying: "y", range: [0, 1], visible: false, fixedrange: true } });
}

function choose(index) {
  chosen = data.events[index];
  document.querySelectorAll(".choices tbody tr").forEach((row, i) => row.classList.toggle("chosen", i === index));
  document.getElementById("event-title").textContent = `Event ${chosen.number}: measured against expected`;
  document.getElementById("event-note").textContent = chosen.note;
  const x = unpack(chosen.x), count = chosen.channels.length;
  const layout = { height: 70 + 125 * count, hovermode: "x", annotations: [],
    xaxis: { ...X_AXIS, anchor: `y${count > 1 ? count : ""}` },
    shapes: [{ type: "rect", x0: shown(chosen.span[0]), x1: shown(chosen.span[1]), yref: "paper", y0: 0, y1: 1,
      fillcolor: "rgba(214,64,43,.1)", line: { width: 1, color: "rgba(214,64,43,.3)" }, layer: "below" }] };
  const traces = chosen.channels.flatMap((channel, i) => {
    const axis = i ? i + 1 : "", top = 1 - (i + 0.2) / count;
    layout[`yaxis${axis}`] = { domain: [1 - (i + 1) / count, top], fixedrange: true, zeroline: false, nticks: 4, automargin: true };
    layout.annotations.push({ text: `<b>${asText(channel.name)}</b>`, xref: "paper", x: 0, yref: "paper", y: top,
      xanchor: "left", yanchor: "bottom", showarrow: false, font: { color: "#1c2733" } });
    return [["expected", GREEN, { dash: "dot", width: 1.6 }], ["measured", BLUE, {}]].map(([name, color, more]) => ({
      ...line(name, x, unpack(channel[name]), color, more), yaxis: `y${axis}`, connectgaps: name === "measured",
      legendgroup: name, showlegend: i === 0 }));
  });
  Plotly.purge("channels");
  draw("channels", traces, layout);
  drawTimeline();
}

function drawTrends({ x, channels }) {
  const columns = Math.min(3, channels.length), rows = Math.ceil(channels.length / columns);
  const layout = { height: 60 + 150 * rows, showlegend: false, annotations: [], hovermode: "x",
    grid: { rows, columns, pattern: "independent", xgap: 0.14, ygap: 0.5 } };
  const traces = channels.map((channel, i) => {
    const axis = i ? i + 1 : "";
    layout[`xaxis${axis}`] = { ...X_AXIS, title: undefined, nticks: 4 };
    layout[`yaxis${axis}`] = { rangemode: "tozero", zerolinecolor: GREEN, nticks: 4, fixedrange: true };
    layout.annotations.push({ text: `<b>${asText(channel.name)}</b>`, xref: `x${axis} domain`, x: 0, yref: `y${axis} domain`, y: 1,
      xanchor: "left", yanchor: "bottom", showarrow: false, font: { color: "#1c2733" } });
    return { ...line("", unpack(x), unpack(channel.distance), BLUE), xaxis: `x${axis}`, yaxis: `y${axis}` };
  });
  draw("trends", traces, layout);
}

function drawModel() {
  const names = data.relevance.map(([name]) => asText(name.length > 24 ? `…${name.slice(-23)}` : name));
  draw("relevance", [{ type: "bar", orientation: "h", x: data.relevance.map(([, weight]) => Math.abs(weight)),
    marker: { color: BLUE }, hoverinfo: "x" }], {
    yaxis: { autorange: "reversed", automargin: true, tickvals: names.map((_, i) => i), ticktext: names, ticksuffix: " ", fixedrange: true },
    xaxis: { title: { text: "absolute coefficient" }, rangemode: "nonnegative", nticks: 5 } });

  const { edges, calm, alarm } = data.distribution;
  const steps = (name, counts, color) => ({ name, x: edges, y: [...counts, 0].map((count) => count || 0.5), mode: "lines",
    fill: "tozeroy", line: { color, shape: "hv", width: 1 }, hoverinfo: "skip" });
  const decades = Math.log10(edges.at(-1) / edges[0]);
  draw("distribution", [steps("no alarm", calm, BLUE), steps("alarm", alarm, RED)], {
    xaxis: { type: "log", title: { text: "score" }, dtick: decades > 2.5 ? 1 : "D2", minorloglabels: "complete" },
    yaxis: { type: "log", dtick: 1, title: { text: "rows" }, range: [-0.2, Math.log10(Math.max(...calm, ...alarm)) + 0.2] },
    shapes: [{ type: "line", x0: data.threshold, x1: data.threshold, yref: "paper", y0: 0, y1: 1, line: { dash: "dash", width: 1 } }] });

  if (!data.map) {
    document.getElementById("map").textContent = "There are too few different windows for a map.";
    return;
  }
  draw("map", [["no alarm", BLUE], ["alarm", RED]].map(([name, color], label) => {
    const own = (values) => values.filter((_, i) => data.map.alarm[i] === label);
    return { name, x: own(data.map.points).map(([x]) => x), y: own(data.map.points).map(([, y]) => y), mode: "markers",
      text: own(data.map.x).map((x) => (data.timed ? shown(x) : `row ${x}`)), hoverinfo: "text", marker: { color, size: 5, opacity: 0.65 } };
  }), { xaxis: { visible: false }, yaxis: { visible: false }, margin: { l: 5, r: 5, t: 28, b: 5 } });
}

drawTimeline().then((plot) => {
  plot.on("plotly_relayout", (change) => {
    if (!("xaxis.range[0]" in change || "xaxis.range[1]" in change)) return;
    const axis = plot._fullLayout.xaxis;
    view = axis.range.map((end) => axis.r2l(end));
    drawTimeline();
  });
  plot.on("plotly_doubleclick", () => { view = whole; setTimeout(drawTimeline); });
});
document.querySelectorAll(".choices tbody tr").forEach((row, index) => {
  row.addEventListener("click", () => choose(index));
  row.addEventListener("keydown", (event) => event.key === "Enter" && choose(index));
});
if (data.events.length) {
  choose(data.events.findIndex((event) => event.number === data.strongest));
  const row = document.querySelector(".choices .chosen"), list = row.closest(".scroll");
  list.scrollTop = row.offsetTop - list.clientHeight / 2;
}
if (data.trends) drawTrends(data.trends);
drawModel();
