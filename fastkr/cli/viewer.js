// Brings each ".viewer" that viewer.py wrote to life. It reads only the page, and writes only text.
"use strict";

const MISSING = 65535;
const MOST_ZOOM = 64;

async function inflated(base64) {
  const text = atob(base64), bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

const clamped = (value, low, high) => Math.min(Math.max(value, low), high);
const short = (value, digits = 4) => String(Number(value.toPrecision(digits)));

// The greatest of 1, 2, 5, 10, 20 and so on that is not above the value.
function roundLength(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [5, 2, 1].find((digit) => digit === 1 || digit * power <= value);
}

class Pane {
  constructor(viewer, frame) {
    Object.assign(this, JSON.parse(frame.dataset.pane), { viewer, frame });
    this.canvas = document.createElement("canvas");
    this.whole = document.createElement("canvas");
    [this.whole.height, this.whole.width] = this.shape;
    this.bar = Object.assign(document.createElement("div"), { className: "bar" });
  }

  async load() {
    const bytes = await inflated(this.frame.dataset.levels), count = this.shape[0] * this.shape[1];
    this.levels = new Uint16Array(count);
    for (let i = 0; i < count; i++) this.levels[i] = (bytes[i] << 8) | bytes[count + i];
    this.marks = bytes.subarray(2 * count);
    this.frame.replaceChildren(this.canvas, ...(this.viewer.pixel ? [this.bar] : []));
    this.listen();
    new ResizeObserver(() => this.draw()).observe(this.frame);
  }

  listen() {
    const { canvas, viewer } = this;
    const place = (event) => [event.offsetY, event.offsetX];
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      this.held = this.pixelAt(place(event));
    };
    canvas.onpointerup = canvas.onpointercancel = () => (this.held = null);
    canvas.onpointermove = (event) => {
      if (this.held) this.put(this.held, place(event));
      viewer.readout.textContent = this.describe(this.pixelAt(place(event)));
    };
    const zoomAt = (event, factor) => {
      event.preventDefault();
      const pixel = this.pixelAt(place(event));
      viewer.setZoom(viewer.zoom * factor);
      this.put(pixel, place(event));
    };
    canvas.ondblclick = (event) => zoomAt(event, event.shiftKey ? 1 / 2 : 2);
    // A plain wheel scrolls the page. A pinch on a touchpad comes with Ctrl.
    const wheel = (event) => event.ctrlKey && zoomAt(event, 2 ** clamped(-event.deltaY / 50, -0.5, 0.5));
    canvas.addEventListener("wheel", wheel, { passive: false });
  }

  // Down and across: the frame's size, the screen pixels to one of the image, and the first in view.
  layout() {
    const { height, width } = this.frame.getBoundingClientRect(), box = [height, width];
    const fits = box.map((side, axis) => side / this.shape[axis]), steps = [this.stretch, 1];
    const even = this.viewer.zoom * Math.min(fits[0] / this.stretch, fits[1]);
    return box.map((side, axis) => {
      const scale = Math.max(fits[axis], even * steps[axis]), count = this.shape[axis];
      const middle = this.viewer.middles[this.axes[axis]] ?? count / 2;
      return { side, scale, first: clamped(middle - side / scale / 2, 0, count - side / scale) };
    });
  }

  pixelAt(place) {
    return this.layout().map(({ scale, first }, axis) => first + place[axis] / scale);
  }

  // Panes that share an axis follow.
  put(pixel, place) {
    this.layout().forEach(({ side, scale }, axis) => {
      this.viewer.middles[this.axes[axis]] = pixel[axis] + (side / 2 - place[axis]) / scale;
    });
    this.viewer.draw();
  }

  describe(pixel) {
    const [i, j] = pixel.map((at, axis) => clamped(Math.floor(at), 0, this.shape[axis] - 1));
    const level = this.levels[i * this.shape[1] + j];
    const value = level === MISSING ? "missing" : short(this.least + level * this.step, 3);
    return `${this.axes[0]} ${i + this.first[0]}, ${this.axes[1]} ${j + this.first[1]}: ${value}`;
  }

  shade() {
    const [black, white] = this.limits ?? this.viewer.limits;
    const colours = new Uint8ClampedArray(8 * 65536);
    for (let level = 0; level < MISSING; level++) {
      const above = this.least + level * this.step - black;
      const grey = 255 * clamped(above / (white - black) || 0, 0, 1), at = 8 * level;
      colours[at] = colours[at + 1] = colours[at + 2] = grey;
      colours[at + 4] = 0.7 * grey; // marked pixels are tinted blue
      colours[at + 5] = 0.7 * grey + 30;
      colours[at + 6] = 0.65 * grey + 90;
      colours[at + 3] = colours[at + 7] = 255;
    }
    colours.set([220, 40, 40, 255, 220, 40, 40, 255], 8 * MISSING);
    const image = new ImageData(this.shape[1], this.shape[0]), { levels, marks } = this;
    const table = new Uint32Array(colours.buffer), pixels = new Uint32Array(image.data.buffer);
    for (let i = 0; i < pixels.length; i++) pixels[i] = table[2 * levels[i] + (marks.length && marks[i])];
    this.whole.getContext("2d").putImageData(image, 0, 0);
  }

  draw() {
    const [down, across] = this.layout(), { canvas } = this, ratio = devicePixelRatio;
    canvas.height = Math.round(down.side * ratio);
    canvas.width = Math.round(across.side * ratio);
    const context = canvas.getContext("2d");
    // Enlarged pixels stay squares, and reduced ones are averaged.
    context.imageSmoothingEnabled = Math.min(down.scale, across.scale) * ratio < 0.999;
    context.imageSmoothingQuality = "high";
    const part = [across.first, down.first, across.side / across.scale, down.side / down.scale];
    context.drawImage(this.whole, ...part, 0, 0, canvas.width, canvas.height);
    if (this.viewer.pixel) {
      const perScreenPixel = this.viewer.pixel / across.scale;
      const length = roundLength((perScreenPixel * across.side) / 3);
      const { units } = this.viewer;
      const [name, size] = units.find(([, size]) => size <= length * 1.001) ?? units.at(-1);
      this.bar.style.width = `${length / perScreenPixel}px`;
      this.bar.textContent = `${short(length / size)} ${name}`;
    }
  }
}

