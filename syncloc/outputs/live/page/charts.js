// The running charts. Errors span many decades after a fault, so their axes are logarithmic.

import { byId, setText, clearCanvas } from "./dom.js";
import { bytes, count, elapsed, metres, percent, roundUp, seconds } from "./format.js";
import { along } from "./network.js";
import { colours, font } from "./theme.js";

const NAMES = ["position", "clock", "traffic", "load"];
const WINDOW_S = 60;
const RATE_S = 1; // a rate is averaged over this long
const PADDING = { left: 48, top: 7, right: 5, bottom: 17 };

export class Charts {
  #charts = NAMES.map((name) => new Chart(byId(`${name}-chart`)));

  render({ samples, state, nodes }) {
    const finite = samples.at(-1)?.round != null;
    const end = samples.length ? along(samples.at(-1)) : 0;
    const span = finite
      ? [samples[0].round - 1, end]
      : [Math.max(end - WINDOW_S, 0), Math.max(end, WINDOW_S / 4)];
    const shared = { span, finite, marks: (state?.changes ?? []).map((change) => change.time_s) };
    const series = [
      errorSeries(samples, "Position", "position_rmse_m", "position_sigma_m", metres, "agents"),
      errorSeries(samples, "Clock", "clock_rmse_s", "clock_sigma_s", seconds, "clocks"),
      trafficSeries(samples, nodes, finite),
      loadSeries(samples, state?.traffic ?? {}),
    ];
    // A chart's width depends on which others are shown, so that is settled before any is drawn.
    series.forEach(({ points, optional }, at) => {
      const isEmpty = points.every(([, value]) => value == null);
      this.#charts[at].figure.hidden = isEmpty && (optional || samples.length > 1);
    });
    this.#charts.forEach((chart, at) => chart.show({ ...shared, ...series[at] }));
  }
}

const has = (samples, key) => samples.some((sample) => sample[key] != null);
const pointsOf = (samples, key) => samples.map((sample) => [along(sample), sample[key]]);

/** Without the truth, the sigma takes the place of the error. */
function errorSeries(samples, name, key, sigmaKey, format, over) {
  const claimed = !has(samples, key) && has(samples, sigmaKey);
  return {
    title: `${name} ${claimed ? "uncertainty" : "error"}`,
    note: claimed ? "σ, as the nodes claim it" : `RMS over the ${over}`,
    points: pointsOf(samples, claimed ? sigmaKey : key),
    format,
    logarithmic: true,
  };
}

function trafficSeries(samples, nodes, finite) {
  if (has(samples, "measurements")) {
    return {
      title: "Measurements",
      note: "a second, on all links",
      points: rates(pointsOf(samples, "measurements"), RATE_S),
      format: count,
    };
  }
  return {
    title: "On the air",
    note: `all ${count(nodes.length)} nodes together`,
    points: rates(pointsOf(samples, "air_bytes"), finite ? 1 : RATE_S),
    format: bytes,
    unit: finite ? "/round" : "/s",
  };
}

/** In percent. Only a run with a radio profile has it. */
function loadSeries(samples, { airtime_s: airtimeS, collisions }) {
  const shares = pointsOf(samples, "channel_load");
  return {
    title: "Channel load",
    note: `${seconds(airtimeS)} on air, ${count(collisions)} collisions`,
    points: shares.map(([x, share]) => [x, share == null ? null : 100 * share]),
    format: (value) => percent(value / 100),
    optional: true,
  };
}

/** The slope of a running total, over the last `window` before each point. */
function rates(points, window) {
  let first = 0;
  return points.map(([x, total], at) => {
    while (first < at - 1 && points[first + 1][0] <= x - window + 1e-6) first++;
    const [firstX, firstTotal] = points[first];
    return [x, x > firstX && total != null ? (total - firstTotal) / (x - firstX) : null];
  });
}

/** The ticks of the vertical axis, and how far up it a value is, from 0 to 1. */
function verticalAxis(values, logarithmic) {
  const most = Math.max(...values);
  if (!logarithmic) {
    const top = 2 * roundUp(Math.max(most, 1) / 2);
    return { ticks: [0, top / 2, top], share: (value) => value / top };
  }
  const low = Math.floor(Math.log10(Math.min(...values)));
  const decades = Math.max(Math.ceil(Math.log10(most)) - low, 1);
  const steps = Math.min(decades, 2);
  const step = Math.ceil(decades / steps);
  const ticks = Array.from({ length: steps + 1 }, (_, at) => 10 ** (low + at * step));
  return { ticks, share: (value) => (Math.log10(value) - low) / (steps * step) };
}

