// What all charts share: the look, the axis of local time, and users' text kept as text.

const byId = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
const PALETTE = ["#2f86de", "#e69f00", "#1aa37a", "#b765c9", "#d5602a", "#3fb6c9", "#97892b"];
const nthColour = (n) => PALETTE[n % PALETTE.length];

function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

// The stream of the bytes that the view holds compressed, as base 64.
function inflated(text) {
  const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
  return new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
}

// Plotly reads tags and entities in its labels.
const inert = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");

function money(view, value) {
  const digits = Math.abs(value) >= 0.1 || value === 0
    ? { minimumFractionDigits: 2, maximumFractionDigits: 2 } : { maximumSignificantDigits: 2 };
  return `${value.toLocaleString("en", digits)} ${view.currency}`.trim();
}

const priceTitle = (view) => `Price (${view.currency ? `${inert(view.currency)}/kWh` : "per kWh"})`;

function axis(title, more = {}) {
  return {
    title: { text: title, standoff: 8 }, automargin: true, ticklabelstandoff: 4, fixedrange: true,
    gridcolor: colour("rule"), zerolinecolor: colour("uncontrolled"), ...more,
  };
}

function draw(id, traces, layout) {
  return Plotly.react(id, traces, {
    margin: { l: 10, r: 18, t: 10, b: 10 },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("faint") },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", font: { color: colour("ink") } },
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), font: { color: colour("ink") }, namelength: 30 },
    dragmode: false,
    uirevision: id,
    ...layout,
  }, { displayModeBar: false, responsive: true, doubleClick: "autosize", showAxisDragHandles: false });
}

// Time runs along categories, one for each slot's edge, so an hour that occurs twice is drawn twice.
function timeLabels({ time }) {
  return time.clocks.map((clock, n) => `${time.days[n]} ${clock} ${time.offsets[n]}`.trim());
}

let zoom = null; // the first and last edge that all charts over time show

function timeAxis(id, view) {
  const { time } = view;
  const slots = time.clocks.length - 1;
  const [first, last] = zoom && zoom[1] <= slots ? zoom : [0, slots];
  const hours = ((last - first) * time.slot_minutes) / 60;
  const room = Math.max(2, (byId(id).clientWidth - 70) / 58);
  const stepHours = [0.25, 0.5, 1, 2, 3, 6, 12, 24].find((step) => hours / step <= room) ?? 24;
  const minuteOf = (n) => 60 * Number(time.clocks[n].slice(0, 2)) + Number(time.clocks[n].slice(3));
  const edges = [...time.clocks.keys()].slice(first, last + 1);
  const round = edges.filter((n) => minuteOf(n) % (60 * stepHours) === 0);
  const candidates = round.length > 1 ? round : edges;
  const ticks = candidates.filter((_, n) => n % Math.ceil(candidates.length / (room + 2)) === 0);
  const ticktext = ticks.map((n, place) => {
    const ifNew = (names) => (place > 0 && names[n] === names[ticks[place - 1]] ? "" : names[n]);
    return [time.clocks[n], ifNew(time.days), ifNew(time.offsets)].filter(Boolean).join("<br>");
  });
  return axis(`Local time (${inert(time.zone)})`, {
    type: "category", range: [first, last], tickvals: ticks, ticktext, tickangle: 0,
    fixedrange: false, uirevision: `${first} ${last}`,
  });
}

// A value holds for its whole slot, so the last one is drawn on to the horizon's end.
function steps(view, name, values, line, more = {}) {
  return {
    name: inert(name), x: timeLabels(view), y: [...values, values.at(-1)], mode: "lines",
    line: { shape: "hv", width: 1.5, ...line }, ...more,
  };
}

async function drawOverTime(id, view, traces, title, yaxis = {}) {
  // On a touch screen, a drag has to scroll the page.
  const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
  const chart = await draw(id, traces, { xaxis: timeAxis(id, view), yaxis: axis(title, yaxis), dragmode });
  chart.removeAllListeners("plotly_relayout");
  chart.on("plotly_relayout", (change) => {
    const [from, to] = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    if (from === undefined && !change["xaxis.autorange"]) return;
    zoom = from === undefined ? null : [Math.max(0, Math.floor(from)), Math.ceil(to)];
    dispatchEvent(new Event("zoomed"));
  });
}

function limitTraces(view) {
  const line = { color: colour("limit"), dash: "dash" };
  const exported = view.export_limit_kw?.map((kw) => (kw === null ? null : -kw));
  return [["Feeder limit", view.import_limit_kw], ["Export limit", exported]]
    .filter(([, values]) => values)
    .map(([name, values]) => steps(view, name, values, line));
}

function planTrace(view, name, values) {
  const fill = { fill: "tozeroy", fillcolor: `${colour("plan")}22` };
  return steps(view, name, values, { color: colour("plan"), width: 2.5 }, fill);
}

function priceTraces(view, name, values) {
  const wholesale = steps(view, "Wholesale", view.wholesale_per_kwh, { color: colour("wholesale") });
  return values ? [wholesale, steps(view, name, values, { color: colour("plan"), width: 2.5 })] : [wholesale];
}
