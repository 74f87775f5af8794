// The feeder under each plan, coloured by voltage and loading, with a slider over the slots.

const UNSOLVED = 65535;
const [PER_PU, PER_RATING] = [10000, 1000];
// A voltage as a share of the band, and a current as a share of its rating. Past 1 is a violation.
const VOLTAGE_COLOURS = [[-1, "#f08c00"], [-0.5, "#e3c96a"], [0, "#b9c6c2"], [0.5, "#79b8ec"], [1, "#1565d8"]];
const LOADING_COLOURS = [[0, "#aab4c0"], [0.5, "#e3c96a"], [1, "#f08c00"]];
const [TOO_LOW, TOO_HIGH] = ["#d81b3c", "#9b2fd0"];
let networkSlot = null;
let networkTimer = null;

function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [key, value] of Object.entries(attributes)) made.setAttribute(key, value);
  for (const child of children.flat()) made.append(child);
  return made;
}

function blend(stops, value) {
  const next = Math.max(stops.findIndex(([at]) => at >= Math.min(value, 1)), 1);
  const [[from, one], [to, other]] = [stops[next - 1], stops[next]];
  const share = Math.min(Math.max((value - from) / (to - from), 0), 1);
  const part = (hex, n) => parseInt(hex.slice(1 + 2 * n, 3 + 2 * n), 16);
  return `rgb(${[0, 1, 2].map((n) => Math.round(part(one, n) + share * (part(other, n) - part(one, n)))).join(", ")})`;
}

async function unpackNumbers(text, perUnit) {
  const numbers = new Uint16Array(await new Response(inflated(text)).arrayBuffer());
  return (n) => (numbers[n] === UNSOLVED ? null : numbers[n] / perUnit);
}

const shareText = (share) => `${(100 * share).toFixed(0)}%`;

function slotText(check, slot) {
  if (check.lowest_pu[slot] === null) return "No solution: the voltage collapses.";
  const transformer = check.transformer_loading[slot] ? `, transformer ${shareText(check.transformer_loading[slot])}` : "";
  return `${check.lowest_pu[slot].toFixed(3)} to ${check.highest_pu[slot].toFixed(3)} pu\n`
    + `lines ${shareText(check.line_loading[slot])}${transformer}`;
}

