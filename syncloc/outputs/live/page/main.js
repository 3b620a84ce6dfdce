// Joins the parts of the page. The map is exported for tests and benchmarks.

import { Charts } from "./charts.js";
import { fetchHistory, followStates } from "./connection.js";
import { Controls } from "./controls.js";
import { byId } from "./dom.js";
import { followKeys, followPointers, zoomBy } from "./gestures.js";
import { Inspector } from "./inspector.js";
import { MapView } from "./map.js";
import { Network } from "./network.js";
import { Overview } from "./overview.js";
import { renderStatus } from "./status.js";
import { showSymbol } from "./symbols.js";
import { followTheme } from "./theme.js";

const RENDER_MS = 250; // figures that change faster cannot be read

const network = new Network();
export const map = new MapView(byId("map"), network);
const controls = new Controls(map);
const overview = new Overview(map, select);
const inspector = new Inspector(network, select);
const charts = new Charts();
let disconnection = null; // null while connected
let stale = false; // the panels are older than the state

function select(node) {
  map.selected = node?.id ?? null;
  if (node?.place && !map.camera.sees(node.place)) {
    Object.assign(map.camera, { x: node.place.x, y: node.place.y, fitted: false });
  }
  map.redraw();
  render();
}

function render() {
  const node = map.selectedNode;
  stale = false;
  byId("overview").hidden = Boolean(node);
  byId("inspector").hidden = !node;
  byId("layers").firstElementChild.hidden = !network.nodes.some((it) => it.truth);
  byId("layers").hidden = byId("scale").hidden = !network.nodes.length;
  renderStatus(network, disconnection);
  controls.render();
  overview.render();
  if (node) inspector.render(node);
  charts.render(network);
}

function onState(state) {
  const isNew = state.run !== network.state?.run;
  const lacksSamples = network.update(state, performance.now());
  if (lacksSamples) addHistory();
  if (isNew) map.fit();
  map.takeState();
  disconnection = null;
  controls.connected = true;
  stale = true;
}

function onDisconnect(error) {
  disconnection = { error };
  controls.connected = false;
  stale = true;
  controls.cancelDrag();
}

async function addHistory() {
  const history = await fetchHistory().catch(() => null); // the charts then begin later
  if (history?.run === network.state.run) network.addSamples(history.samples);
  stale = true;
}

function deselect() {
  if (byId("inspector").contains(document.activeElement)) map.canvas.focus({ preventScroll: true });
  select(null);
}

const switchTheme = followTheme(() => {
  for (const canvas of document.querySelectorAll(":is(#layers, #help) canvas"))
    showSymbol(canvas, canvas.dataset.symbol);
  map.redraw();
  render();
});
const clicks = {
  theme: switchTheme,
  "help-open": () => byId("help").showModal(),
  "help-close": () => byId("help").close(),
  "zoom-in": () => zoomBy(map, 1),
  "zoom-out": () => zoomBy(map, -1),
  "zoom-fit": () => map.fit(),
  "node-close": deselect,
};
for (const [id, action] of Object.entries(clicks)) byId(id).addEventListener("click", action);
byId("layers").addEventListener("change", ({ target }) => {
  map.layers[target.name] = target.checked;
  map.redraw();
});
document.addEventListener("keydown", (event) => {
  if (byId("help").open || event.target === byId("filter")) return;
  if (event.key === "?") byId("help").showModal();
  if (event.key === "Escape") deselect();
});
followPointers(map, controls, select);
followKeys(map, controls, select);
setInterval(() => (stale ? render() : renderStatus(network, disconnection)), RENDER_MS);
followStates(onState, onDisconnect);
