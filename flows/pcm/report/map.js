// Plain SVG, drawn once and only recoloured, so that thousands of buses stay quick.
function drawMap(map) {
  const byId = (id) => document.getElementById(id);
  const svg = byId("map"), slider = byId("map-hour");
  const add = (parent, tag, attributes = {}) => {
    const element = parent.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const name in attributes) element.setAttribute(name, attributes[name]);
    return element;
  };
  const viridis = [[68, 1, 84], [59, 82, 139], [33, 145, 140], [94, 201, 98], [253, 231, 37]];
  const [low, high] = map.scale;
  const colour = (lmp) => {
    const place = 4 * (high > low ? Math.min(Math.max((lmp - low) / (high - low), 0), 1) : 0.5);
    const n = Math.min(Math.floor(place), 3);
    return `rgb(${viridis[n].map((c, i) => Math.round(c + (viridis[n + 1][i] - c) * (place - n)))})`;
  };
  byId("map-scale").style.background = `linear-gradient(to right, ${viridis.map((c) => `rgb(${c})`)})`;

  const [plain, marked, dots] = [0, 1, 2].map(() => add(svg, "g"));
  const segment = (parent, n, kind, text) => {
    const [[x1, y1], [x2, y2]] = map.ends[n].map((bus) => map.at[bus]);
    add(add(parent, "line", { x1, y1, x2, y2, class: kind }), "title").textContent = text;
  };
  map.lines.forEach((name, n) => segment(plain, n, n < map.first_dc ? "ac" : "dc", name));
  const buses = map.at.map(([cx, cy]) => add(add(dots, "circle", { cx, cy }), "title"));
  const height = Math.max(...map.at.map(([, y]) => y)), width = Math.max(...map.at.map(([x]) => x));
  for (const [n, [x, y]] of map.at.length > 80 ? [] : map.at.entries()) {
    const side = x > 0.8 * width ? { dx: "-0.7em", "text-anchor": "end" } : { dx: "0.7em" };
    add(dots, "text", { x, y, dy: "-0.6em", ...side }).textContent = map.buses[n];
  }

  function showHour() {
    const hour = slider.valueAsNumber, limits = map.limits[hour - 1], outages = map.outages[hour - 1];
    byId("map-label").textContent = `Hour ${hour}`;
    map.lmp[hour - 1].forEach((lmp, n) => {
      buses[n].parentNode.setAttribute("fill", colour(lmp));
      buses[n].textContent = `Bus ${map.buses[n]}: ${lmp.toFixed(2)} $/MWh`;
    });
    marked.replaceChildren();
    for (const [n, isOut, text] of outages) {
      segment(marked, n, isOut ? "out" : "derated", text);
      const [[x1, y1], [x2, y2]] = map.ends[n].map((bus) => map.at[bus]);
      if (isOut) add(marked, "text", { x: (x1 + x2) / 2, y: (y1 + y2) / 2, class: "cross" }).textContent = "×";
    }
    for (const [lines, text] of limits) for (const n of lines) segment(marked, n, "binding", text);
    const texts = limits.length ? limits.map(([, text]) => text) : ["No limit binds in this hour."];
    texts.unshift(...outages.map(([, , text]) => text));
    byId("map-limits").replaceChildren(
      ...texts.map((textContent) => Object.assign(document.createElement("li"), { textContent })),
    );
  }

  const whole = [-50, -50, width + 100, height + 80];
  let view;
  function show(next) {
    svg.setAttribute("viewBox", (view = next).join(" "));
    // On a narrow page the map shrinks, but its dots and labels must stay legible.
    const zoom = view[2] / whole[2], perPixel = 1 / svg.getScreenCTM().a;
    const radius = Math.min(Math.max(90 / Math.sqrt(buses.length), 3), 10) * zoom ** 0.3 * perPixel ** 0.5;
    for (const title of buses) title.parentNode.setAttribute("r", radius);
    svg.style.fontSize = `${(svg.clientWidth < 600 ? 10 : 12) * perPixel}px`;
  }
  const zoomBy = (factor) => {
    const [x, y, w, h] = view;
    show([x + (w * (1 - factor)) / 2, y + (h * (1 - factor)) / 2, w * factor, h * factor]);
  };
  byId("map-in").onclick = () => zoomBy(0.5);
  byId("map-out").onclick = () => (view[2] * 2 < whole[2] ? zoomBy(2) : show(whole));
  svg.onpointermove = (event) => {
    if (!event.buttons) return;
    const perPixel = 1 / svg.getScreenCTM().a, [x, y, w, h] = view;
    view = [x - event.movementX * perPixel, y - event.movementY * perPixel, w, h];
    svg.setAttribute("viewBox", view.join(" "));
  };
  slider.oninput = showHour;
  addEventListener("resize", () => show(view));
  show(whole);
  showHour();
}
