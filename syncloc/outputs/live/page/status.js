// The header, and the notice on the map: whether what is shown is live.

import { Refusal } from "./connection.js";
import { byId, element, setText } from "./dom.js";
import { elapsed } from "./format.js";

const QUIET_MS = 3000;

/** `loss` is null while connected, and otherwise holds the `error`, if there was one. */
export function renderStatus({ state, samples, arrivedMs }, loss) {
  const [status, label, ...notice] = judge(state, loss, performance.now() - arrivedMs, samples);
  const round = samples.at(-1)?.round;
  document.body.dataset.status = status;
  setText(byId("status"), label);
  setText(byId("name"), state?.name || "syncloc");
  setText(byId("source"), state?.source ?? "");
  setText(
    byId("time"),
    !samples.length ? "" : round == null ? elapsed(state.time_s) : `round ${round}`,
  );
  const title = [status === "lost" && label, state?.name, "syncloc"].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;
  const box = byId("notice");
  box.hidden = !notice.length;
  if (notice.length && box.textContent !== notice.join(""))
    box.replaceChildren(element("b", notice[0]), notice[1]);
}

/** A status for the style sheet, its label, and any notice's heading and text. */
function judge(state, loss, quietMs, samples) {
  if (loss?.error instanceof Refusal)
    return ["lost", "Refused", "The server refused this page", loss.error.message];
  if (state?.phase === "ended") return ["ended", "Ended"];
  if (loss) {
    const shown = state?.nodes.length ? `The map is as it was at ${elapsed(state.time_s)}. ` : "";
    return ["lost", "Disconnected", "Connection lost", `${shown}Trying to reconnect…`];
  }
  if (!state) return ["waiting", "Connecting"];
  if (state.phase === "starting")
    return [
      "waiting",
      "Starting",
      "Waiting for the nodes",
      "They appear with their first reports.",
    ];
  const periodS = samples.length > 1 ? samples.at(-1).time_s - samples.at(-2).time_s : 0;
  return quietMs > QUIET_MS + 1000 * Math.min(periodS, 60)
    ? ["quiet", "No new data"]
    : ["live", "Live"];
}
