// Turns a mouse, a pen or fingers into four gestures. Places are in the client's pixels.

const SLOP = 5;  // A pointer that has moved less than this has tapped.

function watchGestures(element, { drag, tap, pan, zoom }) {
  const pointers = new Map();
  let travelled = 0;

  function spread() {
    const [a, b = a] = pointers.values();
    return { x: (a.x + b.x) / 2, y: (a.y + b.y) / 2, apart: Math.hypot(a.x - b.x, a.y - b.y) };
  }

  element.addEventListener("pointerdown", (event) => {
    if (event.button > 1) return;
    travelled = pointers.size || event.button ? Infinity : 0;
    pointers.set(event.pointerId, { x: event.clientX, y: event.clientY });
    element.setPointerCapture(event.pointerId);
  });

  element.addEventListener("pointermove", (event) => {
    if (!pointers.has(event.pointerId)) return;
    const before = spread();
    pointers.set(event.pointerId, { x: event.clientX, y: event.clientY });
    const after = spread();
    const [right, down] = [after.x - before.x, after.y - before.y];
    travelled += Math.hypot(right, down);
    if (pointers.size > 1 || event.shiftKey || event.buttons & 4) pan(right, down);
    else if (travelled >= SLOP) drag(right, down);
    if (before.apart && after.apart) zoom(Math.log2(after.apart / before.apart), after.x, after.y);
  });

  element.addEventListener("pointerup", (event) => {
    if (pointers.delete(event.pointerId) && travelled < SLOP) tap(event.clientX, event.clientY);
  });
  element.addEventListener("pointercancel", (event) => pointers.delete(event.pointerId));

  element.addEventListener("wheel", (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    zoom(-pixels / (event.ctrlKey ? 100 : 400), event.clientX, event.clientY);
  }, { passive: false });
}

// A finger that lands on a slider may only want to scroll, and then the slider keeps its value.
function watchSlider(slider, changed) {
  let before;
  slider.addEventListener("pointerdown", ({ pointerType, clientX: x, clientY: y }) => {
    before = pointerType === "touch" ? { value: slider.value, x, y } : undefined;
  });
  slider.addEventListener("touchmove", ({ targetTouches: [touch] }) => {
    if (!before) return;
    const [across, down] = [Math.abs(touch.clientX - before.x), Math.abs(touch.clientY - before.y)];
    if (Math.max(across, down) >= SLOP) before.scrolls ??= down > across;
    if (before.scrolls) slider.value = before.value;
  }, { passive: true });
  for (const kind of ["touchend", "touchcancel"]) {
    slider.addEventListener(kind, () => {
      if (before?.scrolls) slider.value = before.value;
      before = undefined;
      changed();
    });
  }
  slider.addEventListener("input", () => {
    if (!before || before.scrolls === false) changed();
  });
}
