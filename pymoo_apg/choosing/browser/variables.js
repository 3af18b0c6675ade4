// The variables along the front: a small plot for each or, if there are many, one heat map.
const alongFront = (() => {
  const { $ } = dom;
  const { ticksOf } = numbers;
  const { LINE, heightOf, widest, withSuffix, fitted } = names;
  const { data, count, variables, textOf, sortedBy, thinned } = front;
  const { state } = choice;
  const { GRID, axisOf, broken, title, bottomTitle } = marks;

  const MOST_PANELS = 12, MOST_MARKS = 4000; // beyond either, the variables are a heat map
  const MOST_TICKS = 20; // names or options on an upright axis
  const PANEL_WIDTH = 160, PANEL_HEIGHT = 110; // pixels: the least in which a trend can be read
  const MOST_LINES = 3; // of a name
  const BELOW = 34; // pixels under a plot, for its ticks
  const asPanels = variables.length <= MOST_PANELS && variables.length * count <= MOST_MARKS;

  // The ticks of a small axis, each with its lines, and what to add to the axis's name.
  function panelTicks(column, width) {
    if (!column.options) {
      const { tickvals, ticktext, suffix } = ticksOf(column, 4);
      return { tickvals, labels: ticktext.map((text) => [text]), suffix };
    }
    const tickvals = thinned([...column.options.keys()], MOST_TICKS);
    return { tickvals, labels: fitted(tickvals.map((k) => column.options[k]), Math.min(width / 3, PANEL_WIDTH), 1) };
  }

  const panelAxis = (column, { tickvals, labels }, length, more) =>
    axisOf(column, length, { tickvals, ticktext: labels.map(broken), fixedrange: true, ...more });

  function panels(width) {
    const { along } = state, ticks = variables.map((column) => panelTicks(column, width)), alongTicks = panelTicks(along, width);
    const gutter = widest(ticks.flatMap(({ labels }) => labels)) + 8, gap = 20;
    const fit = Math.max(Math.floor(width / (gutter + PANEL_WIDTH + gap)), 1);
    const down = Math.ceil(variables.length / fit), across = Math.ceil(variables.length / down), wide = width / across;
    const labels = fitted(variables.map((x) => x.name), wide - gap, MOST_LINES).map((label, i) => withSuffix(label, ticks[i].suffix));
    const bottom = withSuffix(fitted([along.name], width - gap, MOST_LINES)[0], alongTicks.suffix);
    const above = heightOf(labels) + 8, plot = Math.max(PANEL_HEIGHT, LINE * Math.max(...ticks.map((own) => own.labels.length)));
    const tall = above + plot + BELOW, inner = tall * down - BELOW, margin = { l: 0, r: 0, t: 0, b: BELOW + heightOf([bottom]) };
    const layout = { height: inner + margin.b, margin, annotations: [bottomTitle(bottom)] };
    const tracks = variables.map((variable, i) => {
      const id = i ? i + 1 : "", left = (i % across) * wide, top = Math.floor(i / across) * tall + above;
      const xs = [left + gutter, left + wide - gap].map((x) => x / width);
      const ys = [top + plot, top].map((y) => Math.max(1 - y / inner, 0));
      layout[`xaxis${id}`] = panelAxis(along, alongTicks, wide - gutter, { domain: xs, anchor: `y${id}` });
      layout[`yaxis${id}`] = panelAxis(variable, ticks[i], plot, { domain: ys, anchor: `x${id}` });
      layout.annotations.push(title(labels[i], { x: left / width, xanchor: "left", y: ys[1], yshift: 4, yanchor: "bottom" }));
      return { id, variable, size: 5, at: (row) => [[along.values[row], variable.values[row]]] };
    });
    return { tracks, layout };
  }

  function heatMap(width) {
    const { along } = state, order = sortedBy(state.shown, (row) => along.values[row]);
    const places = new Map(order.map((row, k) => [row, k])), foot = variables.length - 0.5;
    const named = thinned([...variables.keys()], MOST_TICKS), room = Math.min(width / 3, 220);
    const labels = fitted(named.map((i) => variables[i].name), room, 2), left = widest(labels) + 10;
    const tickWidth = widest(order.slice(0, MOST_TICKS).map((row) => textOf(along, row))) + 24;
    const stops = Math.max(Math.floor((width - left) / tickWidth), 1);
    const across = [...new Set(Array.from({ length: order.length && stops }, (_, k) => Math.floor(((k + 0.5) * order.length) / stops)))];
    const ticktext = across.map((k) => textOf(along, order[k]));
    const bottom = fitted([along.name], width - left - 8, MOST_LINES)[0];
    const margin = { l: left, r: 0, t: 8, b: BELOW + heightOf([bottom]) };
    const fixed = { type: "linear", showgrid: false, zeroline: false, fixedrange: true };
    const shade = (x, row) => (x.shades[row] > data.topShade ? NaN : x.shades[row] / data.topShade);
    return {
      alone: true,
      backdrop(sample) {
        const rows = sample(order), z = variables.map((x) => Float32Array.from(rows, (row) => shade(x, row)));
        const dx = order.length / rows.length;
        return rows.length ? [{ type: "heatmap", z, x0: dx / 2 - 0.5, dx, zmin: 0, zmax: 1, colorscale: "Viridis", showscale: false }] : [];
      },
      tracks: [{
        id: "",
        at: (row) => (places.has(row) ? [[places.get(row), -0.5], [places.get(row), foot]] : []),
        cellAt: (x, y) => ({ rows: order.slice(Math.round(x), Math.round(x) + 1), variable: variables[Math.round(y)] }),
      }],
      layout: {
        height: Math.max(named.length * (heightOf(labels) + 5), PANEL_HEIGHT) + margin.t + margin.b, margin, plot_bgcolor: GRID,
        xaxis: { ...fixed, range: [-0.5, Math.max(order.length, 1) - 0.5], tickvals: across, ticktext },
        yaxis: { ...fixed, range: [foot, -0.5], tickvals: named, ticktext: labels.map(broken) },
        annotations: [bottomTitle(bottom)],
      },
    };
  }

  const key = (row) => state.along.values[row];
  const figure = new Figure("variables", ["along"], (width) => ({ ...(asPanels ? panels : heatMap)(width), across: key, up: key }));
  tradeOff.bindMenu("along", "along");
  $("shades").hidden = asPanels;

  return { figure };
})();
