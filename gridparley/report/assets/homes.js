// Any one home's devices, and who gains and who loses.

const MOST_OPTIONS = 200;
const MOST_BARS = 200;
const STATE_UNITS = { kwh: "kWh", kw: "kW", c: "°C" };
let chosenId = null;

const homeLabel = (homes, n) => (homes.names[n] ? `${homes.names[n]} (${homes.ids[n]})` : homes.ids[n]);

async function unpackHome(homes, n) {
  const stream = inflated(homes.packs[Math.floor(n / homes.per_pack)]);
  return (await new Response(stream).json())[n % homes.per_pack];
}

function homeText(view, label, home) {
  const [bill, before] = home.bills;
  const kwh = (home.load_kw.reduce((sum, kw) => sum + kw) * view.time.slot_minutes) / 60;
  const pays = bill === null ? "" : ` and pays ${money(view, bill)}, against ${money(view, before)} with no control`;
  const short = home.devices.filter((device) => device.shortfall_kwh > 0)
    .map((device) => ` ${device.label} is ${Number(device.shortfall_kwh.toPrecision(3))} kWh short.`);
  return `${label} ${kwh < 0 ? "exports" : "draws"} ${Math.abs(kwh).toFixed(1)} kWh net${pays}.${short.join("")}`;
}

// A state, such as a charge level, is of the end of its slot. Its name ends in its unit.
function drawStates(view, devices) {
  const units = new Set();
  const traces = devices.flatMap((device, n) => Object.entries(device.states).map(([key, y]) => {
    const words = key.split("_");
    const unit = Object.hasOwn(STATE_UNITS, words.at(-1)) && STATE_UNITS[words.pop()];
    if (unit) units.add(unit);
    const name = inert(`${device.label} ${words.join(" ")}${unit ? ` (${unit})` : ""}`);
    return { name, x: timeLabels(view), y: [null, ...y], mode: "lines", line: { color: nthColour(n) } };
  }));
  byId("home-states").hidden = !traces.length;
  if (traces.length) return drawOverTime("home-states", view, traces, [...units].join(", "));
}

function showUnpacked(view, homes, n) {
  const gain = homes.gains[n];
  const saves = gain === null ? "" : ` ${gain < 0 ? "loses" : "saves"} ${money(view, Math.abs(gain))} against no control. It`;
  byId("home-states").hidden = true;
  byId("home-text").textContent = `${homeLabel(homes, n)}${saves} is not among the `
    + `${homes.packed.length.toLocaleString("en")} homes whose plans fit on this page. The run's tables have every home's.`;
}

async function showHome(view, homes, n) {
  const id = (chosenId = homes.ids[n]);
  // A page of very many homes has the plans of a sample, whose places are listed.
  const packedAt = homes.packed ? homes.packed.indexOf(n) : n;
  byId("home-power").hidden = packedAt < 0;
  if (packedAt < 0) return showUnpacked(view, homes, n);
  const home = await unpackHome(homes, packedAt);
  if (id !== chosenId) return;
  const devices = home.devices.map((device, place) => steps(
    view, device.label, device.power_kw, { color: nthColour(place) },
    { fill: "tozeroy", fillcolor: `${nthColour(place)}33` },
  ));
  const baseKw = home.load_kw.map((kw, slot) => home.devices.reduce((rest, each) => rest - each.power_kw[slot], kw));
  const base = devices.length ? [steps(view, "Base load", baseKw, { color: colour("uncontrolled") })] : [];
  const total = steps(view, "At the meter", home.load_kw, { color: colour("ink") });
  await drawOverTime("home-power", view, [...base, ...devices, total], "Power (kW)", { hoverformat: ".2f" });
  await drawStates(view, home.devices);
  byId("home-text").textContent = homeText(view, homeLabel(homes, n), home);
}

