// The running charts. Errors span many decades after a fault, so their axes are logarithmic.

import { byId, setText, surface } from "./dom.js";
import { bytes, count, elapsed, metres, percent, roundUp, seconds } from "./format.js";
import { along } from "./network.js";
import { colours, font } from "./theme.js";

const NAMES = ["position", "clock", "traffic", "load"];
const WINDOW_S = 60;
const RATE_S = 1;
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
    const has = (key) => samples.some((sample) => sample[key] != null);
    const points = (key) => samples.map((sample) => [along(sample), sample[key]]);
    const error = (name, key, sigmaKey, format, over) => {
      const claimed = !has(key) && has(sigmaKey);
      return {
        title: `${name} ${claimed ? "uncertainty" : "error"}`,
        note: claimed ? "σ, as the nodes claim it" : `RMS over the ${over}`,
        points: points(claimed ? sigmaKey : key),
        format,
        logarithmic: true,
      };
    };
    const per = finite ? "round" : "s";
    const traffic = has("measurements")
      ? {
          title: "Measurements",
          note: "a second, on all links",
          points: rates(points("measurements"), RATE_S),
          format: count,
        }
      : {
          title: "On the air",
          note: `all ${count(nodes.length)} nodes together`,
          points: rates(points("air_bytes"), finite ? 1 : RATE_S),
          format: bytes,
          unit: `/${per}`,
        };
    const { airtime_s: airtimeS, collisions } = state?.traffic ?? {};
    const load = {
      title: "Channel load",
      note: `${seconds(airtimeS)} on air, ${count(collisions)} collisions`,
      points: points("channel_load").map(([x, share]) => [x, share == null ? null : 100 * share]),
      format: (value) => percent(value / 100),
    };
    const series = [
      error("Position", "position_rmse_m", "position_sigma_m", metres, "agents"),
      error("Clock", "clock_rmse_s", "clock_sigma_s", seconds, "clocks"),
      traffic,
      load,
    ];
    const hidden = series.map(
      (it) => (it === load || samples.length > 1) && it.points.every(([, value]) => value == null),
    );
    this.#charts.forEach((chart, at) => (chart.figure.hidden = hidden[at]));
    this.#charts.forEach((chart, at) => chart.show({ ...shared, ...series[at] }));
  }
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
    const {
      span: [start, end],
      format,
      logarithmic,
    } = series;
    const { context, width, height } = surface(this.canvas);
    const drawable = (value) => value != null && (value > 0 || !logarithmic);
    const points = series.points.filter(([x]) => x >= start);
    const known = points.filter(([, value]) => drawable(value));
    const [right, bottom] = [width - PADDING.right, height - PADDING.bottom];
    const toX = (x) => PADDING.left + ((x - start) / (end - start)) * (right - PADDING.left);
    const nearness = ([x]) => Math.abs(toX(x) - this.#pointer);
    const pointed = this.#pointer !== null && known.length > 0;
    const read = pointed
      ? known.reduce((a, b) => (nearness(b) < nearness(a) ? b : a))
      : points.at(-1);
    const when = (x) => (series.finite ? `round ${x}` : elapsed(x));
    setText(this.title, series.title);
    setText(this.note, pointed ? `at ${when(read[0])}` : series.note);
    setText(this.value, read?.[1] == null ? "–" : format(read[1]) + (series.unit ?? ""));
    if (!known.length) return;

    const { ticks, share } = verticalAxis(
      known.map(([, value]) => value),
      logarithmic,
    );
    const toY = (value) => bottom - share(value) * (bottom - PADDING.top);
    Object.assign(context, { font: font(10), textAlign: "right" });
    for (const tick of ticks) {
      context.fillStyle = colours.line;
      context.fillRect(PADDING.left, Math.round(toY(tick)), right - PADDING.left, 1);
      context.fillStyle = colours.muted;
      context.fillText(tick ? format(tick, true) : "0", PADDING.left - 6, toY(tick) + 4);
    }
    context.fillText(when(end), right, height - 2);
    context.textAlign = "left";
    context.fillText(when(start), PADDING.left, height - 2);
    Object.assign(context, { fillStyle: colours.ambiguous, globalAlpha: 0.5 });
    for (const x of series.marks.filter((it) => it >= start)) {
      context.fillRect(Math.round(toX(x)), PADDING.top, 1, bottom - PADDING.top);
    }
    context.globalAlpha = 1;

    const line = new Path2D();
    points.forEach(([x, value], at) => {
      if (drawable(value))
        line[drawable(points[at - 1]?.[1]) ? "lineTo" : "moveTo"](toX(x), toY(value));
    });
    Object.assign(context, {
      strokeStyle: colours.located,
      fillStyle: colours.located,
      lineWidth: 1.5,
    });
    context.stroke(line);
    if (!drawable(read[1])) return;
    context.beginPath();
    context.arc(toX(read[0]), toY(read[1]), 3, 0, 2 * Math.PI);
    context.fill();
  }
}
