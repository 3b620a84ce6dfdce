// The ids beside the nodes.

import { SOUND } from "./network.js";
import { colours, font } from "./theme.js";

const MAX_LABELS = 80; // in view; beyond it, only nodes in trouble have them
const MAX_NAMED_STATES = 8; // with more nodes in trouble, their labels leave that to the symbols
const MAX_LABEL_LENGTH = 24;

/** The most important first, and none over another. */
export function drawLabels(context, camera, nodes, chosenIds) {
  const { toX, toY, width } = camera;
  const chosen = nodes.filter((node) => chosenIds.includes(node.id));
  const troubled = nodes.filter((node) => !SOUND.has(node.kind));
  const rest = [troubled, nodes].flatMap((group) => (group.length <= MAX_LABELS ? group : []));
  const taken = [];
  Object.assign(context, { font: font(12, 600), strokeStyle: colours.floor, lineWidth: 3.5 });
  for (const node of new Set([...chosen, ...rest])) {
    const letters = [...node.id];
    const id =
      letters.length > MAX_LABEL_LENGTH
        ? `${letters.slice(0, MAX_LABEL_LENGTH - 1).join("")}…`
        : node.id;
    const text =
      SOUND.has(node.kind) || troubled.length > MAX_NAMED_STATES ? id : `${id} ${node.kind}`;
    const wide = context.measureText(text).width;
    const [x, y] = [toX(node.place.x), toY(node.place.y)];
    const gap = chosen.includes(node) ? 17 : 9;
    const left = x + gap + wide > width ? x - gap - wide : x + gap;
    const isFree = (top) =>
      !taken.some((it) => Math.abs(it.top - top) < 13 && it.left < left + wide && left < it.right);
    const top = [y - gap + 2, y + gap + 7].find(isFree);
    if (top === undefined) continue;
    taken.push({ left, right: left + wide, top });
    context.fillStyle =
      colours[{ anchor: "muted", located: "ink", off: "muted" }[node.kind] ?? node.kind];
    context.strokeText(text, left, top);
    context.fillText(text, left, top);
  }
}