// One plan's drawing. `paint` colours it for a slot, and `describe` words a bus or a section.
async function feederDrawing(network, check, onPick) {
  const slots = check.lowest_pu.length;
  const [voltage, loading] = await Promise.all([unpackNumbers(check.voltages, PER_PU), unpackNumbers(check.loadings, PER_RATING)]);
  const points = [...network.buses.map((bus) => bus.position), ...network.sections.flatMap((section) => section.path)];
  const [width, height] = [0, 1].map((n) => points.reduce((most, point) => Math.max(most, point[n]), 0));
  const radius = Math.min(Math.max(125 / Math.sqrt(network.buses.length), 4), 22);
  const at = ([east, north]) => [east, height - north];
  const picked = (made, kind, n) => Object.assign(made, { onpointerenter: () => onPick(kind, n), onclick: () => onPick(kind, n) });
  const lines = network.sections.map((section, n) => picked(shape("polyline", { points: section.path.map(at).join(" ") }), "section", n));
  const transformers = network.sections.map((section, n) => {
    if (!section.is_transformer) return null;
    const [[x1, y1], [x2, y2]] = [at(section.path[0]), at(section.path.at(-1))];
    const size = Math.max(radius, 18);
    // Where both ends share a place, the symbol stands above them and hides neither.
    const [x, y] = [(x1 + x2) / 2, (y1 + y2) / 2 - (Math.hypot(x2 - x1, y2 - y1) < 4 * size ? 2.2 * size : 0)];
    const rings = [-0.55, 0.55].map((side) => shape("circle", { cx: x + side * size, cy: y, r: size }));
    return picked(shape("g", { class: "transformer" }, rings), "section", n);
  });
  const dots = network.buses.map((bus, n) => {
    const [cx, cy] = at(bus.position);
    return picked(shape("circle", { cx, cy, r: bus.homes.length ? radius : radius / 2, class: "bus" }), "bus", n);
  });
  const viewBox = [-45, -75, width + 90, height + 110].join(" ");
  const svg = shape("svg", { viewBox, role: "img", "aria-label": `The feeder: ${check.label}` }, lines, transformers.filter(Boolean), dots);
  const phasesOf = (n, slot) => Array.from({ length: check.phases }, (_, phase) => voltage((n * check.phases + phase) * slots + slot));

  function paint(slot) {
    lines.forEach((line, n) => {
      const share = loading(n * slots + slot) ?? Infinity;
      line.style.stroke = share > 1 ? TOO_LOW : blend(LOADING_COLOURS, share);
      line.style.strokeWidth = `${1.5 + 3 * Math.min(share, 1.2)}px`;
      if (transformers[n]) transformers[n].style.stroke = line.style.stroke;
    });
    dots.forEach((dot, n) => {
      const shares = phasesOf(n, slot).map((pu) => ((pu ?? 0) - 1) / network.band);
      const worst = shares.reduce((one, other) => (Math.abs(other) > Math.abs(one) ? other : one));
      const tint = worst < -1.000001 ? TOO_LOW : worst > 1.000001 ? TOO_HIGH : blend(VOLTAGE_COLOURS, worst);
      dot.style.fill = network.buses[n].in_band ? tint : "var(--ink)";
    });
  }

  function describe(kind, n, slot) {
    if (check.lowest_pu[slot] === null) return "no solution";
    if (kind === "bus") return `${phasesOf(n, slot).map((pu) => pu.toFixed(3)).join(", ")} pu`;
    const share = loading(n * slots + slot);
    return `${(share * network.sections[n].rating_a).toFixed(0)} A (${shareText(share)})`;
  }
  return { svg, paint, describe };
}

// The whole span as a strip, with its unsafe slots marked and a cursor.
function safetyStrip(check) {
  const slots = check.lowest_pu.length;
  const bar = (x, width, name) => shape("rect", { x, width, height: 1, class: name });
  const cursor = shape("line", { y2: 1 });
  const marks = check.unsafe.map((slot) => bar(slot, 1, "unsafe"));
  const svg = shape("svg", { viewBox: `0 0 ${slots} 1`, preserveAspectRatio: "none", class: "strip" }, bar(0, slots, "safe"), marks, cursor);
  return { svg, moveTo: (slot) => ["x1", "x2"].forEach((key) => cursor.setAttribute(key, slot + 0.5)) };
}

function networkLegend({ band }) {
  const scale = (heading, high, stops, below, above) => {
    const bar = element("i");
    bar.style.background = `linear-gradient(to right, ${below ? `${below} 12%, ` : ""}${stops[0][1]} ${below ? 12 : 0}%, `
      + `${stops.slice(1, -1).map(([, tint]) => tint).join(", ")}, ${stops.at(-1)[1]} 88%, ${above} 88%)`;
    return element("span", heading, bar, high);
  };
  return [
    scale(`Buses: under ${+(1 - band).toFixed(4)}`, `over ${+(1 + band).toFixed(4)} pu`, VOLTAGE_COLOURS, TOO_LOW, TOO_HIGH),
    scale("Lines, transformers: 0%", "over 100%", LOADING_COLOURS, null, TOO_LOW),
    element("span", "Each shows its worst phase. A strip's red slots break a limit."),
  ];
}

function pickedName(network, kind, n) {
  if (kind === "section") return `${network.sections[n].name}, rated ${network.sections[n].rating_a.toFixed(0)} A`;
  const { name, homes } = network.buses[n];
  return `Bus ${name}${homes.length ? ` (${homes.slice(0, 4).join(", ")}${homes.length > 4 ? ", …" : ""})` : ""}`;
}

