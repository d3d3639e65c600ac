// Maps on canvases that pan and zoom together.

const BACKDROP = "#14161b";
const UNSURE = [66, 70, 78];
const MASKED = 48;
const MARGIN = 14;

// The cell that a surface's pixel shows: -1 if it is masked, and -2 beside the surface.
const cellOf = (word) => (word & 0xffffff) - 2;

// Where the cells are, and which part of them is in sight.
class Camera {
  constructor(columns) {
    [this.y, this.x] = columns.slice(-2);
    const { kind, spacing, pixels, shape } = report.layout;
    const [left, right] = pixels ? [0, shape[1]] : extent(this.x);
    const [top, bottom] = pixels ? [0, shape[0]] : extent(this.y);
    const above = report.layout.tiles.length ? 0 : top;
    this.line = kind === "line";
    this.width = right - left + spacing;
    this.height = bottom - above + spacing;
    this.middle = [(left + right) / 2, (above + bottom) / 2];
    this.reset();
  }

  reset() {
    this.zoom = 1;
    this.centre = [...this.middle];
  }

  // Screen pixels per unit of position, on a canvas of this size.
  scale([width, height]) {
    const across = (width - (this.line ? 8 : 2) * MARGIN) / this.width;
    return this.zoom * (this.line ? across : Math.min(across, (height - 2 * MARGIN) / this.height));
  }

  pan(dx, dy) {
    const reach = [this.width, this.height].map((size) => (size / 2) * (1 - 1 / this.zoom));
    this.centre = [dx, dy].map((shift, k) =>
      clamp(this.centre[k] + shift, this.middle[k] - reach[k], this.middle[k] + reach[k]));
  }

  zoomBy(factor, [x, y] = this.centre) {
    const most = Math.max(2, Math.max(this.width, this.height) / report.layout.spacing / 6);
    const before = this.zoom;
    this.zoom = clamp(before * factor, 1, most);
    const shift = 1 - before / this.zoom;
    this.pan((x - this.centre[0]) * shift, (y - this.centre[1]) * shift);
  }

  // The cell with the least finite cost(dx, dy) from a point, or -1.
  cheapest(x, y, cost) {
    let best = -1, least = Infinity;
    for (let cell = 0; cell < this.x.length; cell++) {
      const value = cost(this.x[cell] - x, this.line ? 0 : this.y[cell] - y);
      if (value < least) {
        best = cell;
        least = value;
      }
    }
    return best;
  }

  nearest([x, y], reach) {
    const { pixels, shape } = report.layout;
    if (pixels) return x < 0 || x > shape[1] - 1 ? -1 : cellOf(pixels[Math.round(y) * shape[1] + Math.round(x)]);
    return this.cheapest(x, y, (dx, dy) => (dx * dx + dy * dy < reach * reach ? dx * dx + dy * dy : Infinity));
  }

  neighbour(cell, [right, down]) {
    return this.cheapest(this.x[cell], this.y[cell], (dx, dy) => {
      const ahead = dx * right + dy * down;
      return ahead > 0 ? ahead + 3 * Math.abs(dx * down - dy * right) : Infinity;
    });
  }
}

class Panel {
  constructor(spec, columns, camera, fade) {
    Object.assign(this, { spec, columns, camera });
    this.palette = spec.colours ?? report.palettes[spec.kind];
    this.colours = this.cellColours(fade);
    this.canvas = html("canvas", { tabindex: 0, role: "img", "aria-label": spec.title });
    this.figure = html("figure", {}, html("figcaption", {}, spec.title), this.canvas, ...this.legend());
    if (report.layout.kind === "image" || report.layout.pixels) this.image = this.paintImage();
    if (camera.line) {
      const shown = ["value", "low", "high"].filter((key) => key in spec);
      this.range = extent(spec.limits, ...shown.map((key) => columns[spec[key]]));
    }
  }

