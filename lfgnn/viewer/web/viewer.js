// The page's controls. Names and facts only ever become text, never markup.

const byId = (id) => document.getElementById(id);
const [stage, canvas, notice] = ["stage", "picture", "notice"].map(byId);
const data = JSON.parse(byId("data").textContent);
const signed = (value, digits) => (value < 0 ? "−" : "+") + Math.abs(value).toFixed(digits);
const SLIDERS = {
  focus: (value) => signed(value, 2),
  aperture: (value) => `${Math.round(100 * value)} %`,
  exposure: (value) => `${signed(value, 1)} stops`,
  zoom: (value) => `${(2 ** value).toFixed(1)} ×`,
  page: (value) => data.frames[value].page.toLocaleString("en"),
};
const NO_WEBGL = "This page draws with WebGL 2, which this browser lacks or has switched off. " +
  "Turn on hardware acceleration, or try another browser.";

class Viewer {
  constructor(field) {
    Object.assign(this, { field, viewpoint: { down: 0, right: 0 }, shift: { x: 0, y: 0 } });
    Object.assign(canvas, { width: field.width, height: field.height });
    Object.assign(byId("focus"), { min: -field.focusLimit, max: field.focusLimit, value: 0 });
    byId("page").max = data.frames.length - 1;
    byId("page").disabled = data.frames.length < 2;
    byId("pages").hidden = !data.isRecording;
    stage.style.setProperty("--tallness", field.height / field.width);
  }

  get(name) {
    return byId(name).valueAsNumber;
  }

  set(name, value) {
    byId(name).value = value;
    this.changed(name);
  }

  label(name) {
    const text = SLIDERS[name](this.get(name));
    document.querySelector(`output[for=${name}]`).value = byId(name).ariaValueText = text;
  }

  changed(name) {
    this.label(name);
    if (name === "zoom") this.layOut();
    else if (name === "page") this.load();
    else this.drawSoon();
  }

  // While `loading` is set, the sheets may be those of two pages, so nothing is drawn.
  load() {
    const turn = this.turn = Symbol();
    this.loading = this.field.load(data.frames[this.get("page")], () => turn === this.turn).then(() => {
      if (turn !== this.turn) return;
      this.loading = undefined;
      this.draw();
    });
    return this.loading;
  }

  drawSoon() {
    this.drawing ??= requestAnimationFrame(() => this.draw());
  }

  draw() {
    cancelAnimationFrame(this.drawing);
    this.drawing = undefined;
    if (this.loading) return;
    const [focus, aperture, exposure] = ["focus", "aperture", "exposure"].map(this.get);
    this.field.draw(this.viewpoint, { focus, aperture, exposure });
  }

  // The canvas keeps the views' own pixels, and the browser scales it.
  layOut() {
    const { clientWidth: room, clientHeight: tall } = stage;
    const scale = Math.min(room / canvas.width, tall / canvas.height) * 2 ** this.get("zoom");
    const [width, height] = [canvas.width * scale, canvas.height * scale];
    const [across, down] = [Math.max(width - room, 0) / 2, Math.max(height - tall, 0) / 2];
    this.shift = { x: clamp(this.shift.x, -across, across), y: clamp(this.shift.y, -down, down) };
    const [left, top] = [(room - width) / 2 + this.shift.x, (tall - height) / 2 + this.shift.y];
    for (const [side, pixels] of Object.entries({ left, top, width, height })) {
      canvas.style[side] = `${pixels}px`;
    }
  }

  pan(right, down) {
    this.shift = { x: this.shift.x + right, y: this.shift.y + down };
    this.layOut();
  }

  // What lies under (x, y) stays there.
  zoom(stops, x, y) {
    const [box, before] = [stage.getBoundingClientRect(), this.get("zoom")];
    byId("zoom").value = before + stops;
    const growth = 2 ** (this.get("zoom") - before) - 1;
    this.shift.x += (this.shift.x - (x - box.left - box.width / 2)) * growth;
    this.shift.y += (this.shift.y - (y - box.top - box.height / 2)) * growth;
    this.changed("zoom");
  }

  move(right, down) {
    const to = { down: this.viewpoint.down + down, right: this.viewpoint.right + right };
    const within = Math.min(1, (0.7 * this.field.reach) / (Math.hypot(to.down, to.right) || 1));
    this.viewpoint = { down: to.down * within, right: to.right * within };
    this.drawSoon();
  }

  // Near things follow the finger, so the viewpoint goes the other way.
  drag(right, down) {
    const pace = (-3 * this.field.reach) / Math.min(stage.clientWidth, stage.clientHeight);
    this.move(right * pace, down * pace);
  }

  focusOn(x, y) {
    const [box, room] = [canvas.getBoundingClientRect(), stage.getBoundingClientRect()];
    const [across, down] = [(x - box.left) / box.width, (y - box.top) / box.height];
    if (Math.min(across, down) < 0 || Math.max(across, down) > 1) return;
    this.set("focus", this.field.focusAt(this.viewpoint, across * canvas.width, down * canvas.height));
    Object.assign(byId("ring").style, { left: `${x - room.left}px`, top: `${y - room.top}px` });
    byId("ring").animate({ opacity: [1, 1, 0], scale: [1.4, 1, 1] }, 700);
  }

