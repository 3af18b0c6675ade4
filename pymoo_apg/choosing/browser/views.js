// Two scenes of the trade-off: one objective against another, and parallel axes.
const views = (() => {
  const { written } = numbers;
  const { LINE, heightOf, widest, fitted } = names;
  const { objectives, share } = front;
  const { state } = choice;
  const { GREY, VEIL, axisOf, title, bottomTitle } = marks;

  const HEIGHT = 330; // pixels, without the names
  const MOST_LINES = 4; // of a name
  const NARROWEST = 120; // pixels between upright parallel axes; with less room they lie down
  const LYING_GAP = 72; // pixels between those, for a name of MOST_LINES

  const labelsWithin = (width) => fitted(objectives.map((f) => f.name), width, MOST_LINES);

  function plane(width) {
    const { x, y } = state, labels = labelsWithin(width - 100);
    const [below, above] = [x, y].map((f) => labels[objectives.indexOf(f)]);
    const margin = { l: 40, r: 12, t: heightOf([above]) + 12, b: heightOf([below]) + 32 };
    return {
      tracks: [{ id: "", size: 8, at: (row) => [[x.values[row], y.values[row]]] }],
      across: (row) => x.values[row],
      up: (row) => y.values[row],
      layout: {
        height: HEIGHT + margin.t + margin.b, margin, dragmode: "zoom",
        xaxis: axisOf(x, width), yaxis: axisOf(y, HEIGHT, { automargin: true }),
        annotations: [
          title(above, { x: 0, xshift: -36, xanchor: "left", y: 1, yshift: 4, yanchor: "bottom" }),
          bottomTitle(below),
        ],
      },
    };
  }

  // The least and the most value of each objective. `place(j, end)` puts one, for `end` 0 or 1.
  const endLabels = (place) => objectives.flatMap((f, j) => [f.least, f.most].map((value, end) =>
    ({ text: written(f, value), showarrow: false, bgcolor: VEIL, borderpad: 0, ...place(j, end) })));

  function upright(width, axes) {
    const labels = labelsWithin(width / objectives.length - 12), margin = { l: 0, r: 0, t: 4, b: heightOf(labels) + 8 };
    return {
      height: HEIGHT + 2 * LINE + margin.b, margin,
      xaxis: { ...axes, range: [-0.5, objectives.length - 0.5] },
      yaxis: { visible: false, fixedrange: true, range: [-0.08, 1.08] },
      annotations: [
        ...labels.map((label, x) => title(label, { xref: "x", x, xanchor: "center", y: 0, yanchor: "top" })),
        ...endLabels((x, y) => ({ x, y, yshift: y ? 14 : -14 })),
      ],
    };
  }

  function lying(width, axes) {
    const labels = labelsWithin(width / 3), margin = { l: widest(labels) + 8, r: 0, t: 0, b: 0 };
    return {
      height: LYING_GAP * objectives.length, margin,
      xaxis: { visible: false, fixedrange: true, range: [-0.04, 1.04] },
      yaxis: { ...axes, range: [objectives.length - 0.5, -0.5] },
      annotations: [
        ...labels.map((label, y) => title(label, { x: 0, xshift: -2, xanchor: "right", yref: "y", y, yanchor: "middle" })),
        ...endLabels((y, x) => ({ x, y, xanchor: x ? "right" : "left", yshift: x ? 12 : -12 })),
      ],
    };
  }

  // Built from lines, because those of plotly's own parallel coordinates cannot be highlighted.
  function parallel(width) {
    const stands = width / objectives.length >= NARROWEST, key = (row) => state.x.values[row];
    const axes = { tickvals: objectives.map((_, j) => j), showticklabels: false, gridcolor: GREY, zeroline: false, fixedrange: true };
    const at = (row) => objectives.map((f, j) => (stands ? [j, share(f, row)] : [share(f, row), j]));
    return { tracks: [{ id: "", size: 5, at }], across: key, up: key, layout: (stands ? upright : lying)(width, axes) };
  }

  return { labelsWithin, plane, parallel };
})();
