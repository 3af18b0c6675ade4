// Exchange rates and the prices of constraints, as sentences.
const rates = (() => {
  const { element, bold, hint } = dom;
  const { rounded } = numbers;
  const { objectives } = front;

  const LEAST_SHARE = 1e-4; // of the weight, in units of the extent: less is an end of the front
  const sentence = (...parts) => element("p", {}, ...parts, ".");

  // The objectives that can be traded here. Null if the slope of the front is not known.
  function traded(row) {
    const shares = objectives.map((f) => f.weights[row] * (f.most - f.least || 1));
    const total = shares.reduce((a, b) => a + b);
    return total > 0 ? objectives.filter((_, j) => shares[j] > LEAST_SHARE * total) : null;
  }

  // What a fall of `worth` in the weighted sum is in each one of the objectives `among`.
  const gains = (worth, among, row) =>
    among.flatMap((f, k) => [k ? ", or " : "", bold(rounded(worth / f.weights[row])), ` less ${f.name}`]);

  function exchanges(row) {
    const live = traded(row);
    if (!live) return [hint("Not known: no gradient was taken at this design.")];
    const lines = live.length < 2 ? [] : live.map((f) =>
      sentence(`1 more of ${f.name} buys `, ...gains(f.weights[row], live.filter((other) => other !== f), row)));
    const idle = objectives.filter((f) => !live.includes(f)).map((f) => f.name);
    if (idle.length) lines.push(sentence(`This is an edge of the front: more of ${idle.join(" or ")} buys next to nothing`));
    return [...lines, hint("Rates and prices hold for small changes near this design.")];
  }

  // A sentence if the constraint has a price, or else none.
  function price(g, row) {
    const live = g.prices[row] && traded(row);
    if (!live) return [];
    const change = g.isEquality ? `Aiming it at ${Math.sign(g.prices[row])} in place of 0` : "Relaxing it by 1";
    return [sentence(`${change} buys `, ...gains(Math.abs(g.prices[row]), live, row))];
  }

  return { exchanges, price };
})();
