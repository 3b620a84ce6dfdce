// The map under a mouse, fingers and keys.

import { clamp } from "./format.js";

const CLICK_PX = 5; // a press that moves less is a click
const PAN_PX = 60; // for one press of an arrow
const NUDGE_PX = 24; // for one press of an arrow with Shift
const ZOOM_STEP = 1.5;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export function zoomBy(map, steps) {
  const { camera } = map;
  const place = map.selectedNode?.place;
  const about = place && camera.sees(place) ? camera.toPixels(place) : [];
  camera.zoom(ZOOM_STEP ** steps, ...about);
  map.redraw();
}

export function followPointers(map, controls, select) {
  const { canvas, camera } = map;
  const pointers = new Map(); // where each that is down was last
  let press = null; // of a single pointer: { at, node, moved }
  const placeOf = (event) => [event.offsetX, event.offsetY];
  const nodeUnder = (event) =>
    map.nodeAt(...placeOf(event), event.pointerType === "touch" ? 24 : 16);

  canvas.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pointers.set(event.pointerId, placeOf(event));
    if (press?.node) controls.cancelDrag();
    press =
      pointers.size === 1 ? { at: placeOf(event), node: nodeUnder(event), moved: false } : null;
  });

  const hover = (event) => {
    map.hovered = nodeUnder(event)?.id ?? null;
    canvas.style.cursor = map.hovered === null ? "" : "pointer";
  };
  const pinch = (before, [x, y]) => {
    const other = [...pointers.values()].find((it) => it !== before);
    const apart = ([left, top]) => Math.max(Math.hypot(left - other[0], top - other[1]), 1);
    camera.pan((x - before[0]) / 2, (y - before[1]) / 2);
    camera.zoom(apart([x, y]) / apart(before), (x + other[0]) / 2, (y + other[1]) / 2);
  };
  const drag = (before, [x, y]) => {
    if (press) press.moved = true;
    if (press?.node && controls.enabled) controls.drag(press.node, ...camera.toMetres(x, y));
    else camera.pan(x - before[0], y - before[1]);
    canvas.style.cursor = "grabbing";
  };
  const mayBeClick = ([x, y]) =>
    press && !press.moved && Math.hypot(x - press.at[0], y - press.at[1]) < CLICK_PX;

  canvas.addEventListener("pointermove", (event) => {
    const before = pointers.get(event.pointerId);
    const now = placeOf(event);
    if (!before) hover(event);
    else if (pointers.size === 2) pinch(before, now);
    else if (mayBeClick(now)) return;
    else drag(before, now);
    if (before) pointers.set(event.pointerId, now);
    map.redraw();
  });

  const release = (event) => {
    pointers.delete(event.pointerId);
    canvas.style.cursor = "";
    if (event.type === "pointercancel") controls.cancelDrag();
    else if (press && !press.moved) select(press.node);
    else if (press?.node && map.dragged) {
      select(press.node);
      controls.drop();
    }
    press = null;
  };
  canvas.addEventListener("pointerup", release);
  canvas.addEventListener("pointercancel", release);
  canvas.addEventListener("pointerleave", () => {
    map.hovered = null;
    map.redraw();
  });

  canvas.addEventListener(
    "wheel",
    (event) => {
      event.preventDefault();
      // A trackpad's pinch comes as small steps of the wheel, with Ctrl.
      const pixels = event.deltaY * (event.deltaMode ? 30 : 1) * (event.ctrlKey ? 4 : 1);
      camera.zoom(Math.exp(-clamp(pixels, -300, 300) / 400), ...placeOf(event));
      map.redraw();
    },
    { passive: false },
  );
}

export function followKeys(map, controls, select) {
  const { network, camera } = map;
  const next = (step) => {
    const at = network.nodes.indexOf(map.selectedNode);
    select(network.nodes.at(at < 0 ? Math.min(step, 0) : (at + step) % network.nodes.length));
  };
  const arrow = ([right, down], node, shifted) => {
    if (!shifted) camera.pan(-right * PAN_PX, -down * PAN_PX);
    else if (node && controls.enabled) {
      const from = map.dragged?.id === node.id ? map.dragged : node.truth;
      const stepM = NUDGE_PX / camera.scale;
      controls.drag(node, from.x + right * stepM, from.y - down * stepM);
      controls.dropSoon();
    }
  };
  const actions = {
    "+": () => zoomBy(map, 1),
    "=": () => zoomBy(map, 1),
    "-": () => zoomBy(map, -1),
    0: () => map.fit(),
    n: () => next(1),
    p: () => next(-1),
    o: (node) => node && controls.togglePower(node),
    b: (node) => node && controls.putBack(node),
    c: (node) => node && controls.stepClock(node),
  };
  map.canvas.addEventListener("keydown", (event) => {
    const node = map.selectedNode;
    const action = actions[event.key.toLowerCase()];
    if (event.ctrlKey || event.metaKey || event.altKey || !(action || ARROWS[event.key])) return;
    event.preventDefault();
    if (action) action(node);
    else arrow(ARROWS[event.key], node, event.shiftKey);
    map.redraw();
  });
}
