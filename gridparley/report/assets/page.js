// Fill the page from a view, and keep a live page up to date.

const POLL_MS = 2000;

function showFaults({ faults }) {
  const lists = faults.map(({ heading, items, count }) => {
    const more = count > items.length ? [`and ${(count - items.length).toLocaleString("en")} more`] : [];
    const list = element("ul", ...[...items, ...more].map((item) => element("li", item)));
    const summary = element("summary", count > 8 ? `${heading} (${count.toLocaleString("en")})` : heading);
    return Object.assign(element("details", summary, list), { open: count <= 8 });
  });
  byId("faults").replaceChildren(...(lists.length ? lists : [element("p", "None is recorded.")]));
}

function showLoad(view, run) {
  const baselines = [["no_control", "No control", "uncontrolled"], ["price_only", "Price alone", "wholesale"]]
    .filter(([key]) => view.baselines[key])
    .map(([key, name, tint]) => steps(view, name, view.baselines[key], { color: colour(tint) }));
  // Where there are meters, theirs is the strong line, and the plan is drawn thinly over it.
  const loads = run.realised_kw
    ? [planTrace(view, "Metered", run.realised_kw), steps(view, "Planned", run.load_kw, { color: colour("ink"), width: 1, dash: "dot" })]
    : run.load_kw ? [planTrace(view, run.plan_label, run.load_kw)] : [];
  const traces = [...baselines, ...loads, ...limitTraces(view)];
  return drawOverTime("load", view, traces, "Load (kW)", { hoverformat: ",.1f" });
}

async function showRun(view, run) {
  byId("run-answer").textContent = run.answer;
  byId("tiles").replaceChildren(...run.tiles.map(([heading, figure, remark]) => (
    element("div", element("dt", heading), element("dd", figure), element("dd", remark))
  )));
  showFaults(run);
  byId("gap").parentElement.hidden = !run.gaps.length;
  await showLoad(view, run);
  await drawOverTime("prices", view, priceTraces(view, run.plan_label, run.price_per_kwh), priceTitle(view));
  await showNetwork(view, run);
  await showGap(run);
  await showReplay(view, run);
  await showHomes(view, run);
}

async function showComparison(view) {
  const { table: [headings, rows], skipped, central_kw: centralKw, best } = view.comparison;
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  const body = rows.map((cells) => row("td", cells));
  body[Object.keys(view.baselines).length + best].className = "best";
  byId("plans").replaceChildren(element("thead", row("th", headings)), element("tbody", ...body));
  byId("skipped").textContent = skipped.join(" ");
  const chooser = byId("mechanism");
  if (!chooser.length) chooser.append(...view.runs.map((run, n) => new Option(run.mechanism, n, false, n === best)));
  chooser.onchange = () => {
    byId("round").value = byId("round").max;
    showRun(view, view.runs[chooser.selectedIndex]);
  };
  const loads = view.runs.map((run, n) => steps(view, run.mechanism, run.load_kw ?? [], { color: nthColour(n) }));
  const central = centralKw ? [steps(view, "central", centralKw, { color: colour("ink"), dash: "dot" })] : [];
  await drawOverTime("compared-load", view, [...loads, ...central, ...limitTraces(view)], "Load (kW)", { hoverformat: ",.1f" });
  const gaps = view.runs.flatMap((run, n) => (hasGaps(run) ? [gapTrace(run, run.mechanism, nthColour(n))] : []));
  await drawGaps("compared-gap", gaps, view.runs[best].gap_target);
}

async function show(view) {
  document.title = view.title;
  document.body.dataset.tone = view.tone;
  for (const id of ["title", "subtitle", "answer", "footer"]) byId(id).textContent = view[id] ?? "";
  byId("caveats").textContent = view.caveats.join(" ");
  const notes = view.notes ?? [];
  byId("notes").hidden = !notes.length;
  byId("notes").querySelector("ul").replaceChildren(...notes.map((note) => element("li", note)));
  byId("comparison").hidden = !view.comparison;
  byId("run").hidden = !view.runs.length;
  await showPanels(view);
  if (view.comparison) await showComparison(view);
  if (view.runs.length) await showRun(view, view.runs[Math.max(byId("mechanism").selectedIndex, 0)]);
  document.body.dataset.drawn = "";
}

let current = JSON.parse(byId("view").textContent);
let drawnWidth = innerWidth;

// A short stamp is polled, and the view is fetched only when that has changed.
async function poll() {
  const get = async (path) => {
    const response = await fetch(path, { cache: "no-store", signal: AbortSignal.timeout(20000) });
    if (!response.ok) throw new Error(response.statusText);
    return response;
  };
  let isLost = false;
  try {
    if (await (await get("report.stamp")).text() !== current.stamp) {
      await show(current = await (await get("report.json")).json());
    }
  } catch {
    isLost = true;
  }
  byId("live").textContent = isLost ? "no answer from the utility" : "live";
  byId("live").classList.toggle("lost", isLost);
  setTimeout(poll, POLL_MS);
}

// The ticks depend on the zoom and the width, and the colours on the theme.
addEventListener("zoomed", () => show(current));
addEventListener("resize", () => {
  if (Math.abs(innerWidth - drawnWidth) < 80) return;
  drawnWidth = innerWidth;
  show(current);
});
matchMedia("(prefers-color-scheme: dark)").onchange = () => show(current);
show(current).then(() => "live" in document.body.dataset && poll());
