// The selected design, alone or side by side with the pinned one.
(() => {
  const { $, element, bold, breakable, enable } = dom;
  const { counted, rounded, written } = numbers;
  const { data, variables, objectives, constraints, share, textOf, nameOf } = front;
  const { state, change, watch, select } = choice;

  const span = (className, ...children) => element("span", { className }, ...children);
  const signed = (value, digits) => (value > 0 ? "+" : "") + rounded(value, digits);
  const binds = (column, row) => (column.binding?.[row] ? [span("binds", "binds")] : []);
  const comparing = () => state.pinned !== null && state.pinned !== state.selected;

  function bar(column, row) {
    if (column.isChoice || column.flat) return span("");
    const made = span("bar");
    made.style.setProperty("--at", share(column, row));
    made.title = `${written(column, column.least)} to ${written(column, column.most)} on this front`;
    return made;
  }

  // The selected design's value less the pinned one's. Only objectives have a better side.
  function difference(column) {
    const from = column.values[state.pinned], by = column.values[state.selected] - from;
    if (textOf(column, state.pinned) === textOf(column, state.selected)) return span("difference same", "same");
    if (column.options) return span("difference", "differs");
    const text = signed(by, column.whole ? 16 : 4);
    if (!objectives.includes(column)) return span("difference", text);
    const verdict = by < 0 ? "better" : "worse", percent = Math.abs((100 * by) / from);
    return span(`difference ${verdict}`, text, element("small", {}, percent < 1000 ? `${rounded(percent)}% ${verdict}` : verdict));
  }

  function entry(column) {
    const row = state.selected, name = span("name", ...breakable(column.name));
    if (comparing()) {
      const sides = [state.pinned, row].map((one) => span("", bold(textOf(column, one)), ...binds(column, one)));
      return element("div", { className: "pair" }, name, ...sides, difference(column));
    }
    const last = column.binding ? [span("", ...binds(column, row)), ...rates.price(column, row)] : [bar(column, row)];
    return element("div", { className: objectives.includes(column) ? "objective" : "value" }, name, bold(textOf(column, row)), ...last);
  }

  // Those that bind come first, and among them those with the highest prices.
  function constraintsInOrder(row) {
    const worth = (g) => Math.abs(g.prices[row]) || 0;
    return [...constraints].sort((g, h) => h.binding[row] - g.binding[row] || worth(h) - worth(g));
  }

  function describeDesign(row) {
    $("design-name").textContent = nameOf(row);
    $("chosen").hidden = row !== data.chosen;
    $("best").hidden = row !== state.best;
    $("to-chosen").hidden = data.chosen === null || row === data.chosen;
    enable($("to-chosen"), state.ranks.has(data.chosen));
    $("objectives").replaceChildren(...objectives.map(entry));
    $("values").replaceChildren(...variables.map(entry));
    $("constraints").replaceChildren(...constraintsInOrder(row).map(entry));
    $("unpriced").hidden = !constraints.some((g) => Number.isNaN(g.prices[row]));
    $("rates").replaceChildren(...rates.exchanges(row));
  }

  function describePin(row) {
    const { pinned } = state;
    $("pin").textContent = pinned === null ? "□ Pin to compare" : "□ Pin this instead";
    enable($("pin"), pinned !== row);
    $("unpin").hidden = pinned === null;
    $("pin-hint").hidden = pinned !== row;
    $("sides").hidden = !comparing();
    $("rates-heading").textContent = comparing() ? `Exchange rates at ${nameOf(row)}` : "Exchange rates";
    if (!comparing()) return;
    const note = element("small", {}, state.ranks.has(pinned) ? "pinned" : "pinned, out of range");
    $("sides").replaceChildren(span("pinned", nameOf(pinned), note), span("selected", nameOf(row)), span("", "Difference"));
  }

  // On a narrow screen the panel is far from the plots, so a bar at the bottom repeats its top.
  function describeInBrief() {
    const row = state.selected, cell = $("brief-values").clientWidth / Math.min(objectives.length, 3);
    $("brief-name").textContent = row === null ? "No design in range" : nameOf(row);
    if (row === null || !cell) return $("brief-values").replaceChildren();
    const labels = names.fitted(objectives.map((f) => f.name), cell, 1);
    $("brief-values").replaceChildren(...objectives.map((f, j) => span("", span("name", labels[j].join(" ")), bold(textOf(f, row)))));
  }

  watch(["selected", "pinned", "limits"], () => {
    $("design").hidden = state.selected === null;
    $("nothing").hidden = state.selected !== null;
    describeInBrief();
    if (state.selected === null) return;
    describeDesign(state.selected);
    describePin(state.selected);
  });
  window.addEventListener("resize", describeInBrief);

  $("values-heading").append(` (${counted(variables.length)})`);
  $("constraints-heading").append(` (${counted(constraints.length)})`);
  $("constraints-part").hidden = !constraints.length;
  $("equalities").hidden = !constraints.some((g) => g.isEquality);
  $("pin").onclick = () => change({ pinned: state.selected });
  // These two buttons vanish when pressed, so they pass the focus on.
  $("unpin").onclick = () => {
    $("pin").focus();
    change({ pinned: null });
  };
  $("to-chosen").onclick = () => {
    $("pin").focus();
    select(data.chosen);
  };
  $("details").onclick = () => {
    $("panel").focus({ preventScroll: true });
    $("panel").scrollIntoView();
  };
})();
