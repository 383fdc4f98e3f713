// Pointing at the plot with the mouse or the keyboard: time zero, the part to use, panning and zooming.

import { byId, element, fill, switches } from "./dom.js";
import { figure, MARGIN, position } from "./figure.js";

// In pixels: a shorter drag is a click, and a click may be off by so much.
const LEAST_DRAG = 5;
const REACH = 4;
// In milliseconds: new points are fetched at most so often while the view moves.
const REFETCH = 200;
const ZOOM = 1.6;
// The view may be this share of the log at least, and so many times it at most.
const NARROWEST = 1e-7;
const WIDEST = 5;
const HINTS = {
  pick: "Click time zero, drag the part to use, scroll to zoom.",
  part: "Drag the part to use, scroll to zoom.",
  pan: "Drag to pan, scroll to zoom.",
  keys: "← → move, Enter: time zero, [ ]: part, + −: zoom",
};
const LEGEND = { used: ["data", "used"], log: ["unused", "left out"], fit: ["fit", "fit"], other: ["other", "other model"] };

export class Plot {
  /** `fetchLines(first, last)` gives the points in a span, and `point(option, times, reach)` sets an option. */
  constructor(fetchLines, point) {
    Object.assign(this, { fetchLines, point, surface: byId("surface"), mode: "pick", requests: 0 });
    const { l, r, t, b } = MARGIN;
    this.surface.style.inset = `${t}px ${r}px ${b}px ${l}px`;
    switches("mode", (mode) => {
      this.mode = this.surface.className = mode;
      this.hint();
    });
    for (const button of document.querySelectorAll("[data-zoom]")) {
      button.onclick = () => this.zoomTo(button.dataset.zoom);
    }
    this.listen();
    this.hint();
    new ResizeObserver(() => this.redraw()).observe(byId("frame"));
  }

  /** The view stays unless the log has other times, and the points unless `contents` differs. */
  async show(about, fileNumber, contents) {
    if (this.shown === fileNumber + contents) return;
    this.shown = fileNumber + contents;
    this.about = about;
    if (!about) return;
    const key = JSON.stringify([fileNumber, about.span]);
    if (key !== this.key) {
      const kept = JSON.parse(sessionStorage.getItem("view"));
      this.key = key;
      this.lines = null;
      this.showCursor(null);
      this.isMoved = kept?.key === key;
      this.view = this.isMoved ? kept.view : this.around(about.span);
    }
    this.hint();
    await this.load();
  }

  async load() {
    const [first, last] = this.view;
    const number = ++this.requests;
    const lines = await this.fetchLines(first - this.width, last + this.width);
    if (number !== this.requests || !lines?.log) return;
    this.lines = lines;
    this.draw();
    const shown = Object.keys(LEGEND).filter((name) => lines[name] && lines.used)
      .filter((name) => name !== "log" || lines.log.count > lines.used.count);
    fill(byId("legend"), shown.map((name) => element("span", { className: LEGEND[name][0] }, LEGEND[name][1])));
  }

  draw() {
    if (!this.about || !this.lines) return;
    const { data, layout } = figure(this.about, this.lines, this.view);
    const { clientWidth: width, clientHeight: height } = byId("frame");
    if (width) Plotly.react("plot", data, { ...layout, width, height }, { staticPlot: true });
  }

  /** Draw once for each frame, however often the view changes. */
  redraw() {
    this.frame ??= requestAnimationFrame(() => {
      this.frame = null;
      this.draw();
    });
  }

  get width() {
    return this.view[1] - this.view[0];
  }

  /** A span with time zero and a little room. */
  around([first, last]) {
    const begin = Math.min(first, Math.max(this.about.zero ?? first, 2 * first - last));
    const room = 0.02 * (last - begin) || 1;
    return [begin - room, last + room];
  }

  moveTo(view) {
    const [first, last] = this.about.span;
    const whole = last - first || 1;
    const width = view[1] - view[0];
    const isLost = view[0] > last + whole || view[1] < first - whole;
    if (width < NARROWEST * whole || width > WIDEST * whole || isLost) return;
    this.view = view;
    this.isMoved = true;
    sessionStorage.setItem("view", JSON.stringify({ key: this.key, view }));
    this.redraw();
    this.timer ??= setTimeout(() => {
      this.timer = null;
      this.load();
    }, REFETCH);
  }

  zoomBy(factor, centre = this.cursor ?? (this.view[0] + this.view[1]) / 2) {
    this.moveTo(this.view.map((end) => centre + (end - centre) / factor));
  }

  zoomTo(what) {
    if (what === "in" || what === "out") this.zoomBy(what === "in" ? ZOOM : 1 / ZOOM);
    else this.moveTo(this.around((what === "used" && this.about.used) || this.about.span));
  }

