// Figures as people read them, and round ones for axes and scales.

const signed = (text) => text.replace("-", "−");

/** Three significant digits, without an exponent. */
export function digits(value) {
  const size = Math.abs(value);
  const decimals = decimalsFor(size);
  const options = { minimumFractionDigits: decimals, maximumFractionDigits: decimals };
  return signed(size < 1000 ? value.toFixed(decimals) : value.toLocaleString("en", options));
}

function decimalsFor(size) {
  if (size === 0 || size >= 99.95) return 0;
  return size >= 9.995 ? 1 : 2;
}

/** `units` are [size, name], the largest first. A `round` value gets no trailing zeros. */
function inUnits(value, units, round) {
  if (value == null) return "–";
  const [size, name] = units.find(([it]) => Math.abs(value) >= 0.9995 * it) ?? units.at(-1);
  const number = round ? signed(String(+(value / size).toPrecision(3))) : digits(value / size);
  return `${number} ${name}`.trim();
}

const LENGTHS = [
  [1e3, "km"],
  [1, "m"],
  [1e-2, "cm"],
];
const TIMES = [
  [1, "s"],
  [1e-3, "ms"],
  [1e-6, "µs"],
  [1e-9, "ns"],
  [1e-12, "ps"],
];
const SIZES = [
  [1e9, "GB"],
  [1e6, "MB"],
  [1e3, "kB"],
  [1, "B"],
];

export const metres = (value, round) => inUnits(value, LENGTHS, round);
export const seconds = (value, round) => inUnits(value, TIMES, round);
export const bytes = (value, round) => inUnits(value, SIZES, round || value < 1000);
export const count = (value) => (value == null ? "–" : Math.round(value).toLocaleString("en"));
export const percent = (share) => `${+(100 * share).toFixed(1)}%`;
export const point = (place) => `${place.map((it) => signed(it.toFixed(2))).join(", ")} m`;

/** As 4:05, or 2:04:05. */
export function elapsed(timeS) {
  const whole = Math.floor(timeS);
  const two = (value) => String(value % 60).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  const front = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes)}`;
  return `${front}:${two(whole)}`;
}

export const clamp = (value, least, most) => Math.min(Math.max(value, least), most);

/** The least of 1, 2 and 5 times a power of ten that is no smaller than `value`. */
export function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((it) => it * power >= value * (1 - 1e-9));
}

export function describe(change) {
  switch (change.kind) {
    case "off":
    case "on":
      return `${change.node} switched ${change.kind}`;
    case "move":
      return `${change.node} moved to ${point(change.to_m)}`;
    case "return":
      return `${change.node} put back`;
    case "clock-step":
      return `${change.node}’s clock stepped by ${seconds(change.step_s, true)}`;
    default:
      return `Loss set to ${percent(change.probability)}`;
  }
}
