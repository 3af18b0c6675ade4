// The state of the page, and the rules for which designs are in range and which is selected.
const choice = (() => {
  const { data, rows, objectives, sortedBy } = front;
  const { read, showsAs } = numbers;

  // A column's limit: the texts of its two bounds, and the values of a choice that are left out.
  const OPEN = { least: "", most: "", without: [] };
  const noLimits = () => new Map(objectives.map((f) => [f, OPEN]));

  // `wanted` is the user's selection. It is kept while a limit excludes it, so that the result
  // does not depend on the limits that a typist or a slider passes on the way.
  const state = { wanted: null, pinned: null, hovered: null };
  const watchers = [];

  function meets(column, { least, most, without }) {
    const low = read(least).value ?? -Infinity, high = read(most).value ?? Infinity;
    return (value) => !without.includes(value)
      && (value >= low || showsAs(column, value, low))
      && (value <= high || showsAs(column, value, high));
  }

  // The rule of `Front.pick`, with equal weights: the largest share of an objective's range, among
  // those without an upper limit or else among all. A little of the sum breaks ties.
  function meritUnder(limits) {
    const free = objectives.filter((f) => read(limits.get(f).most).value === undefined);
    const counted = free.length ? free : objectives;
    return rows.map((row) => {
      const share = (f) => (f.values[row] - f.least) / (f.most - f.least || 1);
      return Math.max(...counted.map(share)) + data.blend * objectives.reduce((sum, f) => sum + share(f), 0);
    });
  }

  function within(limits) {
    const tests = [...limits].map(([column, limit]) => [column.values, meets(column, limit)]);
    const shown = rows.filter((row) => tests.every(([values, test]) => test(values[row])));
    const merit = meritUnder(limits), ranked = sortedBy(shown, (row) => merit[row]);
    return { shown, ranks: new Map(ranked.map((row, k) => [row, k + 1])), best: ranked[0] ?? null };
  }

  function change(changes) {
    const before = { ...state };
    Object.assign(state, changes, changes.limits && within(changes.limits));
    state.selected = state.ranks.has(state.wanted) ? state.wanted : state.best;
    for (const [keys, react] of watchers) {
      if (keys.some((key) => state[key] !== before[key])) react();
    }
  }

  // Calls `react` whenever one of these entries of the state has changed.
  const watch = (keys, react) => watchers.push([keys, react]);

  const select = (row) => state.ranks.has(row) && change({ wanted: row });
  const keepSelection = () => select(state.selected);

  // The design that is `by` places from the selected one in `order`, if there is one.
  const beside = (order, by) => order[order.indexOf(state.selected) + by];

  const setLimit = (column, parts) =>
    change({ limits: new Map(state.limits).set(column, { ...OPEN, ...state.limits.get(column), ...parts }) });
  const dropLimit = (column) => change({ limits: new Map([...state.limits].filter(([other]) => other !== column)) });

  return { OPEN, state, noLimits, change, watch, select, keepSelection, beside, setLimit, dropLimit };
})();
