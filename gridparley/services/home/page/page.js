// Draws /overview, and posts wishes to /wish. Every name from the home goes in as text only.
const REFRESH_MS = 5000;
const HOUR_S = 3600;
const DAY_S = 24 * HOUR_S;
const IDLE_KW = 0.05;
const KM_PER_KWH = 5;
const MOST_RUNS = 5;
const MODES = {
  following: "Following today's plan",
  alone: "Planning by itself, with no plan from the utility",
  dry_run: "On trial: it makes plans, but switches nothing",
  clock_untrusted: "Waiting for its clock to be set",
  opted_out: "Paused: your devices run by themselves",
};
const VERBS = {
  ev: ["Charges", "Supplies"],
  battery: ["Charges", "Supplies"],
  water_heater: ["Heats", "Supplies"],
};

const byId = (id) => document.getElementById(id);
let home = null;
let secret = "";

function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children.filter(Boolean));
  return node;
}

// Words and numbers. Times are by the home's clock, wherever the phone is.

function formatted(seconds, options, locale = "en-GB") {
  return new Date(1000 * seconds).toLocaleString(locale, { timeZone: home.timezone, ...options });
}
const clock = (seconds) => formatted(seconds, { hour: "2-digit", minute: "2-digit" });
const isoDate = (seconds) => formatted(seconds, { dateStyle: "short" }, "sv-SE");
const amount = (value, unit) => `${Number(Math.abs(value).toFixed(1))}\u00a0${unit}`;
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);

function dateAhead(days) {
  return new Date(Date.parse(isoDate(home.now_s)) + 1000 * days * DAY_S).toISOString().slice(0, 10);
}

function dayName(date) {
  if (date === dateAhead(0)) return "today";
  if (date === dateAhead(1)) return "tomorrow";
  return new Date(date).toLocaleString("en-GB", { timeZone: "UTC", weekday: "long" });
}
const when = (seconds) => `${clock(seconds)} ${dayName(isoDate(seconds))}`;

function money(value) {
  if (!/^[A-Z]{3}$/.test(home.currency)) return `${value.toFixed(2)}\u00a0${home.currency}`;
  const options = { style: "currency", currency: home.currency };
  return (Math.abs(value) < 0.005 ? 0 : value).toLocaleString("en-GB", options).replace("-", "−\u2060");
}

// Drawing

function draw() {
  byId("name").textContent = home.name || "Your home";
  byId("mode").textContent = MODES[home.mode] ?? home.mode;
  byId("mode").className = home.mode === "following" ? "well" : "";
  show("warnings", [...home.warnings.map((text) => element("p", "warning", capital(text))), problems()]);
  show("figures", figures());
  show("cars", home.devices.filter((each) => each.takes_needs).map(card));
  show("devices", home.devices.filter((each) => !each.takes_needs).map(card));
  drawDay();
  byId("control").hidden = false;
  byId("opt-out").textContent = home.opted_out ? "Resume now" : "Opt out for 24 hours";
  byId("opt-out").className = home.opted_out ? "main" : "";
  byId("opt-out-in-words").textContent = home.opted_out
    ? `You have opted out until ${when(home.now_s + home.opt_out_left_s)}.`
    : "Opt out, and your devices run as if this controller were not there.";
  document.body.dataset.drawn = "";
}

// Replacing only what has changed keeps the focus, and spares a screen reader the repeats.
function show(id, children) {
  const fresh = element("div", "", ...children);
  const part = byId(id);
  if (part.shown === fresh.innerHTML) return;
  const focused = part.contains(document.activeElement) && document.activeElement.id;
  part.shown = fresh.innerHTML;
  part.replaceChildren(...fresh.childNodes);
  if (focused) byId(focused)?.focus();
}

function problems() {
  if (!home.problems.length) return null;
  const summary = element("summary", "", "Something is not working. If it lasts, tell your installer.");
  const lines = home.problems.map((text) => element("p", "", `${capital(text)}.`));
  return element("div", "warning", element("details", "", summary, ...lines));
}

function figures() {
  const figure = (name, value) => element("div", "", element("dt", "", name), element("dd", "", value));
  const price = home.prices[0]?.[2];
  const power = home.metered_kw;
  return [
    figure(home.mode === "dry_run" ? "Would save" : "Saved so far", money(home.savings)),
    price !== undefined && figure("A kWh now", money(price)),
    power !== null && figure(power < -IDLE_KW ? "Feeding in" : "Using now", amount(power, "kW")),
  ];
}