  cellColours(fade) {
    const { spec, palette } = this;
    const values = this.columns[spec.value];
    const sureness = fade && "dim" in spec ? this.columns[spec.dim] : null;
    const [low, high] = spec.limits;
    const colours = new Uint8ClampedArray(4 * values.length).fill(255);
    for (let cell = 0; cell < values.length; cell++) {
      const known = Number.isFinite(values[cell]);
      const step = spec.labels ? values[cell] : clamp(Math.floor((256 * (values[cell] - low)) / (high - low)), 0, 255);
      const sure = sureness ? sureness[cell] : 1;
      for (let k = 0; k < 3; k++) {
        colours[4 * cell + k] = known ? UNSURE[k] + sure * (palette[3 * step + k] - UNSURE[k]) : UNSURE[k];
      }
    }
    return colours;
  }

  paintImage() {
    const [rows, columns] = report.layout.shape;
    const pixels = new ImageData(columns, rows);
    const target = new Uint32Array(pixels.data.buffer);
    const source = new Uint32Array(this.colours.buffer);
    const { x, y } = this.camera;
    if (report.layout.pixels) this.paintSurface(pixels.data);
    else for (let cell = 0; cell < source.length; cell++) target[y[cell] * columns + x[cell]] = source[cell];
    const image = html("canvas", { width: columns, height: rows });
    image.getContext("2d").putImageData(pixels, 0, 0);
    return image;
  }

  paintSurface(target) {
    report.layout.pixels.forEach((word, pixel) => {
      const cell = cellOf(word), shade = (word >>> 24) / 255;
      for (let k = 0; k < 3; k++) target[4 * pixel + k] = shade * (cell < 0 ? MASKED : this.colours[4 * cell + k]);
      target[4 * pixel + 3] = cell < -1 ? 0 : 255;
    });
  }

  legend() {
    const { spec } = this;
    const colour = (step) => `rgb(${this.palette.slice(3 * step, 3 * step + 3)})`;
    if (spec.labels) {
      const swatch = (label, k) => html("span", {}, html("i", { style: `background:${colour(k)}` }), label);
      return [html("div", { class: "swatches" }, ...spec.labels.map(swatch))];
    }
    const stops = Array.from({ length: 52 }, (_, k) => colour(5 * k));
    const [low, high] = spec.limits;
    const tick = (share) => html("span", {}, formatValue(spec, low + share * (high - low)));
    return [
      html("div", { class: "ramp", style: `background:linear-gradient(to right,${stops})` }),
      html("div", { class: "ticks" }, ...[0, 0.5, 1].map(tick)),
    ];
  }

  // The position under a pointer event.
  position(event) {
    const box = this.canvas.getBoundingClientRect();
    const scale = this.camera.scale(this.size);
    return [
      this.camera.centre[0] + (event.clientX - box.left - box.width / 2) / scale,
      this.camera.centre[1] + (event.clientY - box.top - box.height / 2) / scale,
    ];
  }

  cellAt(event) {
    const reach = Math.max(0.75 * report.layout.spacing, 10 / this.camera.scale(this.size));
    return this.camera.nearest(this.position(event), reach);
  }

  draw(chosen, marks) {
    const { canvas, camera } = this;
    const width = canvas.clientWidth;
    const height = camera.line ? 200 : Math.round(width * clamp(camera.height / camera.width, 0.3, 1.15));
    this.size = [width, height];
    [canvas.width, canvas.height] = this.size.map((length) => Math.round(length * devicePixelRatio));
    const pen = canvas.getContext("2d");
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.fillStyle = BACKDROP;
    pen.fillRect(0, 0, width, height);
    pen.font = "11px sans-serif";
    const scale = camera.scale(this.size);
    const toX = (x) => width / 2 + (x - camera.centre[0]) * scale;
    const toY = camera.line
      ? (value) => height - 24 - ((height - 36) * (value - this.range[0])) / (this.range[1] - this.range[0])
      : (y) => height / 2 + (y - camera.centre[1]) * scale;
    const heights = camera.line ? this.columns[this.spec.value] : camera.y;
    const radius = Math.max((scale * report.layout.spacing) / 2, 1);

    if (camera.line) this.drawAxes(pen, toX, toY, scale);
    if (this.image) this.drawImage(pen, toX, toY, scale);
    else this.drawPoints(pen, toX, toY, heights, camera.line ? 2 : radius);
    for (const [y, x, sign, probability] of marks) {
      pen.globalAlpha = 0.25 + 0.75 * probability;
      const [face, edge] = sign > 0 ? ["#fff", "#000"] : ["#000", "#fff"];
      disc(pen, toX(x), toY(y), clamp(2 * scale, 2, 5));
      Object.assign(pen, { fillStyle: face, strokeStyle: edge, lineWidth: 0.75 });
      pen.fill();
      pen.stroke();
    }
    pen.globalAlpha = 1;
    if (report.layout.unit) this.drawScaleBar(pen, scale);
    disc(pen, toX(camera.x[chosen]), toY(heights[chosen]), camera.line ? 6 : Math.max(1.4 * radius + 1, 7));
    for (const [strokeStyle, lineWidth] of [["#000", 4], ["#fff", 2]]) {
      Object.assign(pen, { strokeStyle, lineWidth }).stroke();
    }
  }

