// The scene of three objectives: a cube that turns, projected onto an ordinary plot. In plotly's
// own 3-D plots, names do not wrap, a swipe cannot scroll, and a turn counts as a click.
const cube = (() => {
  const { ticksOf } = numbers;
  const { LINE, widthOf, heightOf, widest, withSuffix } = names;
  const { objectives, share, shareOf } = front;
  const { state, change } = choice;
  const { GREY, GRID, INK, GREEN, PURPLE, VEIL, through, title } = marks;

  // Radians about the upright axis, and above the floor. At first the ideal corner is at the back.
  const FIRST_TURN = { yaw: 4.05, pitch: 0.4 };
  const LEAST_PITCH = 0.1, MOST_PITCH = 1.3; // beyond these an axis shrinks to a point
  const RADIANS_A_PIXEL = 0.008, LONGEST_EDGE = 250;
  const PERSPECTIVE = 0.5; // a marker grows by this share for each edge's length that it is nearer
  const COLOURS = [GREEN, PURPLE, INK]; // tell which name belongs to which edge

  function drag(dx, dy) {
    const { yaw, pitch } = state.turn ?? FIRST_TURN, tilted = pitch + RADIANS_A_PIXEL * dy;
    change({ turn: { yaw: yaw + RADIANS_A_PIXEL * dx, pitch: Math.min(Math.max(tilted, LEAST_PITCH), MOST_PITCH) } });
  }

  const withEntry = (point, j, value) => point.map((own, k) => (k === j ? value : own));

  // Places in the cube run from −0.5 to 0.5. `project` turns one into pixels from the centre.
  function viewpoint(edge) {
    const { yaw, pitch } = state.turn ?? FIRST_TURN, sin = Math.sin(yaw), cos = Math.cos(yaw);
    const project = ([x, y, z]) =>
      [edge * (x * cos - y * sin), edge * (z * Math.cos(pitch) + (x * sin + y * cos) * Math.sin(pitch))];
    const nearness = ([x, y, z]) => z * Math.sin(pitch) - (x * sin + y * cos) * Math.cos(pitch);
    const back = [sin > 0 ? 0.5 : -0.5, cos > 0 ? 0.5 : -0.5, -0.5]; // where the two walls meet the floor
    // A corner of each edge that has ticks: the floor's two front edges, and the leftmost upright one.
    const sides = [withEntry(back, 1, -back[1]), withEntry(back, 0, -back[0])];
    const left = project(sides[0])[0] < 0 ? 0 : 1;
    return { project, nearness, back, left, corners: [...sides, sides[left]] };
  }

  // The lines on the walls and the floor at the given places of each axis.
  function grid({ project, back }, places, color) {
    const points = places.flatMap((own, j) => own.flatMap((place) => {
      const fold = withEntry(back, j, place), [a, b] = [(j + 1) % 3, (j + 2) % 3].map((k) => withEntry(fold, k, -back[k]));
      return [...[a, fold, b].map(project), [null, null]];
    }));
    return { mode: "lines", ...through(points), line: { color, width: 1 } };
  }

  // Each axis's edge and the labels beside it, but for those that would cover another.
  function scales({ project, corners }, ticks) {
    const taken = [];
    return ticks.flatMap(({ places, ticktext }, j) => {
      const along = (place) => project(withEntry(corners[j], j, place)), ends = [-0.5, 0.5].map(along);
      const outward = j === 2 ? [-1, 0] : project(withEntry([0, 0, 0], 1 - j, corners[j][1 - j]));
      const [dx, dy] = outward.map((part) => part / Math.hypot(...outward));
      const labels = places.flatMap((place, k) => {
        const text = ticktext[k], half = widthOf(text) / 2, [x, y] = along(place);
        const label = { text, half, x: x + dx * (half + 6), y: y + dy * (LINE / 2 + 8) };
        const covers = (other) => Math.abs(other.x - label.x) < other.half + half + 4 && Math.abs(other.y - label.y) < LINE;
        if (taken.some(covers)) return [];
        taken.push(label);
        return [label];
      });
      const [x, y, text] = ["x", "y", "text"].map((key) => labels.map((label) => label[key]));
      return [
        { mode: "lines", ...through(ends), line: { color: COLOURS[j], width: 1.5 } },
        { mode: "text", x, y, text, textfont: { color: COLOURS[j] } },
      ];
    });
  }

  // Where the name of axis j goes: over or under its edge, clear of the cube and within the plot.
  function besideEdge({ project, back, left, corners }, j, label, width) {
    const reach = widest([label]) / 2 + 8, side = j === 2 || j === left ? -1 : 1;
    const [x, y] = project(withEntry(corners[j], j, j === 2 ? 0.5 : 0)), summit = project(withEntry(back, 2, 0.5))[1];
    const xshift = side * Math.min(Math.max(Math.abs(x), reach), width / 2 - reach);
    const level = j === 2
      ? { yshift: Math.min(y + reach, summit) + LINE / 2, yanchor: "bottom" }
      : { yshift: -summit - 1.5 * LINE, yanchor: "top" };
    return { x: 0.5, y: 0.5, xshift, xanchor: "center", bgcolor: VEIL, ...level };
  }

  function scene(width) {
    const ticks = objectives.map((f) => {
      const own = ticksOf(f, 5);
      return { ...own, places: own.tickvals.map((value) => shareOf(f, value) - 0.5) };
    });
    // At any turn the cube is at most √2 edges wide and √3 high.
    const beside = widest(ticks.map(({ ticktext }) => ticktext)) + 8;
    const edge = Math.min((width - 2 * beside) / Math.SQRT2, LONGEST_EDGE), tall = Math.sqrt(3) * edge + 3 * LINE;
    const view = viewpoint(edge), half = Math.min(width / 2, 1.4 * LONGEST_EDGE) - 16;
    const labels = views.labelsWithin(half).map((label, j) => withSuffix(label, ticks[j].suffix));
    const margin = { l: 0, r: 0, t: heightOf([labels[2]]) + 4, b: heightOf(labels.slice(0, 2)) + 6 };
    const titles = labels.map((label, j) => ({ ...title(label, besideEdge(view, j, label, width)), font: { color: COLOURS[j] } }));
    const inCube = (row) => objectives.map((f) => share(f, row) - 0.5), place = (row) => view.project(inCube(row));
    return {
      tracks: [{ id: "", size: 7, at: (row) => [place(row)], scale: (row) => 1 + PERSPECTIVE * view.nearness(inCube(row)) }],
      across: (row) => place(row)[0],
      up: (row) => place(row)[1],
      drag,
      scrollZoom: true,
      backdrop: () => [
        grid(view, ticks.map(({ places }) => places), GRID),
        grid(view, objectives.map(() => [-0.5, 0.5]), GREY),
        ...scales(view, ticks),
      ],
      layout: {
        height: tall + margin.t + margin.b, margin, annotations: titles,
        xaxis: { visible: false, range: [-width / 2, width / 2] },
        yaxis: { visible: false, range: [-tall / 2, tall / 2] },
      },
    };
  }

  return { scene };
})();
