// The mouse and the finger on a plot. plotly's own picking knows no lines, and stops a swipe.
const pointer = (() => {
  const { $, element, bold } = dom;
  const { objectives, textOf, nameOf } = front;
  const { state, change, select } = choice;

  // All in pixels.
  const REACH = { mouse: 16, touch: 28 }; // how far from a design a click may be
  const SLIP = { mouse: 4, touch: 10 }; // how far a press may move and still be a click
  const MARKER = 4; // a click this near to a marker takes it, even if a line passes nearer
  const TIE = 0.75; // a mouse moves by whole pixels, and cannot tell apart designs that lie closer
  const TIP_GAP = 14; // between the pointer and its tip

  function toSegment([x, y], [ax, ay], [bx, by]) {
    const dx = bx - ax, dy = by - ay;
    const t = Math.min(Math.max(((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy || 1), 0), 1);
    return Math.hypot(x - ax - t * dx, y - ay - t * dy);
  }

  function distance(spot, points) {
    const toMarker = Math.min(...points.map(([x, y]) => Math.hypot(spot[0] - x, spot[1] - y)));
    if (toMarker <= MARKER) return toMarker - MARKER;
    return Math.min(toMarker, ...points.slice(1).map((end, k) => toSegment(spot, points[k], end)));
  }

  // The designs in range that are nearest to the pointer, and the variable that it is on, if any.
  function under(figure, event) {
    const box = figure.node.getBoundingClientRect(), spot = [event.clientX - box.left, event.clientY - box.top];
    for (const track of figure.scene?.tracks ?? []) {
      const axes = figure.axesOf(track);
      if (!axes.every((axis, k) => axis.holds(spot[k]))) continue;
      if (track.cellAt) return track.cellAt(...axes.map((axis, k) => axis.toValue(spot[k])));
      const inPixels = (point) => point.map((value, k) => axes[k].toPixel(value));
      const near = state.shown.map((row) => ({ row, away: distance(spot, track.at(row).map(inPixels)) }))
        .filter(({ away }) => away <= (REACH[event.pointerType] ?? REACH.touch))
        .sort((a, b) => a.away - b.away);
      return { rows: near.filter(({ away }) => away < near[0].away + TIE).map(({ row }) => row), variable: track.variable };
    }
    return { rows: [] };
  }

  function hideTip() {
    $("tip").hidden = true;
    change({ hovered: null });
  }

  function showTip({ rows, variable }, event) {
    if (!rows.length) return hideTip();
    const tip = $("tip"), row = rows.includes(state.selected) ? state.selected : rows[0];
    const lines = [...(variable ? [variable] : []), ...objectives].map((column) => [`${column.name}: `, bold(textOf(column, row))]);
    if (rows.length > 1) lines.push([`${rows.length} designs lie here. Each click takes the next.`]);
    tip.replaceChildren(bold(nameOf(row)), ...lines.map((parts) => element("p", {}, ...parts)));
    tip.hidden = false;
    const place = (at, size, room) => `${Math.max(at + TIP_GAP + size < room ? at + TIP_GAP : at - TIP_GAP - size, 0)}px`;
    tip.style.left = place(event.clientX, tip.offsetWidth, document.documentElement.clientWidth);
    tip.style.top = place(event.clientY, tip.offsetHeight, innerHeight);
    change({ hovered: row === state.selected ? null : row });
  }

  function click(figure, event) {
    const found = under(figure, event), { rows } = found;
    figure.node.focus({ preventScroll: true });
    select(rows[(rows.indexOf(state.selected) + 1) % rows.length]);
    // A finger cannot hover, so its tap shows a variable's value. The objectives are in the panel.
    if (event.pointerType === "mouse" || found.variable) showTip(found, event);
  }

  // Follows a press to its end. A swipe up or down is left to the browser, which scrolls.
  function press(figure, down) {
    const listening = new AbortController();
    const on = (type, react) =>
      window.addEventListener(type, (event) => event.pointerId === down.pointerId && react(event), { signal: listening.signal });
    let last = down, dragged = false;
    on("pointermove", (event) => {
      const moved = [event.clientX - last.clientX, event.clientY - last.clientY];
      if (!dragged && Math.hypot(...moved) <= (SLIP[event.pointerType] ?? SLIP.touch)) return;
      const isSwipe = !dragged && event.pointerType !== "mouse" && Math.abs(moved[1]) > Math.abs(moved[0]);
      if (isSwipe) return listening.abort();
      dragged = true;
      figure.scene?.drag?.(...moved);
      last = event;
    });
    on("pointercancel", () => listening.abort());
    on("pointerup", () => {
      listening.abort();
      if (!dragged) click(figure, down);
    });
  }

  function attach(figure) {
    const { node } = figure, first = { capture: true, passive: true };
    node.addEventListener("touchstart", (event) => event.stopPropagation(), first); // before plotly takes it for a zoom
    node.addEventListener("pointerdown", (event) => event.button === 0 && press(figure, event), first);
    node.onpointermove = (event) => event.pointerType === "mouse" && !event.buttons && showTip(under(figure, event), event);
    node.onpointerleave = (event) => event.pointerType === "mouse" && hideTip();
  }

  for (const type of ["pointerdown", "keydown", "scroll"]) window.addEventListener(type, hideTip, true);

  return { attach };
})();
