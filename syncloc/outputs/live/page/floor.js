// What lies under the network: the floor with its grid and walls, and plain lines between places.

import { clamp, roundUp } from "./format.js";
import { colours } from "./theme.js";

export const FAR_PX = 1e5; // a canvas is slow over dashes and ellipses that are much larger

/** Each line is a pair of places. */
export function strokeLines(context, camera, lines, { colour, alpha = 1, width = 1, dash = [] }) {
  const { toX, toY } = camera;
  Object.assign(context, {
    strokeStyle: colour,
    globalAlpha: alpha,
    lineWidth: width,
    lineCap: "butt",
  });
  context.setLineDash(dash);
  context.beginPath();
  for (const [from, to] of lines) {
    if (dash.length && Math.hypot(to.x - from.x, to.y - from.y) * camera.scale > FAR_PX) continue;
    context.moveTo(toX(from.x), toY(from.y));
    context.lineTo(toX(to.x), toY(to.y));
  }
  context.stroke();
  context.setLineDash([]);
  Object.assign(context, { globalAlpha: 1, lineCap: "round" });
}

/** Without an area, the floor has no edge. */
export function drawFloor(context, camera, area) {
  const { toX, toY, width, height } = camera;
  const [x0, y0, x1, y1] = area ?? [-Infinity, -Infinity, Infinity, Infinity];
  const onCanvas = (pixels, size) => Math.round(clamp(pixels, -2, size + 2));
  const [left, right] = [onCanvas(toX(x0), width), onCanvas(toX(x1), width)];
  const [top, bottom] = [onCanvas(toY(y1), height), onCanvas(toY(y0), height)];
  context.fillStyle = colours.floor;
  context.fillRect(left, top, right - left, bottom - top);
  const stepM = roundUp(24 / camera.scale);
  const [firstX, firstY] = camera.toMetres(left, bottom).map((it) => Math.ceil(it / stepM) * stepM);
  context.fillStyle = colours.grid;
  for (let x = toX(firstX); x < right; x += stepM * camera.scale)
    context.fillRect(Math.round(x), top, 1, bottom - top);
  for (let y = toY(firstY); y > top; y -= stepM * camera.scale)
    context.fillRect(left, Math.round(y), right - left, 1);
  Object.assign(context, { strokeStyle: colours.edge, lineWidth: 1 });
  context.strokeRect(left + 0.5, top + 0.5, right - left, bottom - top);
}

export function drawWalls(context, camera, wallsM) {
  const walls = wallsM.map(([x0, y0, x1, y1]) => [
    { x: x0, y: y0 },
    { x: x1, y: y1 },
  ]);
  const width = clamp(0.25 * camera.scale, 2, 9);
  strokeLines(context, camera, walls, { colour: colours.wall, width });
}
