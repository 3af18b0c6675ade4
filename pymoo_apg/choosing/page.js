// The page's behaviour. Names are set as text or pass through `plain`, and are never markup.
(() => {
  "use strict";

  const { plain, plainInSpace, abridged, rounded, digitsOf, written, ticksOf } = words;
  const BLUE = "#0072b2", ORANGE = "#d55e00", GREY = "#ccd3da", GRID = "#edf0f3", INK = "#1b2733";
  const LEAST_SHARE = 1e-4; // of the weight, in units of the extent: less is an end of the front
  const MOST_PANELS = 12, MOST_MARKS = 4000; // beyond either, the variables are a heat map
  const MOST_LISTED = 20; // constraints that bind
  const MOST_TICKS = 20; // names beside the heat map
  const LONGEST_LABEL = 28; // characters of a name, where a plot has little room
  const LONGEST_OPTION = 16; // beside a panel
  const LETTER = 7.5, LINE = 15; // pixels of a tick's label
  const PANEL_WIDTH = 160, PANEL_HEIGHT = 170; // pixels: the least in which a trend can be read
  const GUTTER = 60, ROW_GAP = 61; // pixels between panels, for short ticks and a title
  const STEPS = 1000; // of a slider

  // The data: columns in the order of the CSV file.

  const $ = (id) => document.getElementById(id);
  const data = JSON.parse($("data").textContent);
  const count = data.count, rows = Array.from({ length: count }, (_, row) => row);
  const numbers = new Float64Array(unpack(data.columns).buffer), binding = unpack(data.binding);
  const columns = [];
  const take = (name) => {
    const index = columns.length, values = numbers.subarray(index * count, (index + 1) * count);
    const least = values.reduce((a, b) => Math.min(a, b));
    const most = values.reduce((a, b) => Math.max(a, b));
    columns.push({ name, index, values, least, most, flat: data.flat[index], options: data.options[index] });
    return columns[index];
  };
  const variables = data.variables.map(take), objectives = data.objectives.map(take);
  const constraints = data.constraints.map(take), weights = data.objectives.map(take);
  take("stationarity");
  const prices = data.constraints.map(take);

  const state = { selected: null, shown: rows, order: rows, filters: [], view: "" };

  function unpack(text) {
    const letters = atob(text), bytes = new Uint8Array(letters.length);
    for (let i = 0; i < bytes.length; i++) bytes[i] = letters.charCodeAt(i);
    return bytes;
  }

  // Words and numbers

  function element(tag, className, ...children) {
    const made = document.createElement(tag);
    if (className) made.className = className;
    made.append(...children);
    return made;
  }

  const bold = (text) => element("b", "", text);
  const plural = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

  const labels = abridged(columns.map((column) => column.name), LONGEST_LABEL);
  const label = (column) => labels[column.index];

  const shareOf = ({ least, most, flat }, value) => (flat ? 0.5 : (value - least) / (most - least));
  const share = (column, row) => shareOf(column, column.values[row]);

  function bar(column, row) {
    const made = element("span", "bar");
    made.style.setProperty("--at", share(column, row));
    made.title = `${written(column, column.least)} to ${written(column, column.most)} on this front`;
    if (column.options || column.flat) made.style.visibility = "hidden";
    return made;
  }

  // The selected design

  // The objectives that can be traded here. Null if the slope of the front is not known.
  function traded(row) {
    const shares = objectives.map((f, j) => weights[j].values[row] * (f.most - f.least || 1));
    const total = shares.reduce((a, b) => a + b);
    return total > 0 ? objectives.flatMap((_, j) => (shares[j] > LEAST_SHARE * total ? [j] : [])) : null;
  }

  // What a fall of `worth` in the weighted sum is in each one of the objectives `among`.
  const gains = (worth, among, row) =>
    among.flatMap((j, k) => [
      k ? ", or " : "",
      bold(rounded(worth / weights[j].values[row])),
      ` less ${objectives[j].name}`,
    ]);

  function rates(row) {
    const live = traded(row);
    if (!live) return [element("p", "hint", "Not known: no gradient was taken at this design.")];
    const lines = live.length < 2 ? [] : live.map((j) => {
      const others = live.filter((other) => other !== j);
      return element("p", "", `1 more of ${objectives[j].name} buys `, ...gains(weights[j].values[row], others, row), ".");
    });
    const idle = objectives.filter((_, j) => !live.includes(j)).map((f) => f.name);
    if (idle.length) {
      lines.push(element("p", "", `This is an edge of the front: more of ${idle.join(" or ")} buys next to nothing.`));
    }
    return lines;
  }

  function limits(row) {
    const live = traded(row), worth = (k) => Math.abs(prices[k].values[row]) || 0;
    const held = constraints.flatMap((_, k) => (binding[k * count + row] ? [k] : []));
    const lines = held.sort((a, b) => worth(b) - worth(a)).slice(0, MOST_LISTED).map((k) => {
      const price = prices[k].values[row], name = bold(constraints[k].name);
      if (!live || Number.isNaN(price)) return element("p", "", name, ": its price is not known.");
      if (!price) return element("p", "", name, ": moving it buys nothing.");
      const change = k < data.nInequalities ? "relaxing it by 1" : `aiming it at ${Math.sign(price)} in place of 0`;
      return element("p", "", name, `: ${change} buys `, ...gains(Math.abs(price), live, row), ".");
    });
    if (held.length > MOST_LISTED) {
      lines.push(element("p", "hint", `And ${held.length - MOST_LISTED} with lower prices, which are in the download.`));
    }
    return lines.length ? lines : [element("p", "", "None: every constraint has room to spare.")];
  }

  function describe() {
    const row = state.selected, place = state.order.indexOf(row);
    $("design").hidden = row === null;
    $("nothing").hidden = row !== null;
    if (row === null) return;
    $("design-name").textContent = `Design ${row + 1}`;
    $("chosen").hidden = row !== data.chosen;
    $("previous").disabled = place === 0;
    $("next").disabled = place === state.order.length - 1;
    const entry = (className) => (column) =>
      element("div", className, element("span", "", column.name), bold(written(column, column.values[row])), bar(column, row));
    $("objectives").replaceChildren(...objectives.map(entry("objective")));
    $("values").replaceChildren(...variables.map(entry("value")));
    $("rates").replaceChildren(...rates(row));
    $("constraints").replaceChildren(...limits(row));
    $("small-print").hidden = !traded(row);
  }

  // The plots. Each is drawn from groups of rows, from the back to the front.

  const CONFIG = { responsive: true, displaylogo: false, modeBarButtons: [["toImage"]], showTips: false };
  const hover = rows.map((row) =>
    [`<b>Design ${row + 1}</b>`, ...objectives.map((f) => `${plain(f.name)}: ${written(f, f.values[row])}`)].join("<br>"));
  const at = (column, some) => some.map((row) => column.values[row]);
  const chosenBy = (id) => objectives[$(id).value];

  function groups(size) {
    const shown = new Set(state.shown), only = (row) => (row === null ? [] : [row]);
    const ring = { width: 2, color: "white" };
    return [
      { rows: rows.filter((row) => !shown.has(row)), marker: { color: GREY, size }, inert: true },
      { rows: state.shown, marker: { color: BLUE, size }, crowd: true },
      { rows: only(data.chosen), marker: { color: INK, size: size + 7, symbol: "star" }, inert: !shown.has(data.chosen) },
      {
        rows: only(state.selected),
        marker: { color: ORANGE, line: ring, size: size + 8, ...(state.selected === data.chosen && { symbol: "star", size: size + 14 }) },
      },
    ];
  }

  const trace = ({ rows: some, marker, inert }, more) => ({
    mode: "markers",
    marker,
    customdata: some,
    text: some.map((row) => hover[row]),
    hoverinfo: inert ? "skip" : "text",
    ...more,
  });

  const axis = (title, more) => ({
    title: { text: title, standoff: 8 },
    type: "linear",
    gridcolor: GRID,
    zeroline: false,
    automargin: true,
    exponentformat: "e",
    ...more,
  });

  const layout = (more) => ({
    margin: { l: 56, r: 12, t: 16, b: 48 },
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: INK },
    hoverlabel: { bgcolor: "white", bordercolor: GREY, font: { color: INK }, align: "left" },
    hovermode: "closest",
    showlegend: false,
    ...more,
  });

  const VIEWS = {
    "2-D"() {
      const x = chosenBy("axis-x"), y = chosenBy("axis-y");
      return [
        groups(count > 200 ? 5 : 8).map((group) => trace(group, { x: at(x, group.rows), y: at(y, group.rows) })),
        { xaxis: axis(plain(x.name)), yaxis: axis(plain(y.name)), uirevision: `${x.index} ${y.index}` },
      ];
    },

    // WebGL has only single precision, so it gets each value as its share of the range.
    "3-D"() {
      const traces = groups(count > 200 ? 3 : 4).map((group) => {
        const [x, y, z] = objectives.map((f) => group.rows.map((row) => share(f, row)));
        const { color, size, symbol } = group.marker; // there are no stars in space
        const marker = { color, size: Math.min(size, symbol && color === INK ? 6 : 9), symbol: symbol ? "diamond" : "circle" };
        return trace({ ...group, marker }, { type: "scatter3d", x, y, z });
      });
      const [xaxis, yaxis, zaxis] = objectives.map((f) => {
        const { tickvals, ticktext, suffix } = ticksOf(f, 5), title = { text: plainInSpace(label(f)) + suffix };
        return { title, tickvals: tickvals.map((value) => shareOf(f, value)), ticktext, gridcolor: GREY, zeroline: false, showspikes: false };
      });
      const camera = { eye: { x: 1.55, y: 1.2, z: 0.6 }, center: { x: 0, y: 0, z: -0.17 } };
      const scene = { xaxis, yaxis, zaxis, camera, aspectmode: "cube" };
      return [traces, { scene, margin: { l: 0, r: 0, t: 0, b: 0 }, uirevision: "3-D" }];
    },

    // Built from lines, because those of plotly's own parallel coordinates cannot be clicked.
    Parallel() {
      const places = objectives.map((_, j) => j), faint = Math.min(0.5, Math.max(0.08, 25 / count));
      const traces = groups(4).map((group, layer) => {
        const line = { color: group.marker.color, width: layer < 2 ? 1 : layer };
        const each = (value) => group.rows.flatMap((row) => [...places.map((j) => value(row, j)), null]);
        return trace({ ...group, rows: each((row) => row) }, {
          mode: group.crowd || !group.inert ? "lines+markers" : "lines",
          x: each((_, j) => j),
          y: each((row, j) => share(objectives[j], row)),
          line: group.crowd ? { ...line, color: `rgba(0, 114, 178, ${faint})` } : line,
        });
      });
      const annotations = objectives.flatMap((f, x) => [[0, f.least, -16], [1, f.most, 16]].map(
        ([y, value, yshift]) => ({ x, y, yshift, text: written(f, value, 1), bgcolor: "white", showarrow: false })));
      const ticktext = objectives.map((f) => `<b>${plain(label(f))}</b>`);
      const xaxis = axis("", { tickvals: places, ticktext, gridcolor: GREY, fixedrange: true, range: [-0.2, places.length - 0.8] });
      const yaxis = { visible: false, fixedrange: true, range: [-0.1, 1.1] };
      return [traces, { xaxis, yaxis, annotations, margin: { l: 12, r: 12, t: 8, b: 36 } }];
    },
  };

  function drawFront() {
    const [traces, more] = VIEWS[state.view]();
    return Plotly.react("front", traces, layout(more), CONFIG);
  }

  const asPanels = variables.length <= MOST_PANELS && variables.length * count <= MOST_MARKS;

  // The ticks of a small axis, where plotly's own would not do; and what to add to its title.
  function panelTicks(column) {
    const { options, least, most, flat } = column;
    if (options) return [{ tickvals: options.map((_, k) => k), ticktext: abridged(options, LONGEST_OPTION).map(plain) }, ""];
    const room = Math.max(Math.abs(least) / 10, 10 * (most - least)) || 1;
    if (flat) return [{ range: [least - room, least + room] }, ""];
    const { suffix, ...ticks } = ticksOf(column, 4);
    return [suffix ? ticks : {}, suffix];
  }

  function panels() {
    const along = chosenBy("along"), layers = groups(count > 200 ? 3 : 5), width = $("variables").clientWidth;
    const [alongTicks, alongSuffix] = panelTicks(along), ticks = variables.map(panelTicks);
    const texts = ticks.map(([own]) => own.ticktext ?? []);
    const gutter = Math.max(GUTTER, LETTER * Math.max(...texts.flat().map((text) => text.length)) + 12);
    const tall = Math.max(PANEL_HEIGHT, LINE * Math.min(Math.max(...texts.map((own) => own.length)), MOST_TICKS) + 70);
    const most = Math.max(Math.floor(width / (PANEL_WIDTH + gutter)), 1);
    const down = Math.ceil(variables.length / most), across = Math.ceil(variables.length / down);
    const more = {
      height: 40 + tall * down,
      margin: { l: 48, r: 12, t: 32, b: 44 },
      grid: { rows: down, columns: across, pattern: "independent", xgap: (gutter * across) / width, ygap: ROW_GAP / tall },
      annotations: [],
    };
    const traces = variables.flatMap((column, i) => {
      const id = i ? i + 1 : "", [own, suffix] = ticks[i];
      const title = i + across >= variables.length ? plain(label(along)) + alongSuffix : "";
      more[`xaxis${id}`] = axis(title, { fixedrange: true, nticks: 5, ...alongTicks });
      more[`yaxis${id}`] = axis("", { fixedrange: true, nticks: 5, ...own });
      more.annotations.push({
        text: `<b>${plain(label(column))}</b>${suffix && `<br>${suffix}`}`, align: "left", showarrow: false,
        xref: `x${id} domain`, x: 0, xanchor: "left", yref: `y${id} domain`, y: 1, yanchor: "bottom",
      });
      return layers.map((group) =>
        trace(group, { x: at(along, group.rows), y: at(column, group.rows), xaxis: `x${id}`, yaxis: `y${id}` }));
    });
    return [traces, more];
  }

  function heatMap() {
    const { order } = state, along = chosenBy("along");
    const every = (total, most) => Array.from({ length: Math.min(total, most) }, (_, k) => k * Math.ceil(total / most)).filter((k) => k < total);
    const across = every(order.length, 8), down = every(variables.length, MOST_TICKS);
    const z = variables.map((column) => Float32Array.from(order, (row) => (column.flat ? NaN : share(column, row))));
    const colorbar = { thickness: 10, outlinewidth: 0, tickvals: [0, 1], ticktext: ["least", "most"] };
    const marks = { showgrid: false, fixedrange: true };
    return [
      order.length ? [{ type: "heatmap", z, zmin: 0, zmax: 1, colorscale: "Viridis", hoverinfo: "none", colorbar }] : [],
      {
        height: Math.min(120 + 16 * variables.length, 420),
        plot_bgcolor: GRID,
        xaxis: axis(plain(along.name), { ...marks, tickvals: across, ticktext: across.map((k) => written(along, along.values[order[k]], 2)) }),
        yaxis: axis("", { ...marks, autorange: "reversed", tickvals: down, ticktext: down.map((i) => plain(label(variables[i]))) }),
      },
    ];
  }

  // The heat map's mark is an element of its own, so that a selection need not redraw the map.
  function markHeatMap() {
    const area = $("variables").querySelector(".nsewdrag"), place = state.order.indexOf(state.selected);
    $("mark").hidden = !area || place < 0;
    if ($("mark").hidden) return;
    const [x, y, width, height] = ["x", "y", "width", "height"].map((key) => Number(area.getAttribute(key)));
    const left = x + (width * (place + 0.5)) / state.order.length;
    Object.assign($("mark").style, { left: `${left}px`, top: `${y}px`, height: `${height}px` });
  }

  function drawVariables() {
    const [traces, more] = asPanels ? panels() : heatMap();
    $("variables").style.height = `${more.height}px`;
    return Plotly.react("variables", traces, layout(more), CONFIG);
  }

  // Changes of state

  let pending = null;

  // Draws once for each frame, however many changes a dragged slider makes.
  function redraw(everything) {
    if (!pending) {
      document.body.setAttribute("aria-busy", "true");
      requestAnimationFrame(async () => {
        const { all } = pending;
        pending = null;
        await Promise.all([drawFront(), (all || asPanels) && drawVariables()]);
        if (!asPanels) markHeatMap();
        if (!pending) document.body.setAttribute("aria-busy", "false");
      });
    }
    pending = { all: everything || Boolean(pending?.all) };
  }

  function select(row) {
    if (row === undefined || row === state.selected) return;
    state.selected = row;
    describe();
    redraw(false);
  }

  const step = (by) => select(state.order[state.order.indexOf(state.selected) + by]);

  // The row of `some` for which `cost` is least.
  const best = (some, cost) => (some.length ? some.reduce((a, b) => (cost(b) < cost(a) ? b : a)) : null);

  function applyFilters() {
    const within = (row) => state.filters.every(({ column, low, high }) => low <= column.values[row] && column.values[row] <= high);
    const along = chosenBy("along").values, last = state.selected;
    state.shown = rows.filter(within);
    state.order = [...state.shown].sort((a, b) => along[a] - along[b]);
    const from = (f) => (last === null ? 0 : share(f, last)); // the ideal point, at first
    if (!state.shown.includes(last)) {
      state.selected = best(state.shown, (row) => Math.max(...objectives.map((f) => Math.abs(share(f, row) - from(f)))));
    }
    $("shown").textContent = `${state.shown.length.toLocaleString("en")} of ${plural(count, "design")} in range`;
    $("download").textContent = `Download ${plural(state.shown.length, "design")} as CSV`;
    $("download").disabled = !state.shown.length;
    describe();
    redraw(true);
  }

  function addFilter(column) {
    const filter = { column, low: -Infinity, high: Infinity }, width = column.most - column.least;
    const input = (type, side, more) =>
      Object.assign(document.createElement("input"), { type, ariaLabel: `${side} ${column.name}`, ...more });
    const slider = element("div", "slider"), box = element("div", "filter", bold(column.name));
    box.style.setProperty("--letters", digitsOf(column) + 5);
    const sides = [["low", "Least", -Infinity, 0], ["high", "Most", Infinity, STEPS]].map(([key, side, open, end]) => {
      const typed = input("number", side, { step: "any" }), dragged = input("range", side, { max: STEPS });
      typed.placeholder = written(column, end ? column.most : column.least);
      typed.oninput = () => {
        filter[key] = Number.isNaN(typed.valueAsNumber) ? open : typed.valueAsNumber;
        changed();
      };
      dragged.oninput = () => {
        const place = dragged.valueAsNumber;
        const value = Math[end ? "max" : "min"](column.least + (width * place) / STEPS, filter[end ? "low" : "high"]);
        typed.value = place === end ? "" : rounded(value, digitsOf(column));
        typed.oninput();
      };
      box.append(typed);
      slider.append(dragged);
      return { key, typed, dragged };
    });
    const show = () => sides.forEach(({ key, dragged }) => {
      const place = Math.min(Math.max((filter[key] - column.least) / width || 0, 0), 1);
      dragged.value = place * STEPS;
      // Of two thumbs that meet, the one on top must be free to move away.
      if (key === "low") dragged.style.zIndex = place > 0.5 ? 1 : 0;
      slider.style.setProperty(key === "low" ? "--from" : "--to", `${100 * place}%`);
    });
    const changed = () => (show(), applyFilters());
    show();
    box.append(slider);
    $("filters").append(box);
    state.filters.push(filter);
  }

  function resetFilters() {
    state.filters = [];
    $("filters").replaceChildren();
    objectives.forEach(addFilter);
    applyFilters();
  }

  function download(some, name) {
    const cell = (column, row) => {
      const value = column.values[row];
      return column.options ? data.csvOptions[column.index][value] : Number.isNaN(value) ? "" : value;
    };
    const lines = [data.csvHeader, ...some.map((row) => columns.map((column) => cell(column, row)).join(","))];
    const href = URL.createObjectURL(new Blob([lines.join("\n") + "\n"], { type: "text/csv" }));
    Object.assign(document.createElement("a"), { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000); // after the browser has asked where to save
  }

  function setView(name) {
    state.view = name;
    for (const tab of $("views").children) tab.ariaPressed = tab.textContent === name;
    $("axes").hidden = name !== "2-D" || objectives.length === 2;
    $("front").classList.toggle("deep", name === "3-D");
    Plotly.purge("front");
    return listen(drawFront(), (point) => point.customdata);
  }

  const listen = async (drawn, rowOf) => (await drawn).on("plotly_click", ({ points }) => select(rowOf(points[0])));

  // The start

  const hasSpace = objectives.length === 3 && document.createElement("canvas").getContext("webgl");
  const views = objectives.length === 2 ? ["2-D"] : [...(hasSpace ? ["3-D"] : []), "Parallel", "2-D"];
  $("views").append(...views.map((name) =>
    Object.assign(element("button", "", name), { type: "button", onclick: () => setView(name) })));
  $("views").hidden = views.length === 1;

  const sizes = [[objectives, "objective"], [variables, "variable"], [constraints, "constraint"]];
  $("summary").textContent = `${plural(count, "design")} on the Pareto front · `
    + sizes.filter(([some]) => some.length).map(([some, noun]) => plural(some.length, noun)).join(" · ")
    + " · less is better in every objective";
  $("message").textContent = data.message;
  $("findings").append(...Object.entries(data.findings).map(([code, text]) =>
    element("li", "", bold(code.replaceAll("_", " ")), `: ${text}`)));
  $("constraints-part").hidden = !constraints.length;
  $("variables-hint").textContent = asPanels ? "" : "A row for each, coloured by its own range; grey if steady";

  for (const id of ["axis-x", "axis-y", "along"]) {
    $(id).append(...objectives.map((f, j) => new Option(f.name, j)));
    $(id).onchange = applyFilters;
  }
  $("axis-y").value = Math.min(1, objectives.length - 1);
  const filterable = [...variables, ...constraints].filter((column) => !column.options && !column.flat);
  $("add-filter").append(new Option("Add a range for…", ""), ...filterable.map((one) => new Option(one.name, one.index)));
  $("add-filter").onchange = ({ target }) => {
    const column = columns[target.value];
    if (!state.filters.some((filter) => filter.column === column)) addFilter(column);
    target.value = "";
  };
  $("reset").onclick = resetFilters;
  $("previous").onclick = () => step(-1);
  $("next").onclick = () => step(1);
  $("download").onclick = () => download(state.shown, "front.csv");
  $("download-one").onclick = () => download([state.selected], `design-${state.selected + 1}.csv`);
  document.onkeydown = ({ key, target, altKey }) => {
    const by = { ArrowLeft: -1, ArrowRight: 1 }[key];
    if (by && !altKey && !target.matches("input, select")) step(by);
  };
  window.onresize = () => redraw(true);

  state.selected = data.chosen;
  resetFilters();
  setView(views[0]);
  listen(drawVariables(), (point) => (asPanels ? point.customdata : state.order[point.x]));
})();
