// Changes to the emulated world. The page only asks for them, and shows what the nodes then report.

import { Refusal, hasToken, sendChange } from "./connection.js";
import { byId, setText } from "./dom.js";
import { clamp, percent } from "./format.js";

const CHANGE_TIMEOUT_MS = 8000; // for a change to show in the state
const KEY_PAUSE_MS = 500; // after which a node that keys have moved is put down
const SLIDER_PAUSE_MS = 250; // after which the slider's value is sent
const TOAST_MS = 5000;

export class Controls {
  connected = false;
  #awaited = new Map(); // by what it concerns: { arrived, untilMs }
  #timers = {};

  constructor(map) {
    Object.assign(this, { map, network: map.network });
    byId("power").addEventListener("click", () => this.togglePower(map.selectedNode));
    byId("put-back").addEventListener("click", () => this.putBack(map.selectedNode));
    byId("step").addEventListener("click", () => this.stepClock(map.selectedNode));
    byId("loss").addEventListener("input", () => this.#slideLoss());
  }

  get enabled() {
    return this.connected && hasToken && Boolean(this.network.state?.changeable);
  }

  togglePower({ id, detail }) {
    if (this.#awaited.has(`power ${id}`)) return;
    const arrived = () => this.network.byId.get(id)?.detail.off !== detail.off;
    this.#send({ kind: detail.off ? "on" : "off", node: id }, `power ${id}`, arrived);
  }

  putBack({ id, detail }) {
    if (detail.moved) this.#send({ kind: "return", node: id });
  }

  stepClock({ id }) {
    this.#send({ kind: "clock-step", node: id, step_s: Number(byId("step-size").value) });
  }

  /** Within the floor, since the nodes may have been told that they are there. */
  drag(node, x, y) {
    const [x0, y0, x1, y1] = this.network.state.area_m ?? [x, y, x, y];
    const within = (value, least, most) => Math.round(100 * clamp(value, least, most)) / 100;
    this.#awaited.delete("move");
    this.map.dragged = { id: node.id, x: within(x, x0, x1), y: within(y, y0, y1) };
  }

  cancelDrag() {
    clearTimeout(this.#timers.drop);
    this.map.dragged = null;
    this.map.redraw();
  }

  dropSoon() {
    clearTimeout(this.#timers.drop);
    this.#timers.drop = setTimeout(() => this.drop(), KEY_PAUSE_MS);
  }

  drop() {
    if (!this.enabled || !this.map.dragged) return this.cancelDrag();
    const { id, x, y } = this.map.dragged;
    const truth = () => this.network.byId.get(id).result.true_position;
    const arrived = () => Math.hypot(truth()[0] - x, truth()[1] - y) < 1e-3;
    this.#send({ kind: "move", node: id, to_m: [x, y, ...truth().slice(2)] }, "move", arrived);
  }

  render() {
    for (const [key, { arrived, untilMs }] of this.#awaited) {
      if (arrived() || performance.now() > untilMs) this.#forget(key);
    }
    const { state } = this.network;
    const node = this.map.selectedNode;
    byId("channel").hidden = state?.loss == null;
    byId("actions").hidden = !(state?.changeable && hasToken);
    for (const id of ["loss", "power", "put-back", "step", "step-size"])
      byId(id).disabled = !this.enabled;
    if (state?.loss != null && !this.#awaited.has("loss")) {
      byId("loss").value = 100 * state.loss;
      setText(byId("loss-value"), percent(state.loss));
    }
    if (!node) return;
    const waiting = this.#awaited.has(`power ${node.id}`);
    setText(byId("power"), waiting ? "Switching…" : `Switch ${node.detail.off ? "on" : "off"}`);
    byId("put-back").hidden = !node.detail.moved || byId("actions").hidden;
    byId("stepping").hidden = node.detail.master;
  }

  #slideLoss() {
    const probability = byId("loss").value / 100;
    const arrived = () => this.network.state.loss === probability;
    setText(byId("loss-value"), percent(probability));
    this.#awaited.set("loss", { arrived: () => false, untilMs: Infinity });
    clearTimeout(this.#timers.loss);
    const send = () => this.#send({ kind: "loss", probability }, "loss", arrived);
    this.#timers.loss = setTimeout(send, SLIDER_PAUSE_MS);
  }

  /** With a `key`, the change is awaited until `arrived` finds it in the state. */
  async #send(change, key, arrived) {
    if (!this.enabled) return this.#forget(key);
    if (key) this.#awaited.set(key, { arrived, untilMs: performance.now() + CHANGE_TIMEOUT_MS });
    this.render();
    try {
      await sendChange(change);
    } catch (error) {
      this.#forget(key);
      this.#toast(
        error instanceof Refusal ? `Not changed: ${error.message}` : "The server did not answer",
      );
      this.render();
    }
  }

  #forget(key) {
    this.#awaited.delete(key);
    if (key === "move") this.cancelDrag();
  }

  #toast(text) {
    Object.assign(byId("toast"), { hidden: false, textContent: text });
    clearTimeout(this.#timers.toast);
    this.#timers.toast = setTimeout(() => (byId("toast").hidden = true), TOAST_MS);
  }
}
