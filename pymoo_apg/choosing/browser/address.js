// Keeps the limits, the selection and the view in the address, after its "#".
const address = (() => {
  const { data, rows, variables, objectives, constraints } = front;
  const { OPEN, state, noLimits, change, watch, keepSelection } = choice;
  const { distinct, written } = numbers;

  const PAUSE = 350; // milliseconds between writes; Safari refuses more than 100 in 30 seconds
  const AXES = { x: 0, y: Math.min(1, objectives.length - 1), along: 0 }; // each one's first objective

  function asText() {
    const entries = [["front", data.fingerprint], ["view", state.view]];
    const designs = { design: state.selected ?? state.wanted, pinned: state.pinned };
    for (const [key, row] of Object.entries(designs)) if (row !== null) entries.push([key, row + 1]);
    for (const [key, j] of Object.entries(AXES)) if (state[key] !== objectives[j]) entries.push([key, state[key].name]);
    for (const [column, { least, most, without }] of state.limits) {
      if (least) entries.push([`least.${column.name}`, least]);
      if (most || !objectives.includes(column)) entries.push([`most.${column.name}`, most]);
      entries.push(...without.map((value) => [`without.${column.name}`, written(column, value)]));
    }
    return String(new URLSearchParams(entries));
  }

  function limitIn(given, column) {
    const [least, most, without] = Object.keys(OPEN).map((key) => given.getAll(`${key}.${column.name}`));
    if (!least.length && !most.length && !without.length) return [];
    const isOut = (value) => without.includes(written(column, value));
    const parts = column.isChoice ? { without: [...distinct(column)].filter(isOut) } : { least: least[0] ?? "", most: most[0] ?? "" };
    return [[column, { ...OPEN, ...parts }]];
  }

  // Limits go by name, so they outlast a file that is written anew. Its designs are other ones.
  function restore() {
    const given = new URLSearchParams(location.hash.slice(1)), views = Object.keys(tradeOff.VIEWS);
    const design = (key) => (given.get("front") === data.fingerprint && given.has(key) ? rows[given.get(key) - 1] : null);
    const limits = [...variables, ...objectives, ...constraints].flatMap((column) => limitIn(given, column));
    const axes = Object.entries(AXES).map(([key, j]) => [key, objectives.find((f) => f.name === given.get(key)) ?? objectives[j]]);
    change({
      limits: new Map([...noLimits(), ...limits]),
      wanted: design("design") ?? data.chosen,
      pinned: design("pinned") ?? null,
      view: views.includes(given.get("view")) ? given.get("view") : views[0],
      ...Object.fromEntries(axes),
    });
    keepSelection();
  }

  let pausing = false;

  function save() {
    const hash = `#${asText()}`;
    if (pausing || hash === location.hash) return;
    try {
      history.replaceState(null, "", hash);
    } catch {
      return; // a notebook's frame has no address of its own
    }
    pausing = true;
    setTimeout(() => {
      pausing = false;
      save();
    }, PAUSE);
  }

  function start() {
    restore();
    watch(["limits", "selected", "pinned", "view", ...Object.keys(AXES)], save);
    window.addEventListener("hashchange", restore);
  }

  return { start };
})();
