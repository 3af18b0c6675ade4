// The controls for limits: two boxes and two sliders for a number, and ticks for a choice.
(() => {
  const { $, element, breakable, enable } = dom;
  const { counted, plural, rounded, digitsOf, distinct, written, read } = numbers;
  const { count, columns, variables, objectives, constraints } = front;
  const { state, noLimits, change, watch, select, keepSelection, setLimit, dropLimit } = choice;

  const FEWEST_STEPS = 100; // of a slider. A step is a power of ten, so there are up to ten times as many.
  const boxes = new Map(); // for each column with a limit, its element and a function that updates it

  // A slider's stops are numbered from 0 to `last`. They are round numbers, but for the two at
  // the ends, which are the column's least and most values.
  function stopsOf(column) {
    const { least, most, flat, whole } = column;
    const step = whole || flat ? 1 : 10 ** Math.floor(Math.log10((most - least) / FEWEST_STEPS));
    const first = Math.floor(least / step), last = flat ? 0 : Math.ceil(most / step) - first;
    const textAt = (stop) => {
      if (stop <= 0 || stop >= last) return written(column, stop <= 0 ? least : most);
      return whole ? String(first + stop) : rounded((first + stop) * step, Math.min(digitsOf(column) + 1, 15));
    };
    return { last, textAt, stopAt: (value) => Math.min(Math.max(Math.round(value / step) - first, 0), last) };
  }

  function rangeControls(column) {
    const { last, textAt, stopAt } = stopsOf(column), ends = { least: 0, most: last };
    const valueOf = (side) => read(state.limits.get(column)[side]).value;
    const stopOf = (side) => (valueOf(side) === undefined ? ends[side] : stopAt(valueOf(side)));

    // A bound moves as far as the other one. At its own end it is no bound.
    function move(side, wish) {
      const [low, high] = side === "least" ? [0, stopOf("most")] : [stopOf("least"), last];
      const stop = Math.min(Math.max(wish, low), high);
      setLimit(column, { [side]: stop === ends[side] ? "" : textAt(stop) });
    }

    const sides = Object.entries({ least: "Least", most: "Most" }).map(([side, word]) => {
      const ariaLabel = `${word} ${column.name}`;
      const slid = element("input", { type: "range", ariaLabel, max: last, oninput: () => move(side, slid.valueAsNumber) });
      // A box of type "number" would drop the comma of "5,5". A phone's decimal keys have no minus.
      const typed = element("input", {
        type: "text", role: "spinbutton", ariaLabel, autocomplete: "off", placeholder: textAt(ends[side]),
        inputMode: column.least < 0 ? "text" : "decimal",
        oninput: () => setLimit(column, { [side]: typed.value }),
        onkeydown(event) {
          const by = { ArrowDown: -1, ArrowUp: 1 }[event.key];
          if (!by) return;
          event.preventDefault();
          move(side, stopOf(side) + by);
        },
      });
      typed.style.setProperty("--letters", Math.max(typed.placeholder.length, digitsOf(column) + 2));
      return { side, typed, slid };
    });
    const slider = element("div", { className: "slider" }, ...sides.map(({ slid }) => slid));
    const complaint = element("p", { className: "complaint", role: "status" });

    function update(limit) {
      for (const { side, typed, slid } of sides) {
        if (typed.value !== limit[side]) typed.value = limit[side];
        typed.ariaInvalid = "error" in read(limit[side]);
        slid.value = stopOf(side);
        typed.ariaValueText = slid.ariaValueText = limit[side] || "no limit";
        slider.style.setProperty(`--${side}`, `${(100 * stopOf(side)) / (last || 1)}%`);
      }
      // Of two thumbs that meet, the one on top must be free to move away.
      sides[0].slid.style.zIndex = stopOf("least") > last / 2 ? 1 : 0;
      const error = read(limit.least).error ?? read(limit.most).error;
      const crossed = valueOf("least") > valueOf("most") ? "The least is above the most." : "";
      complaint.textContent = error ? `Not applied: ${error}` : crossed;
    }

    const bounds = element("span", { className: "bounds" }, sides[0].typed, "to", sides[1].typed);
    return { parts: [bounds, slider, complaint], update };
  }

  function choiceControls(column) {
    const values = [...distinct(column)];
    const onchange = () => setLimit(column, { without: values.filter((_, k) => !ticks[k].checked) });
    const ticks = values.map(() => element("input", { type: "checkbox", onchange }));
    const labels = values.map((value, k) => element("label", {}, ticks[k], written(column, value)));
    return {
      parts: [element("div", { className: "choices" }, ...labels)],
      update: ({ without }) => ticks.forEach((tick, k) => (tick.checked = !without.includes(values[k]))),
    };
  }

  function addBox(column) {
    const { parts, update } = (column.isChoice ? choiceControls : rangeControls)(column);
    const title = element("span", { className: "title" }, element("b", {}, ...breakable(column.name)));
    if (!objectives.includes(column)) {
      const onclick = () => {
        $("to-limit").focus({ preventScroll: true });
        dropLimit(column);
      };
      title.append(element("button", { className: "quiet", ariaLabel: `Remove the limit on ${column.name}`, onclick }, "✕"));
    }
    const box = element("div", { className: "limit", role: "group", ariaLabel: column.name }, title, ...parts);
    $("limits").append(box);
    boxes.set(column, { box, update });
  }

  watch(["limits"], () => {
    for (const [column, { box }] of boxes) {
      if (state.limits.has(column)) continue;
      box.remove();
      boxes.delete(column);
    }
    for (const [column, limit] of state.limits) {
      if (!boxes.has(column)) addBox(column);
      boxes.get(column).update(limit);
    }
    $("shown").textContent = `${counted(state.shown.length)} of ${plural(count, "design")} in range`;
  });
  watch(["selected", "best"], () => enable($("to-best"), state.selected !== state.best));

  // What is selected when the user turns to a limit stays selected if it meets that limit.
  $("limits").addEventListener("focusin", keepSelection);
  $("to-best").onclick = () => select(state.best);
  $("reset").onclick = () => {
    keepSelection();
    change({ limits: noLimits() });
  };

  for (const [label, group] of Object.entries({ Variables: variables, Constraints: constraints })) {
    const options = group.filter((column) => column.isChoice || !column.flat).map(({ name, index }) => new Option(name, index));
    if (options.length) $("to-limit").append(element("optgroup", { label }, ...options));
  }
  $("adding").hidden = !$("to-limit").length;
  // A button adds it, since the menu's own change comes with every arrow key.
  $("add-limit").onclick = () => {
    const column = columns[$("to-limit").value];
    setLimit(column, {});
    boxes.get(column).box.querySelector("[type=checkbox], [type=range]").focus();
  };
})();
