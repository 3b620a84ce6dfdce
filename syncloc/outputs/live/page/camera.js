// Between metres, with y up, and the map's pixels, with y down.

import { clamp } from "./format.js";

const MIN_SCALE = 1e-5; // pixels a metre
const MAX_SCALE = 1e4;
const MARGINS = { side: 0.06, top: 72, bottom: 68 }; // clear of the controls on the map

export class Camera {
  x = 0; // the middle of the map
  y = 0;
  scale = 10;
  width = 1;
  height = 1;
  fitted = true; // it keeps everything in view, until the user pans or zooms

  toX = (x) => this.width / 2 + (x - this.x) * this.scale;
  toY = (y) => this.height / 2 - (y - this.y) * this.scale;
  toPixels = (place) => [this.toX(place.x), this.toY(place.y)];

  toMetres(left, top) {
    return [
      this.x + (left - this.width / 2) / this.scale,
      this.y - (top - this.height / 2) / this.scale,
    ];
  }

  sees(place, margin = 0) {
    const [left, top] = this.toPixels(place);
    return (
      left > -margin && top > -margin && left < this.width + margin && top < this.height + margin
    );
  }

  fit([x0, y0, x1, y1]) {
    const wide = this.width * (1 - 2 * MARGINS.side);
    const high = Math.max(this.height - MARGINS.top - MARGINS.bottom, this.height / 2);
    this.#setScale(Math.min(wide / Math.max(x1 - x0, 1), high / Math.max(y1 - y0, 1)));
    this.x = (x0 + x1) / 2;
    this.y = (y0 + y1) / 2 + (MARGINS.top - MARGINS.bottom) / 2 / this.scale;
  }

  pan(right, down) {
    this.x -= right / this.scale;
    this.y += down / this.scale;
    this.fitted = false;
  }

  /** The place under the given pixel stays there. */
  zoom(factor, left = this.width / 2, top = this.height / 2) {
    const [x, y] = this.toMetres(left, top);
    this.#setScale(this.scale * factor);
    this.pan(left - this.toX(x), top - this.toY(y));
  }

  #setScale(scale) {
    this.scale = clamp(scale, MIN_SCALE, MAX_SCALE);
  }
}