function card(device) {
  const power = device.drawn_kw;
  const isOn = Math.abs(power ?? 0) > IDLE_KW;
  const idle = device.plugged_in === false ? "Not plugged in" : power === null ? "" : "Off";
  const [taking, giving] = home.mode === "dry_run" ? ["Would use", "Would give"] : ["Using", "Giving"];
  const state = isOn ? `${power > 0 ? taking : giving} ${amount(power, "kW")}` : idle;
  const title = element("h2", "", capital(device.name));
  return element(
    "section", "card",
    element("div", "heading", title, element("span", isOn ? "state on" : "state", state)),
    device.takes_needs && element("p", "lead", need(device)),
    element("p", "", device.why),
    runs(device),
    ...(device.takes_needs ? carButtons(device) : []),
  );
}

function need(car) {
  if (!car.due_kwh) return "No charge needed";
  return `Needs ${amount(car.due_kwh, "kWh")}${car.due_by_s ? ` by ${when(car.due_by_s)}` : ""}`;
}

function runs(device) {
  const [taking, giving] = VERBS[device.kind] ?? ["Runs", "Supplies"];
  const notable = device.runs.filter(([, , energy]) => Math.abs(energy) >= 0.05);
  const row = (...cells) => element("li", "", ...cells.map((text) => element("span", "", text)));
  const shown = notable.length > MOST_RUNS ? MOST_RUNS - 1 : MOST_RUNS;
  const rows = notable.slice(0, shown).map(([start, end, energy]) => {
    const span = start <= home.now_s ? `until ${clock(end)}` : `${clock(start)} to ${clock(end)}`;
    return row(`${energy > 0 ? taking : giving} ${span}`, amount(energy, "kWh"));
  });
  if (notable.length > shown) rows.push(row(`and ${notable.length - shown} more`));
  return rows.length > 0 && element("ul", "runs", ...rows);
}

function carButtons(car) {
  const button = (key, className, label, act) => {
    const node = element("button", className, label);
    node.id = `${key}:${car.id}`;
    node.onclick = act;
    return node;
  };
  const on = !car.charging_now;
  const chargeNow = button("now", "main", on ? "Charge now" : "Stop", () =>
    ask({ wish: "charge_now", device: car.id, on }, on ? "Charging now." : "Back to the plan."));
  const change = button("need", "", "I need…", () => openNeed(car.id));
  const cancel = car.has_need && button("usual", "link", "Back to the usual", () =>
    ask({ wish: "cancel_need", device: car.id }, "Back to the usual."));
  return [element("div", "pair", change, chargeNow), cancel];
}

// One bar for each hour's price, and under them a lane for each device that has a plan.
function drawDay() {
  const first = home.now_s - (home.now_s % 60) - 60 * Number(clock(home.now_s).slice(3));
  const placed = (className, start, end, text) => {
    const node = element("i", className, text);
    node.style.left = `${(100 * (start - first)) / DAY_S}%`;
    if (end) node.style.width = `${(100 * (Math.min(end, first + DAY_S) - start)) / DAY_S}%`;
    return node;
  };
  const starts = Array.from({ length: 24 }, (_, hour) => first + hour * HOUR_S);
  const hours = starts.map((start) => ({ start, price: meanPrice(start) })).filter((each) => !isNaN(each.price));
  byId("day").hidden = !hours.length;
  if (!hours.length) return;
  const sorted = [...hours].sort((a, b) => a.price - b.price);
  const [cheapest, dearest] = [sorted[0], sorted.at(-1)];
  const isFlat = money(cheapest.price) === money(dearest.price);
  byId("prices-in-words").textContent = isFlat
    ? `A kWh costs ${money(cheapest.price)} in every hour.`
    : `Power is cheapest at ${clock(cheapest.start)} (${money(cheapest.price)} a kWh) and dearest at ` +
      `${clock(dearest.start)} (${money(dearest.price)}).`;
  if (hours.length < 23) byId("prices-in-words").append(" Later prices are not known yet.");
  const floor = Math.min(cheapest.price, 0);
  const bars = hours.map(({ start, price }) => {
    const share = isFlat ? 0.5 : (price - cheapest.price) / (dearest.price - cheapest.price);
    const bar = placed(share < 0.25 ? "cheap" : share > 0.7 ? "dear" : "", start, start + HOUR_S);
    bar.style.height = `${4 + (96 * (price - floor)) / (dearest.price - floor || 1)}%`;
    bar.title = `${clock(start)}: ${money(price)}`;
    return bar;
  });
  const labels = starts.filter((_, hour) => hour % 6 === 0).map((start) => placed("", start, null, clock(start)));
  const isGiving = ([, , energy]) => energy < 0;
  const lanes = home.devices.filter((each) => each.runs.length).flatMap((device) => [
    element("div", "lane-name", capital(device.name), device.runs.some(isGiving) && element("span", "", "supplies")),
    element("div", "lane", ...device.runs.map((run) => placed(isGiving(run) ? "giving" : "", run[0], run[1]))),
  ]);
  show("chart", [element("div", "bars", ...bars), element("div", "hours", ...labels), ...lanes]);
}

