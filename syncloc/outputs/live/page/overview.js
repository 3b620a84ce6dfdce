// The whole network in words: how many nodes are in each state, their list, and what was changed.

import { hasToken } from "./connection.js";
import { byId, element, setText, syncChildren } from "./dom.js";
import { count, describe, elapsed, metres } from "./format.js";
import { HEALTHY } from "./network.js";
import { showSymbol } from "./symbols.js";

const KINDS = ["located", "anchor", "ambiguous", "unlocated", "lost", "silent", "off"];
const MAX_ROWS = 40;

export class Overview {
  constructor(map, select) {
    Object.assign(this, { map, network: map.network, select });
    byId("filter").addEventListener("input", () => this.render());
    byId("filter").addEventListener("keydown", (event) => {
      if (event.key === "Enter") byId("list").firstChild?.click();
    });
  }

  render() {
    this.#renderCounts();
    this.#renderJournal();
    if (!byId("overview").hidden) this.#renderList();
  }

  /** A press on a count goes to the next node in that state. */
  #renderCounts() {
    const of = (kind) => this.network.nodes.filter((node) => node.kind === kind);
    const kinds = KINDS.filter((kind) => of(kind).length);
    const buttons = syncChildren(byId("counts"), kinds, (kind) => {
      const button = element("button");
      button.append(element("canvas"), element("span"));
      button.addEventListener("click", () => {
        const nodes = of(kind);
        const at = nodes.indexOf(this.map.selectedNode);
        this.select(nodes[(at + 1) % nodes.length]);
      });
      return button;
    });
    kinds.forEach((kind, at) => {
      const many = of(kind).length;
      showSymbol(buttons[at].firstChild, kind);
      const name = kind === "anchor" && many > 1 ? "anchors" : kind;
      setText(buttons[at].lastChild, `${count(many)} ${name}`);
    });
  }

  #renderList() {
    const { nodes, state } = this.network;
    const wanted = byId("filter").value.trim().toLowerCase();
    const found = nodes.filter(
      (node) => node.id.toLowerCase().includes(wanted) || node.kind === wanted,
    );
    const rank = (node) => {
      if (node.id.toLowerCase() === wanted) return 0;
      // A short list keeps its order, so that no row jumps away from under the pointer.
      if (found.length > MAX_ROWS && !HEALTHY.has(node.kind)) return 1;
      return node.anchor ? 3 : 2;
    };
    const listed = found.sort((a, b) => rank(a) - rank(b)).slice(0, MAX_ROWS);
    const hasTruth = nodes.some((node) => node.truth);
    const ids = listed.map((node) => node.id);
    const rows = syncChildren(byId("list"), ids, (id) => this.#row(id));
    listed.forEach((node, at) => {
      const [symbol, , kind, measure] = rows[at].children;
      const lengthM = hasTruth ? node.errorM : node.sigmaM;
      rows[at].dataset.kind = node.kind;
      showSymbol(symbol, node.kind, node.anchor);
      setText(kind, node.kind);
      setText(measure, lengthM === null || (node.anchor && lengthM < 1e-3) ? "" : metres(lengthM));
    });
    const rest = found.length - listed.length;
    setText(byId("list-measure"), hasTruth ? "Error" : "σ");
    if (wanted && !found.length) setText(byId("list-rest"), "No such node");
    else setText(byId("list-rest"), rest ? `and ${count(rest)} more` : "");
    setText(byId("hint"), hint(state));
  }

  #row(id) {
    const row = element("button", "", "row");
    row.append(element("canvas"), element("span", id), element("span"), element("span"));
    row.addEventListener("click", () => {
      this.select(this.network.byId.get(id));
      byId("node-close").focus({ preventScroll: true });
      if (this.map.canvas.getBoundingClientRect().top < 0) window.scrollTo(0, 0);
    });
    return row;
  }

  #renderJournal() {
    const { changes = [], warnings = [] } = this.network.state ?? {};
    const newest = changes.toReversed();
    const keys = newest.map((change, at) => `${at} ${change.period} ${describe(change)}`);
    syncChildren(byId("changes"), keys, (key) => {
      const change = newest[keys.indexOf(key)];
      const item = element("li");
      item.append(element("time", elapsed(change.time_s)), element("span", describe(change)));
      return item;
    });
    syncChildren(byId("warnings"), [...new Set(warnings)], (text) => element("li", text));
    byId("journal").hidden = !changes.length && !warnings.length;
    setText(byId("journal-title"), changes.length ? "Changes" : "Warnings");
  }
}

function hint(state) {
  if (!state?.changeable) return "Choose a node to see its place, clock, neighbours and traffic.";
  if (!hasToken)
    return "You are only watching. To change the network, open the address that syncloc printed, with its token.";
  return "Try to break it. Drag a node somewhere else, or choose one to switch it off or step its clock.";
}
