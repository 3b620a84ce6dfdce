// The symbols of the map and of its legends. Each state has its own shape, and not only a colour.

import { clearCanvas } from "./dom.js";
import { colours, font } from "./theme.js";

export const SIZE = 20; // of a symbol's square, in CSS pixels
const TURN = 2 * Math.PI;
const sprites = new Map();

function paint(context, path, { fill, stroke, width = 1.5 }) {
  if (stroke) {
    Object.assign(context, { strokeStyle: stroke, lineWidth: width });
    context.stroke(path);
  }
  if (fill) {
    context.fillStyle = fill;
    context.fill(path);
  }
}

function disc(radius) {
  const path = new Path2D();
  path.arc(0, 0, radius, 0, TURN);
  return path;
}

function square(half) {
  const path = new Path2D();
  path.roundRect(-half, -half, 2 * half, 2 * half, 2.5);
  return path;
}

function badge(context, shape, colour, mark) {
  paint(context, shape, { fill: colour, stroke: colours.floor, width: 2.5 });
  if (mark === "?") {
    Object.assign(context, { font: font(11, 700), fillStyle: colours.floor, textAlign: "center" });
    context.fillText(mark, 0, 4);
  } else if (mark) {
    paint(context, new Path2D(mark), { stroke: colours.floor, width: 1.7 });
  }
}

const body = (anchor) => (anchor ? square(7) : disc(7.5));
const DRAWINGS = {
  anchor: (context) => badge(context, square(5.5), colours.anchor),
  located: (context) => paint(context, disc(4.5), { fill: colours.located, stroke: colours.floor }),
  silent: (context) => {
    paint(context, square(5.5), { fill: colours.floor });
    paint(context, square(5.5), { stroke: colours.lost, width: 2 });
  },
  ambiguous: (context) =>
    badge(context, new Path2D("M0-8.5 8.5 0 0 8.5-8.5 0z"), colours.ambiguous, "?"),
  alternative: (context) =>
    paint(context, new Path2D("M0-7 7 0 0 7-7 0z"), { stroke: colours.ambiguous }),
  unlocated: (context) => badge(context, disc(7.5), colours.unlocated, "?"),
  lost: (context, anchor) =>
    badge(context, body(anchor), colours.lost, "M-2.7-2.7 2.7 2.7M2.7-2.7-2.7 2.7"),
  off: (context, anchor) => badge(context, body(anchor), colours.off, "M-3.3 0H3.3"),
  truth: (context) => paint(context, new Path2D("M-8 0H8M0-8V8"), { stroke: colours.truth }),
  brackets: (context) =>
    paint(context, new Path2D("M-9-5V-9H-5M5-9H9V-5M9 5V9H5M-5 9H-9V5"), {
      stroke: colours.ink,
      width: 1.1,
    }),
  link: (context) => paint(context, new Path2D("M-7 4 7-4"), { stroke: colours.link, width: 1 }),
  trail(context) {
    context.globalAlpha = 0.55;
    paint(context, new Path2D("M-7 4C-3-8 2 9 7-4"), { stroke: colours.located, width: 2 });
  },
  ellipse: (context) =>
    drawEllipse(context, [0, 0], { major: 8, minor: 5, angle: 0.5 }, 1, colours.located),
};

/** Filled and outlined, with `scale` pixels to the unit of its half-axes. */
export function drawEllipse(context, [left, top], { major, minor, angle }, scale, colour) {
  context.beginPath();
  context.ellipse(left, top, major * scale, minor * scale, -angle, 0, TURN);
  Object.assign(context, { fillStyle: colour, strokeStyle: colour, lineWidth: 1 });
  context.globalAlpha = 0.14;
  context.fill();
  context.globalAlpha = 0.7;
  context.stroke();
  context.globalAlpha = 1;
}

/** Drawn once for each theme and size: copying is many times faster than filling a path. */
export function sprite(kind, anchor = false, size = SIZE) {
  const key = `${kind} ${anchor} ${size} ${colours.floor} ${window.devicePixelRatio}`;
  if (!sprites.has(key)) {
    const canvas = document.createElement("canvas");
    const { context } = clearCanvas(canvas, size, size);
    context.translate(size / 2, size / 2);
    context.scale(size / SIZE, size / SIZE);
    DRAWINGS[kind](context, anchor);
    sprites.set(key, canvas);
  }
  return sprites.get(key);
}

export function drawSprite(context, image, [left, top], size = SIZE) {
  context.drawImage(image, left - size / 2, top - size / 2, size, size);
}

/** Show a symbol in a canvas of its own. */
export function showSymbol(canvas, kind, anchor = false) {
  const image = sprite(kind, anchor);
  if (canvas.shown === image) return;
  canvas.shown = image;
  canvas.dataset.symbol = kind;
  drawSprite(clearCanvas(canvas, SIZE, SIZE).context, image, [SIZE / 2, SIZE / 2]);
}
