// How designs and names are drawn, in plotly's terms.
//
// A *track* says where a design lies on one pair of axes: `at(row)` gives its points as [x, y],
// one for a marker and several for a line. `id` is the number of the axes, and "" for the first.
// `size` is that of a marker in pixels, and `scale(row)` may give each design a factor on it.
const marks = (() => {
  const { FONT, plain } = names;
  const { data, count } = front;
  const { state } = choice;

  const BLUE = "#0072b2", ORANGE = "#d55e00", GREEN = "#007a5a", PURPLE = "#8e3f87";
  const GREY = "#ccd3da", GRID = "#edf0f3", INK = "#1b2733", CLEAR = "rgba(0, 0, 0, 0)";
  const VEIL = "rgba(255, 255, 255, 0.85)"; // behind text that lies on designs
  const MARGIN = 16; // pixels at each end of an axis, for a highlight there
  const CROWDED = 200; // designs; more get smaller markers, and their lines get none
  const MOST_PATHS = 250; // lines are joined into this many, as a browser is slow with thousands

  const through = (points) => ({ x: points.map(([x]) => x), y: points.map(([, y]) => y) });

  function markers(track, rows, color, usual) {
    const points = rows.flatMap(track.at), size = track.scale ? rows.map((row) => usual * track.scale(row)) : usual;
    return { mode: "markers", ...through(points), marker: { color, size, opacity: 1, line: { width: 0 } } };
  }

  // Joined lines run to and fro, so that the joints lie hidden on the outer axes.
  function lines(track, rows, color) {
    const joined = Math.ceil(rows.length / MOST_PATHS);
    const points = rows.flatMap((row, k) => [
      ...(k % joined ? [] : [[null, null]]),
      ...(k % 2 ? track.at(row).reverse() : track.at(row)),
    ]);
    return { mode: "lines", ...through(points), line: { color, width: 1, simplify: false } };
  }

  // The traces of the designs out of range, and in front of them those in range.
  function crowd(track, outside, inside) {
    const size = track.size * (count > CROWDED ? 0.65 : 1), faint = Math.min(0.5, Math.max(0.05, 25 / inside.length));
    const traces = track.at(0).length === 1
      ? [markers(track, outside, GREY, size), markers(track, inside, BLUE, size)]
      : [
        lines(track, outside, GRID),
        lines(track, inside, `rgba(0, 114, 178, ${faint})`),
        markers(track, inside.length > CROWDED ? [] : inside, BLUE, size),
      ];
    return traces.map((trace) => ({ ...trace, xaxis: `x${track.id}`, yaxis: `y${track.id}` }));
  }

  // Outlines as the distances of their corners from the centre, from the top round.
  const DISC = Array(20).fill(1), DIAMOND = [1.7, 1.7, 1.7, 1.7], STAR = Array(5).fill([1.6, 0.7]).flat();
  const SQUARE = Array(4).fill([1.3, 1.3 * Math.SQRT2]).flat();
  const path = (points) => `M${points.map((point) => point.map((value) => value.toFixed(5))).join("L")}`;

  function mark(track, row, { outline, color, hollow, dash }) {
    const points = track.at(row), shape = { type: "path", xref: `x${track.id}`, yref: `y${track.id}` };
    if (points.length > 1) return { ...shape, path: path(points), line: { color, width: hollow ? 2 : 3, dash } };
    const corners = outline.map((distance, k) => {
      const angle = (2 * Math.PI * k) / outline.length, radius = distance * (track.size / 2 + 3.5);
      return [radius * Math.sin(angle), radius * Math.cos(angle)];
    });
    return {
      ...shape, path: `${path(corners)}Z`, xsizemode: "pixel", ysizemode: "pixel", xanchor: points[0][0], yanchor: points[0][1],
      fillcolor: hollow ? CLEAR : color, line: { color: hollow ? color : "white", width: hollow ? 2 : 1 },
    };
  }

  // The designs that stand out. They are shapes, which plotly redraws without the whole crowd.
  function highlights(track) {
    const styles = {
      chosen: { outline: STAR, color: INK, dash: "dot" },
      best: { outline: DIAMOND, color: GREEN, hollow: true, dash: "dash" },
      pinned: { outline: SQUARE, color: PURPLE, hollow: true },
      hovered: { outline: DISC, color: INK, hollow: true },
      selected: { outline: state.selected === data.chosen ? STAR : DISC, color: ORANGE },
    };
    return Object.entries(styles).flatMap(([name, style]) => {
      const row = name === "chosen" ? data.chosen : state[name];
      return row === null || !track.at(row).length ? [] : [{ name, ...mark(track, row, style) }];
    });
  }

  // An axis of about `length` pixels that holds the column. It has no title, since plotly would not wrap one.
  function axisOf({ least, most, flat, options }, length, more) {
    const around = flat ? Math.max(Math.abs(least) / 10, 10 * (most - least)) || 1 : (MARGIN / length) * (most - least);
    const margin = options ? 0.5 : around;
    const range = [least - margin, most + margin];
    return { type: "linear", range, gridcolor: GRID, zeroline: false, exponentformat: "e", minexponent: 6, ...more };
  }

  const broken = (label) => label.map(plain).join("<br>");

  // The name of an axis. Unless `place` says otherwise, (0, 0) and (1, 1) are the plot's corners.
  const title = (label, place) =>
    ({ text: `<b>${broken(label)}</b>`, xref: "paper", yref: "paper", align: place.xanchor, showarrow: false, ...place });
  const bottomTitle = (label) => title(label, { x: 0.5, xanchor: "center", y: 0, yshift: -24, yanchor: "top" });

  // No commas between thousands, since a limit of "10,000" could mean 10.
  const LAYOUT = { font: { ...FONT, color: INK }, separators: ".", hovermode: false, dragmode: false, showlegend: false };

  return { GREY, GRID, INK, GREEN, PURPLE, VEIL, LAYOUT, through, crowd, highlights, axisOf, broken, title, bottomTitle };
})();
