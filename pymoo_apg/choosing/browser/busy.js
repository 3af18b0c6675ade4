// Marks the page as busy while it has something left to draw, for screen readers and tests.
const busy = (() => {
  let tasks = 0;

  async function during(work) {
    document.body.setAttribute("aria-busy", ++tasks > 0);
    try {
      await work;
    } finally {
      document.body.setAttribute("aria-busy", --tasks > 0);
    }
  }

  return { during };
})();
