// Draw a view's panels, which show what was metered: rows of tiles, charts, tables and lists.

function panelTiles(tiles, marked = []) {
  const cards = tiles.map(([heading, figure, remark]) => (
    element("section", element("dt", heading), element("dd", figure), element("dd", remark))
  ));
  for (const n of marked) cards[n].style.color = "var(--limit)";
  const list = Object.assign(element("dl", ...cards), { className: "wide" });
  list.style = "display: grid; grid-template-columns: repeat(auto-fit, minmax(150px, 1fr)); gap: 14px; margin: 0";
  return list;
}

function panelTable([headings, ...rows], marked = []) {
  const row = (tag, cells) => element("tr", ...cells.map((cell) => element(tag, cell)));
  const body = rows.map((cells) => row("td", cells));
  for (const n of marked) body[n].style.color = "var(--limit)";
  const table = element("table", element("thead", row("th", headings)), element("tbody", ...body));
  const box = Object.assign(element("div", table), { className: "scroll", tabIndex: 0 });
  box.style = "max-height: 520px; overflow-y: auto";
  return box;
}

function panelSection(panel, id) {
  if (panel.tiles) return panelTiles(panel.tiles, panel.marked);
  const section = Object.assign(element("section", element("h2", panel.heading)), { className: "wide" });
  if (panel.remark) section.append(Object.assign(element("p", panel.remark), { className: "remark" }));
  if (panel.chart) section.append(Object.assign(element("div"), { id, className: "chart tall" }));
  if (panel.table) section.append(panelTable(panel.table, panel.marked));
  if (panel.items) section.append(element("ul", ...panel.items.map((item) => element("li", item))));
  if (panel.link) {
    const link = Object.assign(element("a", panel.link[0]), { href: panel.link[1] });
    link.style.color = "var(--plan)";
    section.append(element("p", link));
  }
  return section;
}

function drawPanel(id, chart) {
  const traces = chart.traces.map(({ name, values, tint, ...line }) => steps(chart, name, values, { color: colour(tint), ...line }));
  // A panel has a span of its own, so the zoom that the plan's charts share does not apply.
  const shared = zoom;
  zoom = null;
  const xaxis = timeAxis(id, chart);
  zoom = shared;
  const dragmode = matchMedia("(pointer: coarse)").matches ? false : "zoom";
  return draw(id, traces, { xaxis, yaxis: axis(chart.title, { hoverformat: ",.1f", rangemode: "tozero" }), dragmode });
}

async function showPanels({ panels = [] }) {
  const shown = byId("panels");
  shown?.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
  shown?.remove();
  if (!panels.length) return;
  const sections = panels.map((panel, n) => panelSection(panel, `panel-${n}`));
  const box = Object.assign(element("div", ...sections), { id: "panels", className: "grid" });
  box.style.marginBottom = "14px";
  byId("run").before(box);
  for (const [n, panel] of panels.entries()) if (panel.chart) await drawPanel(`panel-${n}`, panel.chart);
}