  drawScaleBar(pen, scale) {
    const [width, height] = this.size;
    const { step, unit } = report.layout;
    const most = (width / 4 / scale) * step;
    const power = 10 ** Math.floor(Math.log10(most));
    const length = power * [5, 2, 1].find((multiple) => multiple * power <= most * 1.000001);
    const [label, bar] = [`${format(length)} ${unit}`, (length / step) * scale];
    pen.fillStyle = BACKDROP;
    pen.fillRect(0, height - MARGIN, bar + pen.measureText(label).width + MARGIN + 12, MARGIN);
    pen.fillStyle = "#dde";
    pen.fillRect(MARGIN, height - 8, bar, 3);
    pen.fillText(label, MARGIN + bar + 6, height - 3);
  }

  drawImage(pen, toX, toY, scale) {
    pen.imageSmoothingEnabled = scale * devicePixelRatio < 1.5;
    pen.drawImage(this.image, toX(-0.5), toY(-0.5), this.image.width * scale, this.image.height * scale);
    pen.fillStyle = "#aab";
    for (const [number, y, x] of report.layout.tiles) pen.fillText(number, toX(x - 0.5), toY(y - 0.5) - 2);
  }

  drawPoints(pen, toX, toY, heights, radius) {
    const { colours, spec, size } = this;
    const [low, high] = this.camera.line ? [this.columns[spec.low], this.columns[spec.high]] : [];
    Object.assign(pen, { strokeStyle: this.camera.line ? "#c5cedb" : "#ffffff38", lineWidth: 0.75 });
    for (let cell = 0; cell < heights.length; cell++) {
      const x = toX(this.camera.x[cell]), y = toY(heights[cell]);
      if (Math.abs(x - size[0] / 2) > size[0] / 2 + radius || Math.abs(y - size[1] / 2) > size[1] / 2 + radius) continue;
      if (low) {
        pen.fillStyle = "#8aa4c840";
        pen.fillRect(x - 0.75, toY(high[cell]), 1.5, toY(low[cell]) - toY(high[cell]));
      }
      pen.fillStyle = `rgb(${colours[4 * cell]},${colours[4 * cell + 1]},${colours[4 * cell + 2]})`;
      if (radius < 2) {
        pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius); // far quicker than an arc
      } else {
        disc(pen, x, y, radius);
        pen.fill();
        if (spec.kind === "sequential") pen.stroke(); // its low end is nearly as dark as the backdrop
      }
    }
  }

  drawAxes(pen, toX, toY, scale) {
    const [width, height] = this.size;
    for (const tick of roundTicks(...this.range)) {
      pen.fillStyle = "#2a2e36";
      pen.fillRect(0, toY(tick), width, 1);
      pen.fillStyle = "#aab";
      pen.fillText(format(tick), 6, toY(tick) - 3);
    }
    const reach = (width / 2 - 40) / scale;
    pen.textAlign = "center";
    for (const tick of roundTicks(this.camera.centre[0] - reach, this.camera.centre[0] + reach)) {
      pen.fillText(format(tick, reach / 10), toX(tick), height - 6);
    }
  }
}

function disc(pen, x, y, radius) {
  pen.beginPath();
  pen.arc(x, y, radius, 0, 2 * Math.PI);
}
