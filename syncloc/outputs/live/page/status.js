// The header, and the notice on the map: whether what is shown is live.

import { Refusal } from "./connection.js";
import { byId, element, setText } from "./dom.js";
import { elapsed } from "./format.js";

const QUIET_MS = 3000;

/** `disconnection` is null while connected, and otherwise holds the `error`, if there was one. */
export function renderStatus(network, disconnection) {
  const { state } = network;
  const { status, label, heading, text } = statusOf(network, disconnection);
  document.body.dataset.status = status;
  setText(byId("status"), label);
  setText(byId("name"), state?.name || "syncloc");
  setText(byId("source"), state?.source ?? "");
  setText(byId("time"), timeOf(network));
  const title = [status === "lost" && label, state?.name, "syncloc"].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
  const notice = byId("notice");
  notice.hidden = !heading;
  if (heading && notice.textContent !== heading + text)
    notice.replaceChildren(element("b", heading), text);
}

function timeOf({ state, samples }) {
  if (!samples.length) return "";
  const { round } = samples.at(-1);
  return round == null ? elapsed(state.time_s) : `round ${round}`;
}

/** A status for the style sheet, its label, and any notice's heading and text. */
function statusOf({ state, samples, arrivedMs }, disconnection) {
  if (disconnection?.error instanceof Refusal) {
    const text = disconnection.error.message;
    return { status: "lost", label: "Refused", heading: "The server refused this page", text };
  }
  if (state?.phase === "ended") return { status: "ended", label: "Ended" };
  if (disconnection) {
    const shown = state?.nodes.length ? `The map is as it was at ${elapsed(state.time_s)}. ` : "";
    const text = `${shown}Trying to reconnect…`;
    return { status: "lost", label: "Disconnected", heading: "Connection lost", text };
  }
  if (!state) return { status: "waiting", label: "Connecting" };
  if (state.phase === "starting") {
    const text = "They appear with their first reports.";
    return { status: "waiting", label: "Starting", heading: "Waiting for the nodes", text };
  }
  const periodS = samples.length > 1 ? samples.at(-1).time_s - samples.at(-2).time_s : 0;
  const isQuiet = performance.now() - arrivedMs > QUIET_MS + 1000 * Math.min(periodS, 60);
  return isQuiet ? { status: "quiet", label: "No new data" } : { status: "live", label: "Live" };
}
