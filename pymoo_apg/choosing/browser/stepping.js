// Steps from design to design, by the arrow keys and buttons, along the axes of a plot.
(() => {
  const { enable } = dom;
  const { watch, select, beside } = choice;

  const KEYS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowDown: [0, -1], ArrowUp: [0, 1] };
  const TURN = 20; // a key with Shift turns the cube as a drag of this many pixels does
  const buttons = [...document.querySelectorAll("[data-step]")];

  document.addEventListener("keydown", (event) => {
    const { key, target } = event;
    if (!KEYS[key] || event.altKey || event.ctrlKey || event.metaKey || target.closest("input, select, #table")) return;
    const focused = [tradeOff.figure, alongFront.figure].find(({ node }) => node.contains(target));
    const [dx, dy] = KEYS[key], figure = focused ?? tradeOff.figure;
    if (dy && !focused) return; // up and down scroll the page
    event.preventDefault();
    if (event.shiftKey) figure.scene.drag?.(TURN * dx, -TURN * dy);
    else select(beside(figure.orderBy(dx ? "across" : "up"), dx + dy));
  });

  const targetOf = (button, order) => beside(order, Number(button.dataset.step));
  for (const button of buttons) button.onclick = () => select(targetOf(button, tradeOff.figure.orderBy("across")));
  watch(["selected", "limits", "view", "x", "turn"], () => {
    const order = tradeOff.figure.orderBy("across");
    for (const button of buttons) enable(button, targetOf(button, order) !== undefined);
  });
})();