class Viewer {
  constructor(element) {
    Object.assign(this, JSON.parse(element.dataset.viewer), { element, middles: {} });
    this.panes = [...element.querySelectorAll(".pane")].map((frame) => new Pane(this, frame));
    this.readout = element.querySelector("output");
    this.inputs = (name) => [...element.querySelectorAll(`[name=${name}]`)];
  }

  async load() {
    const initial = [...this.limits];
    this.setZoom(1);
    await Promise.all(this.panes.map((pane) => pane.load()));
    ["black", "white"].forEach((name, end) => {
      for (const input of this.inputs(name)) {
        input.oninput = () => {
          if (!Number.isFinite(input.valueAsNumber)) return;
          this.limits[end] = input.valueAsNumber;
          this.shade(input);
        };
      }
    });
    this.inputs("zoom")[0].oninput = (event) => this.zoomTo(2 ** event.target.valueAsNumber);
    this.inputs("actual")[0].onclick = () => {
      this.setZoom(1);
      const [down, across] = this.panes[0].layout();
      this.zoomTo(1 / Math.min(down.scale, across.scale) / devicePixelRatio);
    };
    this.inputs("large")[0].onchange = (event) => this.element.classList.toggle("large", event.target.checked);
    const reset = () => {
      [this.limits, this.middles] = [[...initial], {}];
      this.setZoom(1);
      this.shade();
    };
    this.inputs("reset")[0].onclick = reset;
    reset();
    this.element.classList.add("live");
  }

  setZoom(zoom) {
    this.zoom = clamped(zoom, 1, MOST_ZOOM);
    this.inputs("zoom")[0].value = Math.log2(this.zoom);
  }

  zoomTo(zoom) {
    this.setZoom(zoom);
    this.draw();
  }

  // The input that is being typed in is left as it is.
  shade(source) {
    ["black", "white"].forEach((name, end) => {
      for (const input of this.inputs(name)) if (input !== source) input.value = short(this.limits[end]);
    });
    const [low, high] = this.span, band = this.element.querySelector(".window");
    const ends = this.limits.map((value) => 100 * clamped((value - low) / (high - low), 0, 1));
    band?.setAttribute("x", `${Math.min(...ends)}%`);
    band?.setAttribute("width", `${Math.abs(ends[1] - ends[0])}%`);
    for (const pane of this.panes) pane.shade();
    this.draw();
  }

  draw() {
    for (const pane of this.panes) pane.draw();
  }
}

for (const element of document.querySelectorAll(".viewer")) new Viewer(element).load();
