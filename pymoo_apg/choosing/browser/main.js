// The heading and the downloads. Then the first state, which draws everything else.
(() => {
  const { $, element, bold } = dom;
  const { plural } = numbers;
  const { data, count, variables, objectives, constraints, csv } = front;
  const { state, watch } = choice;

  const sizes = Object.entries({ objective: objectives, variable: variables, constraint: constraints });
  $("summary").textContent = [
    `${plural(count, "design")} on the Pareto front`,
    ...sizes.filter(([, some]) => some.length).map(([noun, some]) => plural(some.length, noun)),
    "less is better in every objective",
  ].join(" · ");
  $("message").textContent = data.message;
  $("findings").append(...Object.entries(data.findings).map(([code, text]) =>
    element("li", {}, bold(code.replaceAll("_", " ")), `: ${text}`)));

  function download(rows, name) {
    const href = URL.createObjectURL(new Blob([csv(rows)], { type: "text/csv" }));
    element("a", { href, download: name }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000); // after the browser has asked where to save
  }

  $("download").onclick = () => download(state.shown, "front.csv");
  $("download-one").onclick = () => download([state.selected], `design-${state.selected + 1}.csv`);
  for (const button of document.querySelectorAll("[data-save]")) {
    button.onclick = () => Plotly.downloadImage(button.dataset.save, { filename: button.dataset.save, scale: 2 });
  }
  watch(["limits"], () => {
    $("download").textContent = `Download ${plural(state.shown.length, "design")} as CSV`;
    $("download").disabled = !state.shown.length;
  });

  address.start();
})();
