// The plot of the objectives, with the controls of its view.
const tradeOff = (() => {
  const { $, element } = dom;
  const { objectives } = front;
  const { state, change, watch } = choice;

  // The page opens on the first.
  const VIEWS = {
    ...(objectives.length === 3 && { "3-D": cube.scene }),
    ...(objectives.length > 2 && { Parallel: views.parallel }),
    "2-D": views.plane,
  };

  let resets = 0; // plotly keeps a zoom for as long as `uirevision` stays the same
  const figure = new Figure("trade-off", ["view", "x", "y", "turn"], (width) => {
    const scene = VIEWS[state.view](width);
    return { ...scene, layout: { ...scene.layout, uirevision: `reset ${resets}` } };
  });

  function resetView() {
    resets++;
    change({ turn: null });
    figure.redraw();
    $("reset-view").hidden = true;
  }

  // Lets the menu `id` choose the objective that is `key` in the state.
  function bindMenu(id, key) {
    $(id).append(...objectives.map((f) => new Option(f.name)));
    $(id).onchange = () => change({ [key]: objectives[$(id).selectedIndex] });
    watch([key], () => ($(id).selectedIndex = objectives.indexOf(state[key])));
  }

  bindMenu("axis-x", "x");
  bindMenu("axis-y", "y");
  $("views").append(...Object.keys(VIEWS).map((view) => element("button", { onclick: () => change({ view }) }, view)));
  $("views").hidden = $("axes").hidden = objectives.length <= 2;
  watch(["view"], () => {
    for (const tab of $("views").children) tab.ariaPressed = tab.textContent === state.view;
    $("trade-off-part").dataset.view = state.view;
  });
  watch(["view", "x", "y"], resetView);
  watch(["turn"], () => ($("reset-view").hidden = !state.turn));

  $("reset-view").onclick = () => {
    figure.node.focus({ preventScroll: true });
    resetView();
  };
  // plotly's own double click is any two quick clicks, even on different designs.
  figure.node.addEventListener("mousedown", ({ detail }) => detail === 2 && state.view === "2-D" && resetView(), true);
  // An empty plot, since only a plot can be listened to.
  Plotly.newPlot(figure.node, [], {}, Figure.CONFIG);
  figure.node.on("plotly_relayout", (edits) => {
    if (Object.keys(edits).some((key) => key.includes("range"))) $("reset-view").hidden = false;
  });

  return { VIEWS, figure, bindMenu };
})();