function meanPrice(start) {
  const steps = home.prices.filter(([from, to]) => from < start + HOUR_S && to > start);
  return steps.reduce((sum, [, , price]) => sum + price, 0) / steps.length;
}

// Talking to the home

async function refresh() {
  const unreachable = byId("unreachable");
  try {
    home = await (await fetch("overview", { signal: AbortSignal.timeout?.(15000) })).json();
  } catch {
    unreachable.textContent = "The controller does not answer. Are you on your home's Wi-Fi?" +
      (home ? ` This is how things stood at ${clock(home.now_s)}.` : "");
    unreachable.hidden = false;
    return;
  }
  unreachable.hidden = true;
  draw();
}

// Gives nothing if the wish was granted, and else a sentence that says why not.
async function send(wish) {
  for (let complaint = ""; ; complaint = "That is not the secret. Try again.") {
    if (!secret && !(await unlock(complaint))) return "Nothing was changed.";
    const request = { method: "POST", headers: { Authorization: `Bearer ${secret}` }, body: JSON.stringify(wish) };
    const response = await fetch("wish", request).catch(() => null);
    if (!response) return "The controller does not answer. Try again.";
    if (response.status !== 401) {
      await refresh();
      setTimeout(refresh, 1000); // by then the devices have answered
      return response.ok ? "" : response.text();
    }
    remember("");
  }
}

async function ask(wish, success) {
  notify((await send(wish)) || success);
}

function notify(text) {
  const notice = byId("notice");
  notice.textContent = text;
  clearTimeout(notice.timer);
  notice.timer = setTimeout(() => (notice.textContent = ""), 4000);
}

function remember(value) {
  secret = value;
  try {
    localStorage.setItem("secret", value);
  } catch {} // a browser that stores nothing asks again next time
}

function openDialog(id, complaint, submit) {
  const dialog = byId(id);
  dialog.querySelector(".error").textContent = complaint;
  dialog.querySelector(".close").onclick = () => dialog.close();
  dialog.onsubmit = (event) => (event.preventDefault(), submit(dialog));
  dialog.showModal();
  return dialog;
}

function unlock(complaint) {
  byId("secret").value = "";
  const dialog = openDialog("unlock", complaint, () => {
    remember(byId("secret").value.trim());
    dialog.close();
  });
  return new Promise((resolve) => (dialog.onclose = () => resolve(secret !== "")));
}

function openNeed(id) {
  const car = home.devices.find((each) => each.id === id);
  const isAhead = car.due_by_s > home.now_s;
  const dates = Array.from({ length: 7 }, (_, days) => dateAhead(days));
  byId("need-title").textContent = capital(car.name);
  byId("energy").value = car.due_kwh ? Number(car.due_kwh.toFixed(1)) : "";
  byId("date").replaceChildren(...dates.map((date) => new Option(capital(dayName(date)), date)));
  byId("date").value = isAhead && dates.includes(isoDate(car.due_by_s)) ? isoDate(car.due_by_s) : dates[1];
  byId("time").value = isAhead ? clock(car.due_by_s) : "07:00";
  showDistance();
  openDialog("need", "", async (dialog) => {
    const by = `${byId("date").value}T${byId("time").value}`;
    const refusal = await send({ wish: "need", device: id, energy_kwh: byId("energy").valueAsNumber, by });
    dialog.querySelector(".error").textContent = refusal;
    if (refusal) return;
    dialog.close();
    notify("Saved. The plan has been changed.");
  });
}

function showDistance() {
  const distance = 5 * Math.round((KM_PER_KWH * byId("energy").valueAsNumber) / 5);
  byId("distance").textContent = distance > 0 ? `That is roughly ${distance} km.` : "\u00a0";
}

try {
  secret = localStorage.getItem("secret") ?? "";
} catch {}
byId("energy").oninput = showDistance;
byId("opt-out").onclick = () => {
  const on = !home.opted_out;
  ask({ wish: "opt_out", on }, on ? "Opted out for 24 hours." : "Control has resumed.");
};
document.addEventListener("visibilitychange", () => document.hidden || refresh());
setInterval(() => document.hidden || refresh(), REFRESH_MS);
refresh();