// The list holds only the first matches, since a phone cannot scroll through thousands.
function listHomes(view, homes) {
  const wanted = byId("home-search").value.trim().toLowerCase();
  const matches = [...homes.ids.keys()].filter((n) => homeLabel(homes, n).toLowerCase().includes(wanted));
  const exact = matches.find((n) => homes.ids[n].toLowerCase() === wanted);
  const chosen = exact ?? matches.find((n) => homes.ids[n] === chosenId) ?? matches[0];
  const listed = matches.slice(0, MOST_OPTIONS);
  if (chosen !== undefined && !listed.includes(chosen)) listed.unshift(chosen);
  const options = listed.map((n) => new Option(homeLabel(homes, n), n, false, n === chosen));
  const unlisted = matches.length - listed.length;
  if (unlisted) options.push(Object.assign(new Option(`${unlisted} more: search for them`), { disabled: true }));
  if (!matches.length) options.push(new Option("No home matches"));
  byId("home").replaceChildren(...options);
  byId("home").disabled = !matches.length;
  if (matches.length) return showHome(view, homes, chosen);
}

function pickHome(view, homes, n) {
  chosenId = homes.ids[n];
  byId("home-search").value = "";
  listHomes(view, homes);
  byId("one-home").scrollIntoView({ block: "nearest", behavior: "smooth" });
}

function extremes(view, homes, heading, places) {
  const buttons = places.map((n) => {
    const gain = money(view, Math.abs(homes.gains[n]));
    const button = element("button", element("span", homeLabel(homes, n)), element("span", gain));
    button.onclick = () => pickHome(view, homes, n);
    return button;
  });
  return element("div", element("h3", heading), ...(buttons.length ? buttons : ["Nobody."]));
}

async function showGains(view, homes) {
  const { gains } = homes;
  const ranked = [...gains.keys()].filter((n) => gains[n] !== null).sort((a, b) => gains[b] - gains[a]);
  byId("winners").hidden = !ranked.length;
  if (!ranked.length) return;
  const [winners, losers] = [1, -1].map((sign) => ranked.filter((n) => sign * gains[n] > 0));
  const mean = ranked.reduce((sum, n) => sum + gains[n], 0) / ranked.length;
  const count = (homesOfIt) => homesOfIt.length.toLocaleString("en");
  byId("gains-text").textContent = `Better off than with no control: ${count(winners)} of ${count(ranked)}; `
    + `worse off: ${count(losers)}. The mean saving is ${money(view, mean)}. A home pays each slot's `
    + "average supply cost, and its own fees, wear and discomfort.";
  byId("extremes").replaceChildren(
    extremes(view, homes, "Gain most", winners.slice(0, 5)),
    extremes(view, homes, "Lose most", losers.slice(-5).reverse()),
  );
  // Past a bar for each pixel or two, evenly spaced ranks stand for all. Both ends are among them.
  const bars = Math.min(ranked.length, MOST_BARS);
  const ranks = Array.from({ length: bars }, (_, n) => (n * (ranked.length - 1)) / Math.max(bars - 1, 1));
  const shown = ranks.map((rank) => ranked[Math.round(rank)]);
  const chart = await draw("gains", [{
    type: "bar", x: ranks.map((rank) => rank + 1), y: shown.map((n) => gains[n]), hoverinfo: "text",
    hovertext: shown.map((n) => inert(`${homeLabel(homes, n)}: ${money(view, gains[n])}`)),
    marker: { color: shown.map((n) => colour(gains[n] < 0 ? "limit" : "good")) },
  }], {
    showlegend: false,
    hovermode: "x",
    bargap: bars > 60 ? 0 : 0.2,
    xaxis: axis("Homes, ranked by saving", { showspikes: false, tickformat: ",", dtick: bars <= 8 ? 1 : undefined }),
    yaxis: axis(view.currency ? `Saving (${inert(view.currency)})` : "Saving"),
  });
  chart.removeAllListeners("plotly_click");
  chart.on("plotly_click", ({ points }) => pickHome(view, homes, shown[points[0].pointIndex]));
}

async function showHomes(view, { homes }) {
  byId("one-home").hidden = !homes.ids.length;
  await showGains(view, homes);
  // The home that gains most is likely to have devices worth seeing.
  chosenId ??= homes.ids[homes.gains.reduce((best, gain, n) => (gain > homes.gains[best] ? n : best), 0)];
  byId("home-search").oninput = () => listHomes(view, homes);
  byId("home").onchange = () => showHome(view, homes, Number(byId("home").value));
  await listHomes(view, homes);
}
