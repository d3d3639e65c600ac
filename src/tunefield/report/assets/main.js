// The page's state, and what changes it.

const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

class Explorer {
  constructor(columns) {
    this.columns = columns;
    this.camera = new Camera(columns);
    this.cell = report.first;
    this.tabs = report.views.map((view) => {
      const tab = html("button", {}, view.name);
      tab.onclick = () => this.show(view);
      byId(view.minor ? "minor-views" : "views").append(tab);
      return tab;
    });
    byId("panels").classList.toggle("stacked", this.camera.width > 3 * this.camera.height || this.camera.line);
    byId("key").classList.toggle("points", "points" in report.curve);
    byId("key-means").hidden = !report.curve.means?.length;
    byId("pinwheel-option").hidden = !report.pinwheels;
    byId("fade").onchange = byId("pinwheels").onchange = () => this.show(this.view);
    byId("zoom-in").onclick = () => this.zoom(2, this.chosenPlace());
    byId("zoom-out").onclick = () => this.zoom(0.5);
    byId("zoom-reset").onclick = () => this.zoom(0);
    byId("save").onclick = () => this.save();
    byId("find").onsubmit = (event) => this.find(event);
    byId("find-id").oninput = (event) => event.target.setCustomValidity("");
    addEventListener("resize", () => this.draw());
    this.show(report.views[0]);
    this.choose(this.cell);
  }

  show(view) {
    this.view = view;
    this.tabs.forEach((tab, k) => tab.setAttribute("aria-pressed", report.views[k] === view));
    this.panels = view.panels.map((spec) => new Panel(spec, this.columns, this.camera, byId("fade").checked));
    this.panels.forEach((panel) => this.listen(panel));
    byId("panels").replaceChildren(...this.panels.map((panel) => panel.figure));
    byId("fade-option").hidden = !("dim" in view.panels[0]);
    const pinwheels = byId("pinwheels").checked ? report.pinwheels.caption : "";
    byId("caption").textContent = [view.caption, report.layout.note, pinwheels].join(" ");
    this.draw();
  }

  draw() {
    const marks = byId("pinwheels").checked ? report.pinwheels.marks : [];
    this.panels.forEach((panel, k) => panel.draw(this.cell, k ? [] : marks));
  }

  chosenPlace() {
    return [this.camera.x[this.cell], this.camera.y[this.cell]];
  }

  choose(cell, follow = false) {
    if (cell < 0) return;
    this.cell = cell;
    if (follow) this.camera.pan(...this.chosenPlace().map((place, k) => place - this.camera.centre[k]));
    showCell(cell, this.columns);
    this.draw();
  }

  zoom(factor, about) {
    this.camera.zoomBy(factor, about);
    this.draw();
  }

  find(event) {
    event.preventDefault();
    const input = byId("find-id");
    const id = input.value.trim();
    const cell = report.ids ? report.ids.findIndex((name) => name.trim() === id) : /^\d+$/.test(id) ? Number(id) : -1;
    if (cell >= 0 && cell < report.cells) return this.choose(cell, true);
    input.setCustomValidity("No cell on this page has that id.");
    input.reportValidity();
  }

  listen(panel) {
    const { canvas } = panel;
    let press = null;
    canvas.onpointerdown = (event) => {
      press = { x: event.clientX, y: event.clientY, held: panel.position(event), dragged: false };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (!press) return this.hover(panel, panel.cellAt(event));
      press.dragged ||= Math.hypot(event.clientX - press.x, event.clientY - press.y) > 4;
      if (!press.dragged) return;
      this.camera.pan(...panel.position(event).map((place, k) => press.held[k] - place));
      this.draw();
    };
    canvas.onpointerup = (event) => {
      if (press && !press.dragged) this.choose(panel.cellAt(event));
      press = null;
    };
    canvas.onpointercancel = () => (press = null);
    canvas.onpointerleave = () => this.hover(panel, -1);
    canvas.ondblclick = (event) => this.zoom(2, panel.position(event));
    canvas.onwheel = (event) => {
      if (!event.ctrlKey && !event.metaKey) return; // a plain wheel scrolls the page
      event.preventDefault();
      this.zoom(Math.exp(clamp(-event.deltaY / 100, -0.5, 0.5)), panel.position(event));
    };
    canvas.onkeydown = (event) => {
      if (!(event.key in ARROWS)) return;
      event.preventDefault();
      this.choose(this.camera.neighbour(this.cell, ARROWS[event.key]), true);
    };
  }

  hover({ spec }, cell) {
    byId("hover").textContent =
      cell < 0 ? "" : `Cell ${cellId(cell)}: ${formatValue(spec, this.columns[spec.value][cell])}`;
  }

  // The panels side by side as a PNG, without the ring around the chosen cell.
  save() {
    const marks = byId("pinwheels").checked ? report.pinwheels.marks : [];
    const { width, height } = this.panels[0].canvas;
    const picture = html("canvas", { width: width * this.panels.length, height });
    this.panels.forEach((panel, k) => {
      panel.draw(-1, k ? [] : marks);
      picture.getContext("2d").drawImage(panel.canvas, k * width, 0);
    });
    this.draw();
    html("a", { href: picture.toDataURL(), download: `${this.view.name}.png` }).click();
  }
}

readColumns()
  .then((columns) => {
    byId("explorer").hidden = false;
    new Explorer(columns);
    byId("status").hidden = true;
  })
  .catch((error) => {
    byId("status").textContent = `The maps could not be drawn. They need a browser from 2023 or later. ${error}`;
    throw error;
  });
