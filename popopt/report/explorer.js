// The report's map and its look-up of zones. explorer.py packs the data. Labels are only ever set as text.
(async () => {
  const root = document.getElementById("explorer");
  const part = (name) => root.querySelector(`[data-part=${name}]`);
  const TARGET = 0, GAP = 1, MISS = 2, TOLERANCE = 3;
  const BLUES = ["#eaf1f7", "#bcd4e6", "#7fadcf", "#3f7fb0", "#174a70"];
  const REDS = ["#f3f1ec", "#f6d9b8", "#eea871", "#d4663b", "#942f1a"];
  const BOTH_WAYS = ["#174a70", "#7fadcf", "#f3f1ec", "#eea871", "#942f1a"];
  const NO_VALUE = "#c9cdd1";

  async function unpacked(text) {
    const bytes = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
    const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
    return new Uint8Array(await new Response(stream).arrayBuffer());
  }

  const { controls, levels, map } = JSON.parse(new TextDecoder().decode(await unpacked(root.dataset.head)));
  const planes = await unpacked(root.dataset.numbers), count = planes.length / 8;
  const numbers = new Float64Array(planes.map((_, i) => planes[(i % 8) * count + (i >> 3)]).buffer);
  let cells = 0;
  for (const control of controls) {
    control.first = cells;
    cells += levels[control.level].areas.length;
  }

  function ancestor(level, area, above) {
    for (; level > above; level--) area = levels[level].parents[area];
    return area;
  }

  // For each area of a level: a finer control's sum (a ratio's mean), or a coarser one's value.
  function valuesAt(control, kind, level) {
    const start = kind * cells + control.first, areas = levels[level].areas;
    if (control.level <= level) return areas.map((_, area) => numbers[start + ancestor(level, area, control.level)]);
    const sums = areas.map(() => 0), parts = areas.map(() => 0);
    levels[control.level].areas.forEach((_, own) => {
      const area = ancestor(control.level, own, level);
      sums[area] += numbers[start + own];
      parts[area] += 1;
    });
    return control.ratio ? sums.map((sum, area) => sum / parts[area]) : sums;
  }

  function resultsAt(control, level) {
    const targets = valuesAt(control, TARGET, level), gaps = valuesAt(control, GAP, level);
    const isSummed = control.level > level;
    return gaps.map((gap, area) => gap + (Number.isNaN(targets[area]) && !isSummed ? 0 : targets[area]));
  }

  function shown(value) {
    if (!Number.isFinite(value)) return "–";
    const digits = Math.abs(value) >= 100 ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: 3 };
    return (value + 0).toLocaleString("en-US", digits);
  }

  function added(parent, tag, text, className) {
    const element = parent.appendChild(document.createElement(tag));
    element.textContent = text;
    if (className) element.className = className;
    return element;
  }

  // The look-up

  const nameOf = (level, area) => `${levels[level].name} ${levels[level].areas[area]}`;

  function link(parent, level, area) {
    added(parent, "button", nameOf(level, area)).onclick = () => show(level, area);
  }

  function show(level, area) {
    const zone = part("zone");
    zone.replaceChildren();
    added(zone, "h3", nameOf(level, area));
    const related = added(zone, "p", "", "related");
    for (let above = 1; above < level; above++) link(related, above, ancestor(level, area, above));
    const inside = (levels[level + 1]?.parents ?? []).flatMap((parent, own) => (parent === area ? [own] : []));
    if (inside.length <= 12) inside.forEach((own) => link(related, level + 1, own));
    const table = added(added(zone, "div", "", "scroll"), "table", ""), head = added(table, "tr", "");
    ["Control", "Target", "Result", "Off by", "Off, %", "Tolerance"].forEach((name, i) => added(head, "th", name, i && "number"));
    for (const control of controls.filter((own) => own.level >= level)) {
      const target = valuesAt(control, TARGET, level)[area], result = resultsAt(control, level)[area];
      const tolerance = control.level === level ? valuesAt(control, TOLERANCE, level)[area] : 0;
      const row = added(table, "tr", "");
      added(row, "td", control.name);
      for (const value of [target, result, result - target, (100 * (result - target)) / Math.abs(target)]) {
        added(row, "td", shown(value), "number");
      }
      added(row, "td", tolerance > 0 ? `±${shown(tolerance)}` : "", "number");
    }
    if (controls.some((own) => own.level > level)) added(zone, "p", "Controls of smaller zones are summed.", "note");
    if (map) mark(level, area);
  }

  function lookUp() {
    const typed = part("search").value.trim().toLowerCase(), exact = [], partial = [];
    const plain = (id) => id.toLowerCase().replace(/^0+(?=.)/, "");
    for (let level = levels.length - 1; level > 0 && typed; level--) {
      levels[level].areas.forEach((id, area) => {
        if (plain(id) === plain(typed) || nameOf(level, area).toLowerCase() === typed) exact.push([level, area]);
        else if (partial.length < 8 && id.toLowerCase().includes(typed)) partial.push([level, area]);
      });
    }
    const found = [...exact, ...partial];
    part("matches").textContent = typed && !found.length ? "No zone has this id." : "";
    if (found.length > 1 && exact.length !== 1) found.forEach(([level, area]) => link(part("matches"), level, area));
    if (exact.length || found.length === 1) show(...found[0]);
    else part("zone").replaceChildren();
  }
  part("search").oninput = lookUp;

  // The map

  const svg = part("map"), shapes = [];
  let whole, view;

  function drawn(path) {
    const shape = svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
    shape.setAttribute("d", path);
    return shape;
  }

  function look(box) {
    view = box;
    svg.setAttribute("viewBox", `${box.x} ${box.y} ${box.width} ${box.height}`);
  }

  function zoom(factor) {
    const width = view.width * factor, height = view.height * factor;
    const marked = svg.querySelector(".marked")?.getBBox(), centre = marked?.width && factor < 1 ? marked : view;
    const x = centre.x + (centre.width - width) / 2, y = centre.y + (centre.height - height) / 2;
    look(width >= whole.width ? whole : { x, y, width, height });
  }

  function mark(level, area) {
    const common = Math.min(level, map.level), wanted = ancestor(level, area, common);
    svg.querySelector(".marked")?.remove();
    drawn(map.paths.filter((_, own) => ancestor(map.level, own, common) === wanted).join("")).classList.add("marked");
  }

  function missOfAll() {
    const misses = map.paths.map(() => 0), sizes = map.paths.map(() => 0);
    for (const control of controls.filter((own) => !own.ratio && !own.sum)) {
      // A larger area's figures are shared out evenly among its zones.
      const above = map.paths.map((_, area) => ancestor(map.level, area, Math.min(control.level, map.level))), zones = [];
      above.forEach((own) => (zones[own] = (zones[own] ?? 0) + 1));
      valuesAt(control, MISS, map.level).forEach((miss, area) => (misses[area] += miss / zones[above[area]]));
      valuesAt(control, TARGET, map.level).forEach((target, area) => (sizes[area] += (target || 0) / zones[above[area]]));
    }
    return misses.map((miss, area) => (100 * miss) / sizes[area]);
  }

  // The values of the areas, the edges between five classes, their colours, and the unit.
  function painting() {
    const control = controls[part("control").value], measure = part("measure").value;
    part("measure").disabled = !control;
    if (!control) return [missOfAll(), [1, 2, 5, 10], REDS, "%"];
    const targets = valuesAt(control, TARGET, map.level), results = resultsAt(control, map.level);
    if (measure === "off") {
      const off = results.map((result, area) => (100 * (result - targets[area])) / (Math.abs(targets[area]) || 1));
      return [off, [-10, -2, 2, 10], BOTH_WAYS, "%"];
    }
    // The same classes for both, so that the two maps can be compared.
    const sorted = results.filter(Number.isFinite).sort((one, other) => one - other);
    const edges = [1, 2, 3, 4].map((fifth) => Number((sorted[Math.floor((sorted.length * fifth) / 5)] ?? 0).toPrecision(2)));
    return [measure === "target" ? targets : results, [...new Set(edges)].filter((edge) => edge > sorted[0]), BLUES, ""];
  }

  function paint() {
    const [values, edges, colours, unit] = painting(), legend = part("legend");
    shapes.forEach((shape, area) => {
      const value = values[area];
      shape.setAttribute("fill", Number.isFinite(value) ? colours[edges.filter((edge) => value >= edge).length] : NO_VALUE);
    });
    svg.onpointerover = ({ target }) => {
      const area = shapes.indexOf(target);
      part("pointed").textContent = area < 0 ? "" : `${nameOf(map.level, area)}: ${shown(values[area])}${unit}`;
    };
    const ends = edges.map((edge) => shown(edge) + unit);
    const names = ends.map((end, i) => (i ? `${ends[i - 1]} to ${end}` : `under ${end}`));
    names.push(ends.length ? `${ends.at(-1)} or more` : "all");
    legend.replaceChildren();
    const key = (name, colour) => (added(added(legend, "span", name), "i", "").style.background = colour);
    names.forEach((name, i) => key(name, colours[i]));
    if (values.some((value, area) => map.paths[area] && !Number.isFinite(value))) key("no target, or only zeros", NO_VALUE);
  }

  if (map) {
    controls.forEach((control, index) => (added(part("control"), "option", control.name).value = index));
    map.paths.forEach((path) => shapes.push(drawn(path)));
    const box = svg.getBBox(), edge = Math.max(box.width, box.height) / 50;
    look((whole = { x: box.x - edge, y: box.y - edge, width: box.width + 2 * edge, height: box.height + 2 * edge }));
    svg.style.strokeWidth = shapes.length > 3000 ? 0.1 : 0.6;
    part("control").onchange = part("measure").onchange = paint;
    part("in").onclick = () => zoom(1 / 2);
    part("out").onclick = () => zoom(2);
    let dragged = 0;
    svg.onpointerdown = () => (dragged = 0);
    svg.onpointermove = ({ buttons, movementX, movementY }) => {
      if (!buttons || view === whole) return;
      const scale = 1 / svg.getScreenCTM().a;
      dragged += Math.hypot(movementX, movementY);
      look({ ...view, x: view.x - movementX * scale, y: view.y - movementY * scale });
    };
    svg.onclick = ({ target }) => dragged < 5 && shapes.includes(target) && show(map.level, shapes.indexOf(target));
    paint();
  }
  root.classList.add("ready");
})();
