// The ids beside the nodes.

import { HEALTHY } from "./network.js";
import { colours, font } from "./theme.js";

const MAX_LABELS = 80; // in view; beyond it, only nodes in trouble have them
const MAX_NAMED_STATES = 8; // with more nodes in trouble, their labels leave that to the symbols
const MAX_LABEL_LENGTH = 24;
const COLOUR_NAMES = { anchor: "muted", located: "ink", off: "muted" }; // others as their symbols

/** The most important first, and none over another. */
export function drawLabels(context, camera, nodes, chosenIds) {
  const { toPixels, width } = camera;
  const chosen = nodes.filter((node) => chosenIds.includes(node.id));
  const troubled = nodes.filter((node) => !HEALTHY.has(node.kind));
  const rest = [troubled, nodes].flatMap((group) => (group.length <= MAX_LABELS ? group : []));
  const taken = [];
  Object.assign(context, { font: font(12, 600), strokeStyle: colours.floor, lineWidth: 3.5 });
  for (const node of new Set([...chosen, ...rest])) {
    const namesState = !HEALTHY.has(node.kind) && troubled.length <= MAX_NAMED_STATES;
    const text = namesState ? `${shortened(node.id)} ${node.kind}` : shortened(node.id);
    const wide = context.measureText(text).width;
    const [x, y] = toPixels(node.place);
    const gap = chosen.includes(node) ? 17 : 9;
    const left = x + gap + wide > width ? x - gap - wide : x + gap;
    const isFree = (top) =>
      !taken.some((it) => Math.abs(it.top - top) < 13 && it.left < left + wide && left < it.right);
    const top = [y - gap + 2, y + gap + 7].find(isFree);
    if (top === undefined) continue;
    taken.push({ left, right: left + wide, top });
    context.fillStyle = colours[COLOUR_NAMES[node.kind] ?? node.kind];
    context.strokeText(text, left, top);
    context.fillText(text, left, top);
  }
}

function shortened(id) {
  const letters = [...id];
  if (letters.length <= MAX_LABEL_LENGTH) return id;
  return `${letters.slice(0, MAX_LABEL_LENGTH - 1).join("")}…`;
}