// The slot in which the plans stray furthest shows best what the negotiation is for.
function worstSlot({ checks, band }) {
  const stress = checks[0].lowest_pu.map((_, slot) => checks.reduce((sum, check) => sum + Math.min(3, Math.max(
    (1 - (check.lowest_pu[slot] ?? 0)) / band, (check.highest_pu[slot] - 1) / band, check.line_loading[slot], check.transformer_loading[slot],
  )), 0));
  return stress.reduce((best, value, slot) => (value > stress[best] ? slot : best), 0);
}

async function showFeeders(view, network) {
  const slider = byId("network-slot");
  const hint = `Large dots are homes. Point at a bus or a line for its figures.${network.is_to_scale ? "" : " The drawing is not to scale."}`;
  let pick = null;
  const cards = await Promise.all(network.checks.map(async (check) => ({
    check,
    text: Object.assign(element("p"), { className: "remark" }),
    strip: safetyStrip(check),
    drawing: check.voltages && await feederDrawing(network, check, (...what) => { pick = what; update(); }),
  })));

  function update() {
    const slot = (networkSlot = Number(slider.value));
    const { days, clocks, offsets } = view.time;
    byId("network-time").textContent = slider.ariaValueText = `${days[slot]}, ${clocks[slot]} ${offsets[slot]}`.trim();
    for (const { check, text, strip, drawing } of cards) {
      text.textContent = slotText(check, slot);
      text.classList.toggle("unsafe", check.unsafe.includes(slot));
      strip.moveTo(slot);
      drawing?.paint(slot);
    }
    const figures = pick && cards.map(({ check, drawing }) => `${check.label}: ${drawing.describe(...pick, slot)}.`);
    byId("network-picked").textContent = pick ? `${pickedName(network, ...pick)}. ${figures.join(" ")}`
      : cards[0].drawing ? hint : "There are too many buses and slots to draw. After several days, each day's own result may fit.";
  }

  function play(isOn) {
    clearInterval(networkTimer);
    networkTimer = isOn ? setInterval(() => { slider.value = (networkSlot + 1) % (Number(slider.max) + 1); update(); }, 250) : null;
    byId("network-play").textContent = isOn ? "Pause" : "Play";
  }
  byId("feeders").replaceChildren(...cards.map(({ check, text, strip, drawing }) => (
    element("figure", element("h3", check.label), text, drawing?.svg ?? "", strip.svg)
  )));
  slider.max = network.checks[0].lowest_pu.length - 1;
  slider.value = networkSlot ?? worstSlot(network);
  slider.oninput = () => { play(false); update(); };
  byId("network-play").onclick = () => play(networkTimer === null);
  play(false);
  update();
}

function showVoltages(view, { checks, band }) {
  const tints = { no_control: "uncontrolled", metered_no_control: "uncontrolled", price_only: "wholesale", metered: "plan" };
  const isMetered = checks.some(({ name }) => name === "metered");
  const traces = checks.flatMap((check) => ["lowest_pu", "highest_pu"].map((key, n) => steps(
    view, check.label, check[key], { color: colour(tints[check.name] ?? (isMetered ? "ink" : "plan")) },
    { showlegend: !n },
  )));
  const edges = [-band, band].map((side, n) => steps(
    view, "Band", checks[0].lowest_pu.map(() => 1 + side), { color: colour("limit"), dash: "dash" },
    { showlegend: !n, hoverinfo: "skip" },
  ));
  return drawOverTime("voltages", view, [...traces, ...edges], "Lowest and highest (pu)", { hoverformat: ".3f" });
}

async function showNetwork(view, { network }) {
  byId("network").hidden = !network;
  byId("location").hidden = !network?.bills;
  if (!network) return;
  const [headings, rows] = network.table;
  byId("network-remark").textContent = network.remark;
  byId("network-table").replaceChildren(panelTable([headings, ...rows]));
  byId("network-legend").replaceChildren(...networkLegend(network));
  byId("location-text").textContent = network.location;
  if (network.bills) byId("location-table").replaceChildren(panelTable(network.bills));
  await showFeeders(view, network);
  await showVoltages(view, network);
}