  timeAt(event) {
    const box = this.surface.getBoundingClientRect();
    return this.view[0] + (this.width * (event.clientX - box.left)) / box.width;
  }

  placeOf(time) {
    return (100 * (time - this.view[0])) / this.width;
  }

  pointAt(option, ...times) {
    if (option === "start" && this.about.has_inlet) return;
    this.point(option, times, (REACH * this.width) / this.surface.clientWidth);
  }

  showCursor(time) {
    this.cursor = time;
    const cursor = byId("cursor");
    cursor.hidden = time === null;
    if (cursor.hidden) return;
    cursor.style.left = `${this.placeOf(time)}%`;
    cursor.classList.toggle("late", this.placeOf(time) > 80);
    const decimals = Math.min(Math.max(Math.ceil(-Math.log10(this.width / 500)), 0), 12);
    const clock = () => position(this.about, time).replace("T", " ").slice(this.about.clock === "date" ? 0 : 11, 19);
    cursor.firstChild.value = this.about.clock ? clock() : time.toFixed(decimals);
  }

  hint() {
    const withMouse = this.mode === "pick" && this.about?.has_inlet ? "part" : this.mode;
    byId("hint").textContent = byId("hint").title = HINTS[this.surface.matches(":focus-visible") ? "keys" : withMouse];
  }

  listen() {
    const surface = this.surface;
    surface.onpointerdown = (event) => {
      if (event.button > 1) return;
      const pans = this.mode === "pan" || event.shiftKey || event.button === 1;
      this.drag = { x: event.clientX, time: this.timeAt(event), pans, hasMoved: false };
      surface.setPointerCapture(event.pointerId);
    };
    surface.onpointermove = (event) => this.dragTo(event);
    surface.onpointerup = (event) => {
      const drag = this.drag;
      this.endDrag();
      if (drag?.hasMoved && !drag.pans) this.pointAt("window", drag.time, this.timeAt(event));
      else if (drag && !drag.pans) this.pointAt("start", drag.time);
    };
    surface.onpointercancel = () => this.endDrag();
    surface.onpointerleave = () => this.showCursor(null);
    surface.onfocus = () => this.hint();
    surface.onblur = () => {
      this.showCursor(null);
      this.hint();
    };
    surface.onkeydown = (event) => this.press(event);
    surface.addEventListener("wheel", (event) => {
      event.preventDefault();
      const shift = (event.deltaX * this.width) / surface.clientWidth;
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.moveTo(this.view.map((end) => end + shift));
      else this.zoomBy(ZOOM ** Math.max(-1, Math.min(1, -event.deltaY / 200)), this.timeAt(event));
    }, { passive: false });
  }

  dragTo(event) {
    const drag = this.drag;
    const time = this.timeAt(event);
    this.showCursor(drag?.pans ? null : time);
    if (!drag) return;
    drag.hasMoved ||= Math.abs(event.clientX - drag.x) > LEAST_DRAG;
    if (drag.pans) {
      this.moveTo(this.view.map((end) => end + drag.time - time));
    } else if (drag.hasMoved) {
      const [left, right] = [drag.time, time].map((end) => this.placeOf(end)).sort((a, b) => a - b);
      byId("selection").hidden = false;
      byId("selection").style.inset = `0 ${100 - right}% 0 ${left}%`;
    }
  }

  endDrag() {
    this.drag = null;
    byId("selection").hidden = true;
  }

  press(event) {
    if (event.ctrlKey && !event.altKey || event.metaKey) return;
    const here = this.cursor ?? (this.view[0] + this.view[1]) / 2;
    const [first, last] = this.about.used ?? this.about.span;
    const step = (side) => {
      const time = here + side * this.width * (event.shiftKey ? 0.1 : 0.01);
      const beyond = Math.max(time - this.view[1], 0) + Math.min(time - this.view[0], 0);
      if (beyond) this.moveTo(this.view.map((end) => end + beyond));
      this.showCursor(time);
    };
    const actions = {
      ArrowLeft: () => step(-1),
      ArrowRight: () => step(1),
      Enter: () => this.pointAt("start", here),
      "[": () => this.pointAt("window", here, last > here ? last : this.about.span[1]),
      "]": () => this.pointAt("window", first < here ? first : this.about.span[0], here),
      "+": () => this.zoomTo("in"),
      "=": () => this.zoomTo("in"),
      "-": () => this.zoomTo("out"),
      Home: () => this.zoomTo("all"),
      Escape: () => this.endDrag(),
    };
    if (!(event.key in actions)) return;
    event.preventDefault();
    actions[event.key]();
    this.hint();
  }
}
