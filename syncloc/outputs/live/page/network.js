// The latest state, and what the page remembers of earlier ones: trails, rates and chart samples.

import { clamp } from "./format.js";

const TRAIL_S = 6;
const TRAIL_STEP_S = 0.2;
const RATE_S = 2; // a node's traffic is averaged over about this long
const MAX_ERRORS = 40; // that a node remembers
const MAX_GAP_MS = 600; // the longest that a point takes to reach its new place
const MAX_SAMPLES = 1200;
const CHI2_95 = 5.991465; // with two degrees of freedom

/** The kinds of node that are in no trouble. */
export const HEALTHY = new Set(["anchor", "located"]);

/** A drawn point. It is interpolated between states, since they come only a few times a second. */
class MovingPoint {
  constructor([x, y]) {
    Object.assign(this, { x, y, fromX: x, fromY: y, toX: x, toY: y });
  }

  static towards(point, place) {
    if (!place) return null;
    if (!point) return new MovingPoint(place);
    return Object.assign(point, { fromX: point.x, fromY: point.y, toX: place[0], toY: place[1] });
  }

  advance(share) {
    this.x = this.fromX + share * (this.toX - this.fromX);
    this.y = this.fromY + share * (this.toY - this.fromY);
  }
}

class Node {
  trail = []; // { timeS, x, y }
  errors = []; // { timeS, x, y } of the truth minus the estimate
  place = null; // the estimate; without one, the truth, or where it was last seen
  truth = null;
  rate = null; // of its air bytes or measurements, a second
  #counts = []; // { timeS, total }

  update(result, detail, timeS) {
    Object.assign(this, { id: result.id, result, detail, anchor: result.role === "anchor" });
    this.kind = kindOf(result, detail);
    this.lost = result.status === "lost";
    const place = this.lost ? (result.true_position ?? result.position) : result.position;
    this.#extendTrail(place, timeS);
    const last = this.place && [this.place.toX, this.place.toY];
    this.place = MovingPoint.towards(this.place, place ?? result.true_position ?? last);
    this.truth = MovingPoint.towards(this.truth, result.true_position);
    this.ellipse = !this.lost && result.position ? ellipseOf(result.covariance) : null;
    this.#noteError(timeS);
    this.#noteCount(detail.air_bytes ?? detail.measurements, timeS);
  }

  /** Over the coordinates that have truth. */
  get errorM() {
    const { position, true_position: truth } = this.result;
    if (!position || !truth || this.lost) return null;
    return Math.hypot(...position.slice(0, truth.length).map((value, axis) => value - truth[axis]));
  }

  get sigmaM() {
    const variance = this.result.covariance?.reduce((sum, row, axis) => sum + row[axis], 0);
    return variance > 0 && !this.lost ? Math.sqrt(variance) : null;
  }

  /** A trail ends where the node loses its fix, or jumps farther than its speed explains. */
  #extendTrail(next, timeS) {
    const { trail, place } = this;
    if (this.kind !== "located" || !place || !next) {
      trail.length = 0;
      return;
    }
    const sinceS = timeS - (trail.at(-1)?.timeS ?? timeS);
    const reachM = 2 + 3 * sinceS * Math.hypot(...(this.result.velocity ?? [Infinity]));
    const isDue = !trail.length || sinceS >= 0.99 * TRAIL_STEP_S;
    if (Math.hypot(next[0] - place.x, next[1] - place.y) > reachM) trail.length = 0;
    else if (isDue) trail.push({ timeS, x: place.x, y: place.y });
    while (trail[0]?.timeS < timeS - TRAIL_S) trail.shift();
  }

  #noteError(timeS) {
    const { errors } = this;
    const { position, true_position: truth } = this.result;
    if (this.errorM === null) errors.length = 0;
    else errors.push({ timeS, x: truth[0] - position[0], y: truth[1] - position[1] });
    while (errors.length > MAX_ERRORS || errors[0]?.timeS < timeS - TRAIL_S) errors.shift();
  }

  #noteCount(total, timeS) {
    if (total == null || this.#counts.at(-1)?.timeS === timeS) return;
    this.#counts.push({ timeS, total });
    while (this.#counts[1]?.timeS <= timeS - RATE_S) this.#counts.shift();
    const [first] = this.#counts;
    this.rate = timeS > first.timeS ? (total - first.total) / (timeS - first.timeS) : null;
  }
}

/** The name of the symbol that stands for a node. */
function kindOf({ status, role }, { off, silent }) {
  if (off && status === "lost") return "off";
  if (status !== "located" || role !== "anchor") return status;
  return silent ? "silent" : "anchor";
}

/** The half-axes and the angle of a covariance's 95% ellipse, seen from above. */
function ellipseOf(covariance) {
  if (!covariance) return null;
  const [[xx, xy], [, yy]] = covariance;
  // The eigenvalues are mean ± spread.
  const [mean, spread] = [(xx + yy) / 2, Math.hypot((xx - yy) / 2, xy)];
  if (!(mean > 0)) return null;
  return {
    major: Math.sqrt(CHI2_95 * (mean + spread)),
    minor: Math.sqrt(CHI2_95 * Math.max(mean - spread, 0)),
    angle: Math.atan2(2 * xy, xx - yy) / 2,
  };
}

/** Where a sample lies along the charts: its round in a finite run, and otherwise its time. */
export const along = (sample) => sample.round ?? sample.time_s;

export class Network {
  state = null;
  nodes = [];
  byId = new Map();
  links = []; // pairs of nodes
  samples = [];
  arrivedMs = 0;
  #gapMs = 200; // a decaying peak of the time between states

  /** Returns whether samples are missing before those that came with this state. */
  update(state, nowMs) {
    if (state.run !== this.state?.run) Object.assign(this, { byId: new Map(), samples: [] });
    this.advance(nowMs);
    this.#gapMs = Math.max(0.95 * this.#gapMs, Math.min(nowMs - this.arrivedMs, MAX_GAP_MS));
    this.arrivedMs = nowMs;
    this.state = state;
    this.nodes = state.nodes.map((result, at) => {
      const node = this.byId.get(result.id) ?? new Node();
      node.update(result, state.details[at] ?? {}, state.time_s);
      return node;
    });
    this.byId = new Map(this.nodes.map((node) => [node.id, node]));
    this.links = state.links
      .map((link) => [this.byId.get(link.first), this.byId.get(link.second)])
      .filter(([first, second]) => first?.place && second?.place);
    const known = this.samples.at(-1);
    this.addSamples(state.samples);
    return state.samples.length > 0 && (!known || along(state.samples[0]) > along(known));
  }

  addSamples(samples) {
    const merged = new Map([...this.samples, ...samples].map((it) => [along(it), it]));
    this.samples = [...merged.values()].sort((a, b) => along(a) - along(b)).slice(-MAX_SAMPLES);
  }

  /** Move every drawn point to where it is at this time. Returns whether they are still moving. */
  advance(nowMs) {
    const share = clamp((nowMs - this.arrivedMs) / this.#gapMs, 0, 1);
    for (const node of this.nodes) {
      node.place?.advance(share);
      node.truth?.advance(share);
    }
    return share < 1;
  }

  peersOf(node) {
    const linked = new Set(this.links.filter((link) => link.includes(node)).flat());
    return this.nodes.filter((other) => other !== node && linked.has(other));
  }
}
