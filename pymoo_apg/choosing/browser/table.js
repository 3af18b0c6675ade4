// The designs in range as a sortable table, a page at a time.
(() => {
  const { $, element, breakable, enable } = dom;
  const { counted } = numbers;
  const { data, variables, objectives, constraints, textOf, nameOf, sortedBy } = front;
  const { state, change, watch, select, beside } = choice;

  const PAGE = 10; // rows, so that the table and the panel fit on one screen
  const SHORT_HEADING = 10; // letters that need not wrap
  const MOST_COLUMNS = 30; // of variables, and of constraints; nobody scrolls through more

  // A field is a column of the table, with the number to sort by and the content of a cell.
  const DESIGN = { name: "Design", key: (row) => row, cell: designButton };
  const RANK = { name: "Rank", key: (row) => state.ranks.get(row), cell: (row) => counted(state.ranks.get(row)) };
  const FIELDS = new Map([...objectives, ...variables, ...constraints].map((column) =>
    [column, { name: column.name, key: (row) => column.values[row], cell: (row) => textOf(column, row) }]));

  let fields = [], sortField = RANK, descending = false, order = [], page = 0;

  function designButton(row) {
    const signs = (row === data.chosen ? " ★" : "") + (row === state.pinned ? " □" : "");
    return element("button", { className: "quiet", ariaLabel: nameOf(row), tabIndex: -1 }, `${row + 1}${signs}`);
  }

  // A selection makes the rows anew, so the focus must be put back.
  function selectAndFocus(row) {
    select(row);
    $("rows").querySelector("[aria-current=true] button")?.focus();
  }

  function line(row) {
    const cells = fields.map((field) => element(field === DESIGN ? "th" : "td", {}, field.cell(row)));
    return element("tr", {
      ariaCurrent: row === state.selected,
      onclick: () => selectAndFocus(row),
      onpointerenter: ({ pointerType }) => pointerType === "mouse" && change({ hovered: row }),
    }, ...cells);
  }

  function turnTo(wish) {
    page = Math.max(Math.min(wish, Math.ceil(order.length / PAGE) - 1), 0);
    const body = $("rows"), first = page * PAGE, listed = order.slice(first, first + PAGE);
    body.replaceChildren(...listed.map(line));
    // Tab stops once in the rows; the arrow keys move between them.
    const stop = body.querySelector("[aria-current=true] button") ?? body.querySelector("button");
    if (stop) stop.tabIndex = 0;
    $("page").textContent = order.length ? `${counted(first + 1)} to ${counted(first + listed.length)} of ${counted(order.length)}` : "";
    enable($("page-back"), page > 0);
    enable($("page-on"), first + PAGE < order.length);
  }

  const turnToSelected = () => turnTo(Math.floor(order.indexOf(state.selected) / PAGE));

  function sort() {
    order = sortedBy(state.shown, (row) => (descending ? -1 : 1) * sortField.key(row));
    const direction = descending ? "descending" : "ascending";
    fields.forEach((field, k) => ($("headings").children[k].ariaSort = field === sortField ? direction : null));
  }

  function heading(field) {
    const onclick = () => {
      descending = field === sortField && !descending;
      sortField = field;
      sort();
      turnTo(0);
    };
    const button = element("button", { className: "quiet", onclick }, ...breakable(field.name)), { length } = field.name;
    button.style.minWidth = `${Math.min(length + 1, Math.max(SHORT_HEADING, length / 4))}ch`; // about five lines at most
    return element("th", { scope: "col" }, button);
  }

  watch(["limits"], () => {
    const listed = (group) => group.filter((column, k) => k < MOST_COLUMNS || state.limits.has(column));
    const columns = [...objectives, ...listed(variables), ...listed(constraints)];
    fields = [DESIGN, RANK, ...columns.map((column) => FIELDS.get(column))];
    if (!fields.includes(sortField)) [sortField, descending] = [RANK, false];
    $("headings").replaceChildren(...fields.map(heading));
    const left = FIELDS.size - columns.length;
    $("left-out").textContent = left ? `Columns left out: ${counted(left)}. Add a limit on one to list it.` : "";
    sort();
  });
  watch(["limits", "selected"], turnToSelected);
  watch(["pinned"], () => turnTo(page));

  $("page-back").onclick = () => turnTo(page - 1);
  $("page-on").onclick = () => turnTo(page + 1);
  $("rows").onpointerleave = () => change({ hovered: null });
  $("rows").onkeydown = (event) => {
    const by = { ArrowUp: -1, ArrowDown: 1 }[event.key];
    if (!by) return;
    event.preventDefault();
    // On a page without the selected design, start from its first row.
    selectAndFocus($("rows").querySelector("[aria-current=true]") ? beside(order, by) : order[page * PAGE]);
  };
})();
