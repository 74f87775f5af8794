// The course of the negotiation: the gap by round, and the replay.

const LEAST_GAP_PERCENT = 1e-4; // a log scale has no zero

const hasGaps = (run) => run.gaps.some(([, gap]) => gap !== null);
const isCertified = (run, round) => round >= (run.first_within_limits ?? Infinity);

function gapTrace(run, name, color) {
  return {
    name: inert(name),
    x: run.gaps.map(([round]) => round),
    y: run.gaps.map(([, gap]) => (gap === null ? null : Math.max(100 * gap, LEAST_GAP_PERCENT))),
    text: run.gaps.map(([round]) => (isCertified(run, round) ? "" : ", but a limit is broken")),
    mode: "lines+markers",
    line: { color, width: run.gaps.length > 40 ? 1 : 2 },
    marker: {
      size: run.gaps.length > 40 ? 4 : 8,
      color: run.gaps.map(([round]) => (isCertified(run, round) ? color : colour("card"))),
      line: { color, width: run.gaps.length > 40 ? 0.7 : 1.5 },
    },
    hovertemplate: "%{y:.3~r}%%{text}",
  };
}

function drawGaps(id, traces, target) {
  const last = Math.max(2, ...traces.map((trace) => trace.x.at(-1) ?? 0));
  const goal = Math.max(100 * target, LEAST_GAP_PERCENT);
  const shown = [goal, ...traces.flatMap((trace) => trace.y).filter((y) => y !== null)].map(Math.log10);
  const range = [Math.floor(Math.min(...shown) - 0.05), Math.ceil(Math.max(...shown) + 0.05)];
  const line = { color: colour("faint"), dash: "dash", width: 1.5 };
  const aim = { name: "Target", x: [1, last], y: [goal, goal], mode: "lines", line, hoverinfo: "skip" };
  return draw(id, [...traces, aim], {
    xaxis: axis("Round", { zeroline: false, dtick: last <= 8 ? 1 : undefined }),
    yaxis: axis("Gap (%, log scale)", { type: "log", range, dtick: 1, tickformat: "~r" }),
  });
}

function showGap(run) {
  const hollow = run.gaps.some(([round]) => !isCertified(run, round)) ? " Hollow: no plan kept the limits yet." : "";
  byId("gap-remark").textContent = hasGaps(run)
    ? `How far the best plan so far lies above the lower bound.${hollow}`
    : "No round has a lower bound, and so none has a gap.";
  byId("gap").hidden = !hasGaps(run);
  if (hasGaps(run)) return drawGaps("gap", [gapTrace(run, "Gap", colour("plan"))], run.gap_target);
}

// One range for all rounds, so that the eye sees the plan move and not the axis.
function steadyRange(lists) {
  let [low, high] = [0, 0];
  for (const value of lists.flat()) [low, high] = [Math.min(low, value), Math.max(high, value)];
  const margin = (high - low || 1) / 25;
  return { range: [low - margin, high + margin] };
}

let playing = null;

function pause() {
  clearInterval(playing);
  playing = null;
  byId("play").textContent = "Play";
}

function showReplay(view, { frames, returned_round: returned }) {
  const slider = byId("round");
  byId("replay").hidden = !frames.length;
  if (!frames.length) return undefined;
  const followsLatest = slider.value === slider.max;
  slider.max = frames.length - 1;
  if (followsLatest) slider.value = slider.max;
  const limits = limitTraces(view);
  const loadRange = steadyRange([...frames.map((each) => each.load_kw), ...limits.map((each) => each.y)]);
  const priceRange = steadyRange([...frames.map((each) => each.price_per_kwh), view.wholesale_per_kwh]);

  function showFrame() {
    const frame = frames[slider.valueAsNumber];
    const name = `Round ${frame.round}`;
    const outcome = returned ? ` The plan that counts is that of round ${returned}.` : "";
    byId("round-text").textContent = `${name} of ${frames.at(-1).round}: ${frame.text}.${outcome}`;
    slider.setAttribute("aria-valuetext", name);
    const first = steps(view, "First round", frames[0].load_kw, { color: colour("uncontrolled"), width: 1 });
    const loads = [first, planTrace(view, name, frame.load_kw), ...limitTraces(view)];
    return Promise.all([
      drawOverTime("round-load", view, loads, "Load (kW)", loadRange),
      drawOverTime("round-price", view, priceTraces(view, name, frame.price_per_kwh), priceTitle(view), priceRange),
    ]);
  }

  slider.oninput = () => {
    pause();
    showFrame();
  };
  byId("play").onclick = () => {
    if (playing) return pause();
    if (slider.value === slider.max) slider.value = 0;
    byId("play").textContent = "Pause";
    playing = setInterval(() => {
      slider.stepUp();
      showFrame();
      if (slider.valueAsNumber >= frames.length - 1) pause();
    }, Math.min(600, Math.max(100, 8000 / frames.length)));
    return showFrame();
  };
  if (playing) pause();
  return showFrame();
}
