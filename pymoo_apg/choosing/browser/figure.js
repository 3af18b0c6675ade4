// A plot that follows the state. `sceneOf(width)` says what it shows:
//
//   tracks      where designs lie (see marks.js)
//   layout      plotly's, with the height
//   across, up  for a row, the numbers by which the arrow keys step
//   backdrop    optional: traces behind the designs or, if `alone`, in their place
//   drag        optional: what to do when the pointer drags by (dx, dy)
class Figure {
  static CONFIG = { displayModeBar: false, showTips: false, doubleClick: false, showAxisDragHandles: false };
  // While changes follow each other, at most this many designs are drawn, which keeps up with a
  // drag. The rest come after this many milliseconds of quiet.
  static SAMPLE = 400;
  static QUIET = 200;

  #sceneOf;
  #width = 0;
  #stale = true; // whether more than the highlights must be drawn
  #waiting = false;
  #draws = 0;

  // The scene is drawn anew when one of the `keys` of the state changes.
  constructor(id, keys, sceneOf) {
    this.node = dom.$(id);
    this.#sceneOf = sceneOf;
    choice.watch(["limits", ...keys], () => this.redraw());
    choice.watch(["selected", "pinned", "hovered"], () => this.#schedule());
    new ResizeObserver(() => this.node.clientWidth !== this.#width && this.redraw()).observe(this.node);
    pointer.attach(this);
  }

  redraw() {
    this.#stale = true;
    this.#schedule();
  }

  // The designs in range, in the order of the scene's direction "across" or "up".
  orderBy(direction) {
    return front.sortedBy(choice.state.shown, this.#sceneOf(this.node.clientWidth)[direction]);
  }

  // plotly has no public way to convert between pixels and values.
  axesOf({ id }) {
    return [`xaxis${id}`, `yaxis${id}`].map((name) => {
      const axis = this.node._fullLayout[name];
      return {
        holds: (pixel) => pixel >= axis._offset && pixel <= axis._offset + axis._length,
        toPixel: (value) => axis._offset + axis.l2p(value),
        toValue: (pixel) => axis.p2l(pixel - axis._offset),
      };
    });
  }

  // Draws once in a frame, however many changes there were.
  #schedule() {
    if (this.#waiting) return;
    this.#waiting = true;
    busy.during(new Promise(requestAnimationFrame).then(() => {
      this.#waiting = false;
      if (!this.node.clientWidth) return; // in a hidden frame
      return this.#stale ? this.#drawInStages() : Plotly.relayout(this.node, { shapes: this.#highlights() });
    }));
  }

  async #drawInStages() {
    const turn = ++this.#draws;
    this.#stale = false;
    this.#width = this.node.clientWidth;
    this.scene = this.#sceneOf(this.#width);
    await this.#draw(Figure.SAMPLE);
    if (front.count <= Figure.SAMPLE) return;
    await new Promise((resolve) => setTimeout(resolve, Figure.QUIET));
    if (turn === this.#draws && !this.#stale) await this.#draw(Infinity);
  }

  #highlights() {
    return this.scene.tracks.flatMap(marks.highlights);
  }

  #draw(most) {
    const { tracks, layout, backdrop, alone, scrollZoom = false } = this.scene, { shown, ranks } = choice.state;
    const sample = (rows) => front.thinned(rows, most);
    const outside = sample(front.rows.filter((row) => !ranks.has(row))), inside = sample(shown);
    const crowds = alone ? [] : tracks.flatMap((track) => marks.crowd(track, outside, inside));
    this.node.style.height = `${layout.height}px`;
    // plotly writes a zoom into the layout that it is given.
    const own = { ...marks.LAYOUT, ...structuredClone(layout), width: this.#width, shapes: this.#highlights() };
    return Plotly.react(this.node, [...(backdrop?.(sample) ?? []), ...crowds], own, { ...Figure.CONFIG, scrollZoom });
  }
}
