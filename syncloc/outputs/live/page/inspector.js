// One node: its place, clock, neighbours and traffic, and a close-up of its ellipse.

import { byId, element, setText, clearCanvas, syncChildren } from "./dom.js";
import { bytes, count, digits, metres, point, roundUp, seconds } from "./format.js";
import { drawEllipse, showSymbol, sprite, drawSprite } from "./symbols.js";
import { colours, font } from "./theme.js";

const MAX_PEERS = 24;

export class Inspector {
  #radiusM = 0; // that the close-up holds
  #shown = null;

  constructor(network, select) {
    Object.assign(this, { network, select });
  }

  render(node) {
    if (node !== this.#shown) this.#radiusM = 0;
    this.#shown = node;
    const peers = this.network.peersOf(node);
    showSymbol(byId("node-symbol"), node.kind, node.anchor);
    setText(byId("node-id"), node.id);
    setText(byId("node-state"), stateOf(node));
    this.#renderFacts([
      placeFacts(node),
      clockFacts(node),
      trafficFacts(node, peers, this.network),
    ]);
    const peerIds = peers.slice(0, MAX_PEERS).map((peer) => peer.id);
    syncChildren(byId("peers"), peerIds, (id) => this.#peerButton(id));
    byId("close-up").hidden = !node.ellipse;
    if (node.ellipse) this.#drawCloseUp(node);
  }

  #peerButton(id) {
    const button = element("button", id);
    button.addEventListener("click", () => {
      this.select(this.network.byId.get(id));
      byId("node-close").focus({ preventScroll: true });
    });
    return button;
  }

  #renderFacts(groups) {
    const facts = groups.flatMap((group) =>
      Object.entries(group)
        .filter(([, text]) => text)
        .map(([name, text], at) => ({ name, text, first: !at })),
    );
    const keys = facts.flatMap(({ name }) => [`dt ${name}`, `dd ${name}`]);
    const cells = syncChildren(byId("facts"), keys, (key) => element(key.slice(0, 2)));
    facts.forEach(({ name, text, first }, at) => {
      const [term, value] = cells.slice(2 * at, 2 * at + 2);
      setText(term, name);
      setText(value, text);
      for (const cell of [term, value]) cell.classList.toggle("first", first && at > 0);
    });
  }

  /** About the estimate. The dots are the truth over the last seconds. */
  #drawCloseUp({ ellipse, errors, kind }) {
    const { context, width, height } = clearCanvas(byId("close-up"));
    const last = errors.at(-1);
    const neededM = 1.1 * Math.max(ellipse.major, last ? Math.hypot(last.x, last.y) : 0);
    if (neededM > this.#radiusM || neededM < this.#radiusM / 1.8) this.#radiusM = 1.15 * neededM;
    const scale = height / 2 / this.#radiusM;
    const middle = [width / 2, height / 2];
    const toPixels = ({ x, y }) => [width / 2 + x * scale, height / 2 - y * scale];
    drawEllipse(context, middle, ellipse, scale, colours[kind]);
    context.fillStyle = colours.truth;
    errors.forEach((error, at) => {
      context.globalAlpha = (0.6 * (at + 1)) / errors.length;
      context.beginPath();
      context.arc(...toPixels(error), 1.8, 0, 2 * Math.PI);
      context.fill();
    });
    context.globalAlpha = 1;
    drawSprite(context, sprite(kind), middle);
    if (last) drawSprite(context, sprite("truth"), toPixels(last));
    const barM = roundUp(24 / scale);
    Object.assign(context, { font: font(11), fillStyle: colours.muted, textAlign: "left" });
    context.fillText("95% ellipse, to scale", 9, 17);
    context.textAlign = "right";
    context.fillText(metres(barM, true), width - 9, height - 14);
    context.fillRect(width - 9 - barM * scale, height - 10, barM * scale, 1);
  }
}

function stateOf({ result, detail, kind, anchor }) {
  const role = (anchor ? "Anchor" : "Agent") + (detail.master ? " and master clock" : "");
  const reason = kind !== "off" && result.reason ? `: ${result.reason}` : "";
  const state = { anchor: "", off: "switched off" }[kind] ?? kind + reason;
  return [role, state, detail.moved && "moved by hand"].filter(Boolean).join(" · ");
}

function placeFacts(node) {
  const { position, alternatives, true_position: truth, velocity } = node.result;
  const agentHeading = node.lost ? "Last seen at" : "Estimate";
  const exact = node.anchor && !(node.errorM > 1e-3);
  return {
    [node.anchor ? "Surveyed at" : agentHeading]: position && point(position),
    "Or at": alternatives.map(point).join("; "),
    Truth: truth && !exact && point(truth),
    Error: node.errorM !== null && !exact && metres(node.errorM),
    "Claimed σ": node.sigmaM && metres(node.sigmaM),
    Speed: velocity && !node.anchor && `${digits(Math.hypot(...velocity))} m/s`,
  };
}

function clockFacts({ result: { clock, clock_error_s: errorS }, detail }) {
  if (detail.master) return {};
  const sigma = clock?.offset_sigma_ps == null ? "" : ` ± ${seconds(clock.offset_sigma_ps / 1e12)}`;
  return {
    "Clock offset": clock && seconds(clock.offset_ps / 1e12) + sigma,
    "Clock skew": clock && `${digits(clock.skew_ppm)} ppm`,
    "Clock error": errorS != null && seconds(errorS),
  };
}

function trafficFacts({ detail, rate }, peers, { state, samples }) {
  const running = state.phase === "running" && samples.at(-1)?.round == null && rate !== null;
  return {
    Sends: running && detail.air_bytes != null && `${bytes(rate)}/s`,
    "Has sent": detail.air_bytes != null && bytes(detail.air_bytes),
    Measurements:
      detail.measurements != null &&
      (running ? `${count(rate)} a second` : count(detail.measurements)),
    Neighbours:
      detail.neighbours == null
        ? count(peers.length)
        : `${count(detail.neighbours)} heard, ${count(peers.length)} in range`,
  };
}