  // Saves the part of the picture that is on the screen, with no fewer pixels than either has.
  async save() {
    while (this.loading) await this.loading;
    this.draw();
    const [box, room] = [canvas.getBoundingClientRect(), stage.getBoundingClientRect()];
    const scale = Math.max(devicePixelRatio, canvas.width / box.width);
    const [left, top] = ["left", "top"].map((side) => Math.max(box[side], room[side]));
    const [right, bottom] = ["right", "bottom"].map((side) => Math.min(box[side], room[side]));
    const [width, height] = [right - left, bottom - top].map((side) => Math.ceil(side * scale - 0.01));
    const copy = Object.assign(document.createElement("canvas"), { width, height });
    const place = [box.left - left, box.top - top, box.width, box.height].map((length) => length * scale);
    copy.getContext("2d", { alpha: false }).drawImage(canvas, ...place);
    const stem = data.name.replace(/\.lfg$/i, "").replace(/(.)\.[^.]*$/, "$1");
    const part = data.isRecording ? `page${data.frames[this.get("page")].page}` : "view";
    copy.toBlob((blob) => {
      const link = Object.assign(document.createElement("a"), { download: `${stem}_${part}.png` });
      link.href = URL.createObjectURL(blob);
      link.click();
      setTimeout(() => URL.revokeObjectURL(link.href), 60000);
    });
  }

  reset() {
    this.viewpoint = { down: 0, right: 0 };
    for (const name of ["focus", "aperture", "exposure", "zoom"]) this.set(name, byId(name).defaultValue);
  }

  press(event) {
    const box = stage.getBoundingClientRect();
    const middle = [box.left + box.width / 2, box.top + box.height / 2];
    const nudge = (name, by) => () => this.set(name, this.get(name) + by);
    const arrow = (right, down) => () => event.shiftKey
      ? this.pan(-40 * right, -40 * down)
      : this.move((right * this.field.reach) / 10, (down * this.field.reach) / 10);
    const anywhere = {
      "[": nudge("focus", -this.field.focusLimit / 40),
      "]": nudge("focus", this.field.focusLimit / 40),
      "+": () => this.zoom(0.25, ...middle),
      "=": () => this.zoom(0.25, ...middle),
      "-": () => this.zoom(-0.25, ...middle),
      ",": nudge("page", -1),
      ".": nudge("page", 1),
      s: () => this.save(),
      S: () => this.save(),
      0: () => this.reset(),
    };
    const onPicture = {  // Sliders and buttons keep these for themselves.
      ArrowLeft: arrow(-1, 0),
      ArrowRight: arrow(1, 0),
      ArrowUp: arrow(0, -1),
      ArrowDown: arrow(0, 1),
      Enter: () => this.focusOn(...middle),
    };
    const action = anywhere[event.key] ?? (!event.target.closest("aside") && onPicture[event.key]);
    // Many keyboards need AltGr or Option for a bracket. Windows reports AltGr as Ctrl and Alt.
    const isSymbol = /^\W$/.test(event.key) && (event.altKey || event.getModifierState("AltGraph"));
    const isShortcut = event.metaKey || (!isSymbol && (event.ctrlKey || event.altKey));
    if (action && !isShortcut && notice.hidden) {
      event.preventDefault();
      action();
    }
  }

  listen() {
    for (const name of Object.keys(SLIDERS)) {
      watchSlider(byId(name), () => this.changed(name));
      this.label(name);
    }
    watchGestures(stage, {
      drag: (...by) => this.drag(...by),
      tap: (...at) => this.focusOn(...at),
      pan: (...by) => this.pan(...by),
      zoom: (...by) => this.zoom(...by),
    });
    byId("save").addEventListener("click", () => this.save());
    byId("reset").addEventListener("click", () => this.reset());
    document.addEventListener("keydown", (event) => this.press(event));
    new ResizeObserver(() => this.layOut()).observe(stage);
  }
}

function say(text) {
  Object.assign(notice, { textContent: text, hidden: !text });
  byId("controls").disabled = canvas.hidden = Boolean(text);
}

async function start() {
  document.title = byId("name").textContent = data.name;
  for (const fact of Object.entries(data.facts)) {
    byId("facts").append(...["dt", "dd"].map((tag, side) =>
      Object.assign(document.createElement(tag), { textContent: fact[side] })));
  }
  const gl = canvas.getContext("webgl2", { alpha: false, antialias: false, preserveDrawingBuffer: true });
  if (!gl) throw new Error(NO_WEBGL);
  const viewer = new Viewer(new Field(gl, data));
  canvas.addEventListener("webglcontextlost", (event) => {
    event.preventDefault();  // This asks for it back.
    say("The browser has paused WebGL. If the picture does not return, reload the page.");
  });
  canvas.addEventListener("webglcontextrestored", () => resume(viewer, gl).catch(fail));
  await viewer.load();
  viewer.listen();
  viewer.layOut();
  say("");
}

async function resume(viewer, gl) {
  viewer.field = new Field(gl, data);
  await viewer.load();
  say("");
}

function fail(error) {
  say(error.message);
}

start().catch(fail);