class Chart {
  #series = null;
  #pointer = null; // pixels from the left

  constructor(figure) {
    this.figure = figure;
    [this.title, this.value, this.note, this.canvas] =
      figure.querySelectorAll("span, b, small, canvas");
    const point = (left) => {
      this.#pointer = left;
      this.show(this.#series);
    };
    this.canvas.addEventListener("pointermove", (event) => point(event.offsetX));
    this.canvas.addEventListener("pointerleave", () => point(null));
    new ResizeObserver(() => this.show(this.#series)).observe(this.canvas);
  }

  show(series) {
    this.#series = series;
    if (!series || this.figure.hidden) return;
    const plot = new Plot(this.canvas, series);
    const pointed = this.#pointer !== null && plot.known.length > 0;
    const reading = pointed ? plot.nearest(this.#pointer) : plot.points.at(-1);
    const [x, value] = reading ?? [];
    setText(this.title, series.title);
    setText(this.note, pointed ? `at ${plot.when(x)}` : series.note);
    setText(this.value, value == null ? "–" : series.format(value) + (series.unit ?? ""));
    if (!plot.known.length) return;
    plot.drawAxes();
    plot.drawCurve(reading);
  }
}

/** One drawing of a series, on a cleared canvas. */
class Plot {
  constructor(canvas, series) {
    const { context, width, height } = clearCanvas(canvas);
    const [start, end] = series.span;
    Object.assign(this, { context, series, height, start, end });
    this.right = width - PADDING.right;
    this.bottom = height - PADDING.bottom;
    this.points = series.points.filter(([x]) => x >= start);
    this.known = this.points.filter(([, value]) => this.#isDrawable(value));
    const values = this.known.map(([, value]) => value);
    this.axis = values.length ? verticalAxis(values, series.logarithmic) : null;
  }

  when(x) {
    return this.series.finite ? `round ${x}` : elapsed(x);
  }

  /** The known point nearest to this many pixels from the left. */
  nearest(left) {
    const distance = ([x]) => Math.abs(this.#toX(x) - left);
    return this.known.reduce((best, point) => (distance(point) < distance(best) ? point : best));
  }

  /** With a mark at each change to the network. */
  drawAxes() {
    const { context, series, right, bottom, height } = this;
    Object.assign(context, { font: font(10), textAlign: "right" });
    for (const tick of this.axis.ticks) {
      context.fillStyle = colours.line;
      context.fillRect(PADDING.left, Math.round(this.#toY(tick)), right - PADDING.left, 1);
      context.fillStyle = colours.muted;
      const label = tick ? series.format(tick, true) : "0";
      context.fillText(label, PADDING.left - 6, this.#toY(tick) + 4);
    }
    context.fillText(this.when(this.end), right, height - 2);
    context.textAlign = "left";
    context.fillText(this.when(this.start), PADDING.left, height - 2);
    Object.assign(context, { fillStyle: colours.ambiguous, globalAlpha: 0.5 });
    for (const x of series.marks.filter((it) => it >= this.start))
      context.fillRect(Math.round(this.#toX(x)), PADDING.top, 1, bottom - PADDING.top);
    context.globalAlpha = 1;
  }

  /** With gaps where values are missing, and a dot on the point that is read out. */
  drawCurve([dotX, dotValue]) {
    const { context, points } = this;
    const line = new Path2D();
    points.forEach(([x, value], at) => {
      if (!this.#isDrawable(value)) return;
      if (this.#isDrawable(points[at - 1]?.[1])) line.lineTo(this.#toX(x), this.#toY(value));
      else line.moveTo(this.#toX(x), this.#toY(value));
    });
    context.strokeStyle = context.fillStyle = colours.located;
    context.lineWidth = 1.5;
    context.stroke(line);
    if (!this.#isDrawable(dotValue)) return;
    context.beginPath();
    context.arc(this.#toX(dotX), this.#toY(dotValue), 3, 0, 2 * Math.PI);
    context.fill();
  }

  #isDrawable(value) {
    return value != null && (value > 0 || !this.series.logarithmic);
  }

  #toX(x) {
    const share = (x - this.start) / (this.end - this.start);
    return PADDING.left + share * (this.right - PADDING.left);
  }

  #toY(value) {
    return this.bottom - this.axis.share(value) * (this.bottom - PADDING.top);
  }
}
